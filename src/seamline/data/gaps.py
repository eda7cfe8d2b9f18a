"""Stand-ins for missing values, for computations that need every row."""

import numpy as np
from jaxtyping import Float


def interpolated(column: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """With lines through its gaps. A column without any value stays missing."""
    missing = np.isnan(column)
    if not missing.any() or missing.all():
        return column
    whole = column.copy()
    whole[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), column[~missing])
    return whole


def filled(values: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "time channel"]:
    """Each channel interpolated, and zero if it has no value."""
    return np.nan_to_num(np.column_stack([interpolated(column) for column in values.T]))
