"""A spreadsheet's serial dates. Unlike `times`, this needs no pandas, so a model can use it."""

import numpy as np

SERIAL_ZERO = np.datetime64("1899-12-30")


def from_serial(days: np.ndarray) -> np.ndarray:
    """The dates that a spreadsheet's count of days stands for, which is good to milliseconds."""
    return SERIAL_ZERO + np.round(days.astype(float) * 86_400_000).astype("m8[ms]")
