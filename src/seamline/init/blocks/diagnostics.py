"""How true is a regression of the data, once it is cut into regimes?"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from seamline.init.blocks.grid import BlockLabels, Grid, members_of
from seamline.init.blocks.regression import Regression, design
from seamline.model.scaling import Run

# Dispersion is measured on a few pieces of each segment, or more of a lone one.
_PIECES, _LONE_PIECES = 4, 6
# Burstiness sums ten autocorrelations, less the 99.5th percentile of chi-squared with ten degrees
# of freedom. These rows are enough to measure them.
BURST_LAGS, BURST_CHANCE, _BURST_ROWS = 10, 25.2, 20_000
# Residuals whose sizes vary less than this are rounding. Outliers count as this many deviations.
_BURST_FLOOR, _BURST_CEILING = 0.05, 3


def dispersion(
    regression: Regression, grid: Grid, labels: BlockLabels, pieces: int = _PIECES
) -> float:
    """How much pieces of one regime differ: a score statistic over its degrees of freedom.

    It is about 1 where the model is true, and is never less.
    """
    cuts = np.flatnonzero(np.diff(grid.segments(labels), prepend=-1, append=-1))
    pieces = max(pieces, _LONE_PIECES) if len(cuts) == 2 else pieces
    firsts = np.unique(np.linspace(cuts[:-1], cuts[1:], pieces, endpoint=False).astype(np.int64))
    regime, inner = labels[firsts], grid.interior(labels, regression.lags) >= 0
    excess = freedom = 0.0
    for group in regression.groups:
        basis = len(group.precisions)
        grams = np.add.reduceat(group.grams * inner[:, None, None], firsts)
        pooled = np.tensordot(members_of(regime), grams, 1)
        whiten, pooled = group.whitening(pooled)[0][regime], pooled[regime]
        rows, all_rows = grams[:, :1, :1], np.maximum(pooled[:, :1, :1], 1)
        surplus = grams - pooled * rows / all_rows
        information = (pooled[:, :basis, :basis] + np.diag(group.precisions)) / all_rows
        of_mean = surplus[:, :basis] @ whiten.mT
        of_covariance = whiten @ surplus @ whiten.mT
        statistic = (of_mean * np.linalg.solve(information, of_mean)).sum((1, 2))
        statistic += (of_covariance**2).sum((1, 2)) / 2
        used = rows[:, 0, 0] > 0
        excess += (statistic[used] / rows[used, 0, 0]).sum()
        freedom += group.parameters * (used.sum() - len(np.unique(regime[used])))
    return max(1.0, excess / freedom) if freedom else 1.0


def burstiness(
    regression: Regression, runs: Sequence[Run], grid: Grid, labels: BlockLabels
) -> float:
    """How far a residual's size follows from earlier ones; 0 or less if the model is true.

    It is the sum of their squared autocorrelations, beyond what chance gives. A cycle with easy
    and hard parts shows here, and the regression would take each part for a regime.
    """
    products, squares, count = np.zeros(BURST_LAGS), 0.0, 1
    longest = _BURST_ROWS // (grid.segments(labels)[-1] + 1) + 50
    labels = grid.interior(labels, regression.lags)
    for group in regression.groups:
        whiten = group.whitening(group.pooled(members_of(labels)))[0]
        for run, edges, span in zip(runs, grid.edges, grid.spans, strict=True):
            arrays = run.values.numpy(), run.seen.numpy(), group.channels
            for first, last in pairwise(
                np.flatnonzero(np.diff(labels[span], prepend=-2, append=-2))
            ):
                rows = design(
                    *arrays, regression.lags, edges[first], min(edges[last], edges[first] + longest)
                )
                if labels[span][first] < 0 or len(rows) < 2:
                    continue
                sizes = np.abs(rows @ whiten[labels[span][first]].T).clip(0, _BURST_CEILING)
                sizes -= sizes.mean(0)
                products += [(sizes[lag:] * sizes[:-lag]).sum() for lag in range(1, BURST_LAGS + 1)]
                squares, count = squares + (sizes**2).sum(), count + sizes.size
    squares = max(squares, _BURST_FLOOR * count)
    return float(((products / squares) ** 2).sum() - BURST_CHANCE / count)


def ranks_within(
    errors: Float[np.ndarray, "row *channel"], path: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "row *channel"]:
    """Each error's rank among those of its regime, from -0.5 to 0.5."""
    from scipy.stats import rankdata

    ranks = np.zeros(errors.shape)
    for own in (path == regime for regime in np.unique(path)):
        ranks[own] = (rankdata(errors[own], axis=0) - 0.5) / own.sum() - 0.5
    return ranks
