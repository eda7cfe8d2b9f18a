"""The regression bases: powers of the time within a segment, or earlier rows."""

import numpy as np

from seamline.exact.model import Rows, Values

BASES = ("polynomial", "autoregressive")
# Beyond these, a product of pivots can leave floating point's range.
HIGHEST_ORDER = {"polynomial": 5, "autoregressive": 30}


def with_lags(values: Values, lags: int, earlier: Values | None) -> tuple[Rows, Values]:
    """[lag 1, ..., lag `lags`, the row itself] for each row, and the last rows, for the next call.

    Lags count complete rows only. An incomplete row, or one with too few before it, is all NaN.
    """
    channels = values.shape[1]
    if earlier is None:
        earlier = np.full((lags, channels), np.nan)
    complete = ~np.isnan(values).any(axis=1)
    seen = np.vstack([earlier, values[complete]])
    rows = np.full((len(values), (lags + 1) * channels), np.nan)
    rows[complete] = np.hstack(
        [seen[lags - lag : len(seen) - lag] for lag in [*range(1, lags + 1), 0]]
    )
    rows[np.isnan(rows).any(axis=1)] = np.nan
    return rows, seen[len(seen) - lags :]


def basis_name(basis: str, order: int) -> str:
    if order == 0:
        return "constant"
    if basis == "autoregressive":
        return f"AR({order})"
    return {1: "linear", 2: "quadratic", 3: "cubic"}.get(order, f"degree {order}")


def coefficient_name(basis: str, order: int) -> str:
    if basis == "autoregressive":
        return f"lag_{order}"
    return "slope" if order == 1 else f"power_{order}"
