"""Which emission some runs call for."""

from collections.abc import Sequence

import numpy as np

from seamline.data import Series

# Larger counts are as good as Gaussian. And a level that merely has whole values moves far less
# from row to row than counts do, whose variance is at least their mean.
_MOST_MEAN, _LEAST_DISPERSION = 30.0, 0.5


def emission_for(runs: Sequence[Series]) -> str:
    """`bernoulli` for zeros and ones, `poisson` for counts, and otherwise `gaussian`."""
    sums, largest = np.zeros((3, runs[0].values.shape[1])), 0.0
    for run in runs:
        values = run.values
        if (values < 0).any() or (values > np.floor(values)).any():
            return "gaussian"
        largest, rises = max(largest, np.nan_to_num(values).max()), np.diff(values, axis=0)
        sums += (~np.isnan(values)).sum(0), np.nansum(values, 0), np.nansum(rises**2, 0) / 2
    cells, total, scatter = sums
    if largest <= 1:
        return "bernoulli"
    are_counts = (total <= _MOST_MEAN * cells) & (scatter >= _LEAST_DISPERSION * total)
    return "poisson" if are_counts.all() else "gaussian"
