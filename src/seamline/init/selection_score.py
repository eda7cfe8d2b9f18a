"""The selection score: how good a segmentation is, without labels, whichever model made it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real
from scipy.special import xlogy

from seamline.config import TaskConfig
from seamline.data.series import Series, spread_over
from seamline.init.bands import BANDS, bands
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths
from seamline.init.ring import switch_counts
from seamline.model.inference import infer
from seamline.model.network import Network
from seamline.model.scaling import Scaling

# A band has at least this share of noise.
_LEAST_BAND = 0.01
# The fit of each run's offset and scale has settled by then.
_TWO_WAY_ROUNDS = 6
# A mean channel counts once, and again for every so many uncorrelated ones, measured on few rows.
_CHANNELS_A_WITNESS, _CORRELATED_ROWS = 16, 1000
# Of the training runs, and of the held-out ones.
_MOST_RUNS, _MOST_CELLS = 32, 400_000

_Values = list[Float[np.ndarray, "time channel"]]


class SelectionScore:
    """Scores paths in nats a row: what their regimes say about the rows, less what they cost.

    A model's own likelihood cannot do this, since each model describes different features.
    """

    def __init__(self, runs: Sequence[Float[np.ndarray, "time channel"]]) -> None:
        self._bands = [bands(run) for run in runs]
        self._witnesses = max(1, _uncorrelated_channels(runs) / _CHANNELS_A_WITNESS)

    def __call__(self, paths: Paths) -> float:
        return self._witnesses * self.gain(paths) * (1 - run_share(paths)) - path_cost(paths)

    def gain(self, paths: Paths) -> float:
        """Of a Gaussian for each regime and band over a single one, for a mean channel.

        Each run has its own offset and scale, so only what recurs in the runs alike counts.
        """
        one_hot = np.eye(1 + max(int(path.max()) for path in paths), dtype=np.float32)
        members = [one_hot[path].T for path in paths]
        pairs = list(zip(members, self._bands, strict=True))
        rows = np.stack([own.sum(1) for own in members]).astype(np.float64)[:, :, None]
        sums = np.stack([own @ values for own, values in pairs])
        squares = np.stack([own @ values**2 for own, values in pairs]) + _LEAST_BAND * rows
        whole = (each.sum(1, keepdims=True) for each in (rows, sums, squares))
        gains = _two_way(rows, sums, squares) - _two_way(*whole)
        return BANDS * float(gains.mean() / rows.sum())


def _uncorrelated_channels(runs: Sequence[Float[np.ndarray, "time channel"]]) -> float:
    """How many the channels are worth: the participation ratio of their moves' correlations."""
    every = 1 + sum(map(len, runs)) // _CORRELATED_ROWS
    moves = np.concatenate([run[1::every] - run[:-1:every] for run in runs]).astype(np.float64)
    moves /= np.sqrt((moves**2).sum(0)) + 1e-9
    products = moves @ moves.T
    return float(np.trace(products) ** 2 / ((products**2).sum() + 1e-9))


def _two_way(
    rows: Float[np.ndarray, "run regime 1"],
    sums: Float[np.ndarray, "run regime band"],
    squares: Float[np.ndarray, "run regime band"],
) -> Float[np.ndarray, " band"]:
    """The log-likelihood if (value - offset[run]) * gain[run] is Gaussian in each regime."""
    offset, gain = np.zeros_like(sums[:, :1]), np.ones_like(sums[:, :1])
    of_regime, of_run = rows.sum(0) + 1e-9, rows.sum(1, keepdims=True)
    for turn in range(_TWO_WAY_ROUNDS):
        first, second = sums - rows * offset, squares - (2 * sums - rows * offset) * offset
        mean = (gain * first).sum(0) / of_regime
        variance = ((gain**2 * second).sum(0) / of_regime - mean**2).clip(1e-9)
        if turn + 1 == _TWO_WAY_ROUNDS:
            break
        # The gain that fits best solves a quadratic.
        a, b = ((each / variance).sum(1, keepdims=True) for each in (second, first * mean))
        gain = (b + np.sqrt(b**2 + 4 * a * of_run)) / (2 * a)
        left = ((sums - rows * mean / gain) / variance).sum(1, keepdims=True)
        offset = left / (rows / variance).sum(1, keepdims=True)
    return (of_run * np.log(gain)).sum((0, 1)) - (of_regime * np.log(variance)).sum(0) / 2


def run_share(paths: Paths) -> float:
    """How much of the doubt about a row's regime is gone once its run is known, from 0 to 1."""
    regimes = 1 + max(int(path.max()) for path in paths)
    counts = np.stack([np.bincount(path, minlength=regimes) for path in paths])
    whole = _entropy(counts.sum(0, keepdims=True))
    return 1 - _entropy(counts) / whole if whole > 0 else 0.0


def path_cost(paths: Paths) -> float:
    """Nats a row to write down each segment's regime given the last, and its log-normal length."""
    firsts = [np.flatnonzero(np.diff(path, prepend=-1)) for path in paths]
    visited = [path[own] for path, own in zip(paths, firsts, strict=True)]
    lengths = [np.diff(own, append=len(path)) for path, own in zip(paths, firsts, strict=True)]
    regimes, logs = np.concatenate(visited), np.log(np.concatenate(lengths))
    cost = _entropy(switch_counts(visited, regimes.max() + 1))
    for regime in np.unique(regimes):
        own = logs[regimes == regime]
        # A whole number of rows is itself a spread, which keeps the cost of exact lengths finite.
        spread = np.sqrt(2 * np.pi * np.e * own.var() * np.exp(2 * own) + 1)
        cost += np.log(spread).sum()
    return float(cost / sum(map(len, paths)))


def _entropy(counts: Real[np.ndarray, "given outcome"]) -> float:
    """Of the outcomes given the rows, in nats for all that were counted."""
    return float(-xlogy(counts, counts / np.maximum(counts.sum(1, keepdims=True), 1)).sum())


class HeldOutScore:
    """Scores new runs by what they add to the score's sums over a sample of `training` runs.

    Alone, they would have Gaussians fitted to themselves, and any further regime would gain.
    """

    def __init__(self, network: Network, training: Sequence[Series], partial: bool) -> None:
        self._network, self._partial = network, partial
        # Not the network's own scaling, or each model would be scored on other numbers.
        self._scaling = Scaling(len(training[0].columns))
        values = [run.values for run in _sample(training)]
        self._scaling.learn(values, outliers=TaskConfig.outliers, drift=False)
        self._values, self._paths = self._segmented(training)

    def __call__(self, runs: Sequence[Series]) -> float:
        """In nats a row; higher is better."""
        values, paths = self._segmented(runs)
        score, together = SelectionScore([*self._values, *values]), [*self._paths, *paths]
        weight = sum(map(len, self._paths)) / sum(map(len, paths))

        def added(before: float, after: float) -> float:
            return after + weight * (after - before)

        gain = added(SelectionScore(self._values).gain(self._paths), score.gain(together))
        cost = added(path_cost(self._paths), path_cost(together))
        return score._witnesses * gain * (1 - run_share(together)) - cost

    def _segmented(self, runs: Sequence[Series]) -> tuple[_Values, Paths]:
        runs = _sample(runs)
        found = infer(self._network, runs, self._partial)
        parts = excerpts([len(run) for run in runs], _MOST_CELLS // len(runs[0].columns))
        values = [self._scaling(runs[at].values[rows]).values.numpy() for at, rows in parts]
        return values, [found[at].path[rows].copy() for at, rows in parts]


def _sample(runs: Sequence[Series]) -> list[Series]:
    return [runs[index] for index in spread_over(runs, _MOST_RUNS, _MOST_CELLS)]
