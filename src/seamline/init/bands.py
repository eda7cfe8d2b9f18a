"""A run's channels split into bands, from single moves to slow swings."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from seamline.model.dynamics.local import FARTHEST, smoothed

# Bands lie between means over so many rows.
_BAND_WIDTHS = (3, 9, 27, 81)

BANDS = 1 + len(_BAND_WIDTHS)


def bands(values: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "time band_and_channel"]:
    """The rows, their moves, and the differences of ever wider means.

    Each is standardised within the run, so that none can tell one run from another.
    """
    values = values.clip(-FARTHEST, FARTHEST)
    levels = (smoothed(values, width) for width in _BAND_WIDTHS)
    moves = np.diff(values, axis=0, prepend=values[:1])
    found = np.hstack([values, moves, *(fine - coarse for fine, coarse in pairwise(levels))])
    return (found - found.mean(0)) / (found.std(0) + 1e-4)
