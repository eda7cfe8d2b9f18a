"""The initialiser `jumps`, for stages in an order: each change is a jump that all runs share.

A stage that swells or fades is no Gaussian, and a mixture would cut it in the middle. So this
describes the changes instead: how each channel's level and spread jump there.
"""

import math
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from jaxtyping import Float, Int

from seamline.errors import SeamlineError
from seamline.init.blocks.grid import abutting, sharpness
from seamline.init.blocks.recurring_search import MOST_REGIMES
from seamline.init.counts import EXACT_PATIENCE, best_of
from seamline.init.excerpts import sampled_rows
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, register
from seamline.init.mixtures.clusters import CLUSTERED_ROWS
from seamline.init.mixtures.mixture import Values
from seamline.init.mixtures.nulls import beats_chance
from seamline.init.prediction import Prediction

# The rows on either side of a change. Held-out prediction chooses. Windows that are so many times
# narrower date the change, and set the shortest stage.
_WIDTHS, _NARROWER = (8, 24, 72), 3
# Spreads below this variance are alike, or a channel that is switched off would jump without bound.
_LEAST_VARIANCE = 1e-3
_ROUNDS = 8
# Every other run is held out, or every other one of so many parts of a single run.
_PARTS = 40
# Runs agree by less than this on a jump that their windows only happen to find.
_PLAIN_JUMP = 30

Jumps = Float[np.ndarray, "time jump"]


@register("jumps")
def jumps(problem: Problem) -> InitialSegmentation:
    if problem.recurs or not problem.count or problem.labels:
        raise SeamlineError("the initialiser 'jumps' needs segments=<number>, and no labels.")
    return JumpSearch(problem).conclusion(problem.count)


class JumpSearch:
    """The width and the number are chosen on a sample. Only a conclusion tests against noise."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._runs = problem, [run.values.numpy() for run in problem.runs]
        taken = sampled_rows(list(map(len, self._runs)), CLUSTERED_ROWS)
        self._sample = sample = [self._runs[index][rows] for index, rows in taken]
        self._prediction = Prediction(sample, memory=True)
        parts = sample if len(sample) > 1 else np.array_split(sample[0], _PARTS)
        self._half = np.repeat(np.arange(len(parts)) % 2 == 0, list(map(len, parts)))
        self._best_cut, self._weakest = cache(self._cut_into), cache(self._weakest_of)

    def best_count(self) -> int:
        """That after which the weakest change falls off most."""

        def fall(count: int) -> float:
            return self._weakest(count) - self._weakest(count + 1) if count > 1 else -math.inf

        fewest = min(self._problem.fewest_rows, *map(len, self._sample))
        return best_of(fall, min(MOST_REGIMES, fewest // 2), EXACT_PATIENCE)

    def paths(self, count: int) -> Paths:
        width, paths = self._best_cut(count)
        whole = sum(map(len, paths)) == sum(map(len, self._runs))
        return paths if whole else _cut(self._runs, width, count)

    def conclusion(self, count: int, paths: Paths | None = None) -> InitialSegmentation:
        width, sampled = self._best_cut(count)
        cut = partial(_cut, width=width, count=count)
        return InitialSegmentation(
            paths or self.paths(count),
            f"the runs jump alike between windows of {width} rows",
            name="jumps",
            regimes=count,
            supported=beats_chance(self._sample, sampled, cut, self._problem.rng),
        )

    def _cut_into(self, count: int) -> tuple[int, Paths]:
        def gain(cut: tuple[int, Paths]) -> float:
            return self._prediction.gains(np.concatenate(cut[1]), self._half).sum()

        return max(((width, _cut(self._sample, width, count)) for width in _WIDTHS), key=gain)

    def _weakest_of(self, count: int) -> float:
        """It never rises. Changes that crowd as close as they may are one jump, not two."""
        if (earlier := self._weakest(count - 1) if count > 2 else math.inf) <= 0:
            return earlier
        width, paths = self._best_cut(count)
        if np.median(list(map(np.bincount, paths)), axis=0).min() <= width // _NARROWER:
            return 0.0
        return min(earlier, math.asinh(_weakest_jump(self._sample, paths) / _PLAIN_JUMP))


def _cut(runs: Sequence[Values], width: int, count: int) -> Paths:
    """From each run's sharpest changes, learn the mean jump at each, match it, and so on."""
    widths = [_fitting(width, run, count) for run in runs]
    changes = np.array(list(map(partial(_sharpest, count=count), runs, widths)))
    narrow = [max(1, each // _NARROWER) for each in widths]
    jumps = _scaled_jumps(runs, list(zip(widths, narrow, strict=True)))
    for _ in range(_ROUNDS * (count > 1)):
        shared = np.mean([each[at] for each, at in zip(jumps, changes, strict=True)], axis=0)
        matches = (each @ shared.T for each in jumps)
        if np.array_equal(changes, changes := np.array(list(map(_best_changes, matches, narrow)))):
            break
    rows = (np.arange(len(run)) for run in runs)
    return [at.searchsorted(own, "right") for at, own in zip(changes, rows, strict=True)]


def _weakest_jump(runs: Sequence[Values], paths: Paths) -> float:
    """How strongly several runs agree at the change where they do so least; about 0 by chance."""
    count = 1 + int(paths[0][-1])
    jumps = _scaled_jumps(runs, [[_fitting(it, run, count) for it in _WIDTHS] for run in runs])
    changes = (np.flatnonzero(np.diff(path)) + 1 for path in paths)
    own = np.stack([each[at] for each, at in zip(jumps, changes, strict=True)])
    products = (own.sum(0) ** 2 - (own**2).sum(0)).sum(1)  # of two different runs' jumps
    return float(products.min()) / max(1, len(runs) * (len(runs) - 1))


def _fitting(width: int, run: Values, count: int) -> int:
    return max(1, min(width, len(run) // (2 * count)))


def _scaled_jumps(runs: Sequence[Values], widths: Sequence[Sequence[int]]) -> list[Jumps]:
    """At each run's `widths`. Every kind of jump has a mean square of 1."""
    pairs = zip(runs, widths, strict=True)
    jumps = [np.hstack([_jumps(run, width) for width in own]) for run, own in pairs]
    usual = np.sqrt(np.mean([np.mean(each**2, axis=0) for each in jumps], axis=0) + 1e-6)
    return [each / usual for each in jumps]


def _sharpest(run: Values, width: int, count: int) -> Int[np.ndarray, " change"]:
    """At least `width` rows from each other, as far as there is room."""
    heights = np.sum([sharpness(column, width) for column in run.T], axis=0)
    heights[0], changes = -np.inf, np.zeros(count - 1, np.int64)
    for at in range(count - 1):
        changes[at] = row = heights.argmax()
        heights[max(0, row - width + 1) : row + width] = -np.inf
    return np.sort(changes)


def _jumps(run: Values, width: int) -> Jumps:
    """Of each channel's level, in units of its spread, and of the logarithm of that spread."""
    jumps = np.empty((2, *run.T.shape), np.float32)
    for channel, column in enumerate(run.T):
        rise, before, after = abutting(column, width, _LEAST_VARIANCE)
        jumps[:, channel] = np.arcsinh(rise / np.sqrt(before + after)), np.log(after / before) / 2
    return jumps.reshape(-1, len(run)).T


def _best_changes(
    matches: Float[np.ndarray, "time change"], width: int
) -> Int[np.ndarray, " change"]:
    """In order and `width` rows apart, with the greatest sum of `matches`. Ends need no room."""
    totals, earlier = [], np.r_[-np.inf, np.zeros(len(matches) - 1)]
    for own in matches.T:
        totals.append(earlier + own)
        earlier = np.r_[np.full(width, -np.inf), np.maximum.accumulate(totals[-1])[:-width]]
    changes = [len(matches) - 1 + width]
    for total in totals[::-1]:
        changes.append(int(total[: changes[-1] - width + 1].argmax()))
    return np.array(changes[:0:-1])
