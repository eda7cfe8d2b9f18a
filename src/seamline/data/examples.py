"""A small real series to try things on."""

import numpy as np

from seamline.data.series import Series

# One digit a year, from 1851.
_DISASTERS = (
    "45410434063340263354531441553425223421322111130010110031"
    "03220111010100021000110233112111124200014000100000100101"
)


def coal() -> Series:
    """British coal-mining disasters a year, 1851 to 1962, after Jarrett (1979)."""
    counts = np.array([[float(digit)] for digit in _DISASTERS])
    return Series(counts, "coal", ["disasters"], time=np.arange(1851, 1851 + len(counts)))
