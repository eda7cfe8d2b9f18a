"""Evidence for regimes from single rows: an autoregression of its own for each regime."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.evidence.gaussian import log_evidence
from seamline.init.blocks.grid import Grid
from seamline.jit import kernel
from seamline.model.scaling import Run

# The orders double, while a group's lagged values and all channels' stay affordable
# and each has enough rows.
_ORDERS, LARGEST_GROUP = (0, 1, 2, 4, 8), 12
_MOST_LAGGED, _MOST_LAGGED_IN_ALL, _ROWS_A_LAG = 12, 48, 20
# As if the data had a trace of noise. Without any, evidence would hang on rounding.
LEAST_NOISE = 1e-6
# The prior's noise is the median over this many stretches, most of which hold no change.
_NOISE_STRETCHES = 16
# Below this share of unpredicted variance a signal is smooth, and its windows show only trends.
_SMOOTH = 0.03


@dataclass(frozen=True)
class Group:
    """Channels that are modelled together: y = B [1, lags of y] + noise of full covariance."""

    channels: Int[np.ndarray, " channel"]
    grams: Float[np.ndarray, "block size size"]  # of [1, lags, y], oldest lag first
    precisions: Float[np.ndarray, " basis"]
    noise: Float[np.ndarray, "channel channel"]  # the prior's guess at the covariance

    @cached_property
    def prior(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """As the kernels take it: a first Gram matrix, then `log_evidence`'s diagonal prior.

        The diagonal has the guess's determinant, and the Gram matrix holds the rest of it.
        """
        scale, basis = np.diag(np.linalg.cholesky(self.noise)) ** 2, len(self.precisions)
        rest = np.pad(self.noise - np.diag(scale), (basis, 0))
        return rest, self.precisions, len(self.channels) + 1.0, scale

    @property
    def parameters(self) -> float:
        return len(self.channels) * (len(self.precisions) + (len(self.channels) + 1) / 2)

    def pooled(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, "set size size"]:
        return np.tensordot(members, self.grams, 1)

    def estimate(
        self, grams: Float[np.ndarray, "set size size"]
    ) -> tuple[Float[np.ndarray, "set basis channel"], Float[np.ndarray, "set channel channel"]]:
        """Coefficients and noise covariance, shrunk by the prior."""
        basis = len(self.precisions)
        cross = grams[:, :basis, basis:]
        weights = np.linalg.solve(grams[:, :basis, :basis] + np.diag(self.precisions), cross)
        scatter = grams[:, basis:, basis:] - cross.mT @ weights + self.noise
        return weights, (scatter + scatter.mT) / 2 / (grams[:, :1, :1] + 1)

    def whitening(self, grams: Float[np.ndarray, "set size size"]) -> tuple[np.ndarray, np.ndarray]:
        """The map from [1, lags, y] to residuals of unit covariance, and its log determinant."""
        weights, covariance = self.estimate(grams)
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        log_det = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
        return np.concatenate([-root @ weights.mT, root], axis=2), log_det


@dataclass(frozen=True)
class Regression:
    """One order and one grouping of the channels.

    No such model is true of real data, whose stretches differ more than it expects even within a
    regime. `dispersion` is that excess, and divides the evidence, as in a quasi-likelihood.
    """

    lags: int
    groups: list[Group]
    dispersion: float = 1.0
    weight: float = 1.0

    @property
    def parameters(self) -> float:
        return sum(group.parameters for group in self.groups)

    @property
    def cells_used(self) -> float:
        return sum(len(group.channels) * group.grams[:, 0, 0].sum() for group in self.groups)

    @property
    def is_smooth(self) -> bool:
        """Do the lags predict all but a few hundredths of each channel's variance?"""
        return self.lags > 0 and max(group.noise.max() for group in self.groups) < _SMOOTH

    def temper(self, evidence: np.ndarray) -> np.ndarray:
        # Dividing shrinks the evidence's own charge for its parameters too; this restores it.
        charge = self.parameters * (1 - 1 / self.dispersion)
        return self.weight * (evidence / self.dispersion - charge)

    def segment_table(self, span: slice) -> Float[np.ndarray, "edge edge"]:
        """The untempered log evidence of the segment between any two edges of one run."""
        blocks = span.stop - span.start
        by_count, table = np.zeros((blocks, blocks)), np.zeros((blocks + 1, blocks + 1))
        for group in self.groups:
            _add_segments(group.grams[span], *group.prior, by_count)
        for first in range(blocks):
            table[first, first + 1 :] = by_count[first, : blocks - first]
        return table

    def evidence(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, " set"]:
        """The tempered log evidence of each set of blocks as one regime."""
        total = np.zeros((len(members), 1))
        for group in self.groups:
            _add_segments(group.pooled(members), *group.prior, total)
        return self.temper(total[:, 0])

    def log_lik(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, "block set"]:
        """The tempered log-likelihood of each block under the fit to each set."""
        total = np.zeros(members.shape[::-1])
        for group in self.groups:
            whiten, log_det = group.whitening(group.pooled(members))
            squares = np.tensordot(group.grams, whiten.mT @ whiten, ((1, 2), (1, 2)))
            total += group.grams[:, 0, :1] * log_det - squares / 2
        return total * self.weight / self.dispersion

    def merged(self, members: Float[np.ndarray, "set block"]) -> "Regression":
        """The same, with each set of blocks as one block."""
        groups = [replace(group, grams=group.pooled(members)) for group in self.groups]
        return replace(self, groups=groups)


def regressions(runs: Sequence[Run], grid: Grid, most_lags: float) -> list[Regression]:
    """Every order and grouping worth trying: channels apart, and together where they are few."""
    channels = runs[0].values.shape[1]
    rows = int(grid.sizes.sum())
    found = []
    for parts in dict.fromkeys([channels, -(-channels // LARGEST_GROUP)]):
        grouping = np.array_split(np.arange(channels), parts)
        size = len(grouping[0])
        for lags in _ORDERS:
            affordable = lags * size <= min(_MOST_LAGGED, rows / _ROWS_A_LAG)
            if affordable and lags * channels <= _MOST_LAGGED_IN_ALL and lags <= most_lags:
                groups = [_group(runs, grid, group, lags) for group in grouping]
                found.append(Regression(lags, groups))
    return found


def refitted(regression: Regression, runs: Sequence[Run], grid: Grid) -> Regression:
    """The same order and grouping, on other values."""
    groups = [_group(runs, grid, group.channels, regression.lags) for group in regression.groups]
    return replace(regression, groups=groups)


def _group(
    runs: Sequence[Run], grid: Grid, channels: Int[np.ndarray, " channel"], lags: int
) -> Group:
    basis = 1 + lags * len(channels)
    grams = np.zeros((len(grid.sizes), basis + len(channels), basis + len(channels)))
    for run, edges, span in zip(runs, grid.edges, grid.spans, strict=True):
        _add_grams(run.values.numpy(), run.seen.numpy(), channels, lags, edges, grams[span])
    grams[:, 1:, 1:] += LEAST_NOISE * grams[:, :1, :1] * np.eye(len(grams[0]) - 1)
    noise = _local_noise(grams, basis)
    # A coefficient's prior variance is the noise's over its precision. It is 1 for the intercept,
    # as the scaled data's is, and 1 for all the lags together.
    return Group(
        channels, grams, np.diag(noise).mean() * np.r_[1.0, np.full(basis - 1, basis - 1.0)], noise
    )


def _local_noise(
    grams: Float[np.ndarray, "block size size"], basis: int
) -> Float[np.ndarray, "channel channel"]:
    """The usual residual covariance in a stretch of the data, which changes do not inflate."""
    count = int(np.clip(grams[:, 0, 0].sum() // (4 * basis + 8), 1, _NOISE_STRETCHES))
    count = min(count, len(grams))
    pooled = np.add.reduceat(grams, np.arange(count) * len(grams) // count)
    pooled = pooled[pooled[:, 0, 0] > basis]
    if not len(pooled):
        return np.eye(len(grams[0]) - basis)
    cross = pooled[:, :basis, basis:]
    weights = np.linalg.solve(pooled[:, :basis, :basis] + 1e-6 * np.eye(basis), cross)
    scatter = pooled[:, basis:, basis:] - cross.mT @ weights
    covariances = scatter / (pooled[:, :1, :1] - basis) + LEAST_NOISE * np.eye(len(scatter[0]))
    stds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    # With the correlations left out, channels that copy each other would make every cut a loss.
    correlation = (covariances / stds[:, :, None] / stds[:, None, :]).mean(0)
    return correlation * np.outer(*[np.median(stds, axis=0)] * 2)


@kernel
def design(
    values: Float[np.ndarray, "time all"],
    seen: Bool[np.ndarray, "time all"],
    channels: Int[np.ndarray, " channel"],
    lags: int,
    first: int,
    last: int,
) -> Float[np.ndarray, "row size"]:
    """[1, lags, y] for those rows from `first` to `last` that are seen, as is the row before."""
    table, count = np.empty(((last - first) * (last > first), 1 + (lags + 1) * len(channels))), 0
    for row in range(first if first > lags else lags, last):
        table[count, 0], usable = 1.0, True
        for index in range(len(channels)):
            channel = channels[index]
            usable &= seen[row, channel] & seen[row - (lags > 0), channel]
            for lag in range(lags + 1):
                table[count, 1 + lag * len(channels) + index] = values[row - lags + lag, channel]
        count += usable
    return table[:count]


@kernel
def _add_grams(
    values: Float[np.ndarray, "time all"],
    seen: Bool[np.ndarray, "time all"],
    channels: Int[np.ndarray, " channel"],
    lags: int,
    edges: Int[np.ndarray, " edge"],
    grams: Float[np.ndarray, "block size size"],
) -> None:
    for block in range(len(grams)):
        table = design(values, seen, channels, lags, edges[block], edges[block + 1])
        for row in range(len(table)):
            for one in range(table.shape[1]):
                for other in range(table.shape[1]):
                    grams[block, one, other] += table[row, one] * table[row, other]


@kernel
def _add_segments(
    grams: Float[np.ndarray, "block size size"],
    prior: Float[np.ndarray, "size size"],
    precisions: Float[np.ndarray, " basis"],
    dof: float,
    scale: Float[np.ndarray, " channel"],
    table: Float[np.ndarray, "block count"],
) -> None:
    """To table[first, count - 1], add the evidence of so many blocks, as far as the table goes."""
    size = len(prior)
    gram, work = np.empty((size, size)), np.empty((size, size))
    for first in range(len(grams)):
        for later in range(table.shape[1]):
            if first + later == len(grams):
                break
            so_far = gram if later else prior
            for row in range(size):
                for column in range(row + 1):
                    gram[row, column] = so_far[row, column] + grams[first + later, row, column]
            table[first, later] += log_evidence(gram[0, 0], gram, precisions, dof, scale, work)
