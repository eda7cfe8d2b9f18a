"""The initialiser `clusters`, for many brief segments: mixtures fitted to the rows of all runs.

Each time scale and scaling gives a candidate, and the judge chooses among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from seamline.errors import SeamlineError
from seamline.init import constants as c
from seamline.init.bands import BANDS
from seamline.init.each_run import rescaled
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, register
from seamline.init.judge import Judge
from seamline.init.mixture import Mixture, Points, k_means
from seamline.init.ring import on_ring
from seamline.model.scaling import EachRun


class Scale(NamedTuple):
    window: int
    each_run: EachRun | None


@dataclass(frozen=True)
class _Candidate:
    scale: Scale
    count: int
    mixture: Mixture
    paths: Paths
    score: float


@register("clusters")
def clusters(problem: Problem) -> InitialSegmentation:
    if not problem.recurs:
        raise SeamlineError("the initialiser 'clusters' finds regimes that recur. Set regimes.")
    search = _Search(problem)
    ranked = search.ranked(problem.count or c.USUAL_REGIMES)
    counted = {} if problem.count else search.counted(ranked[0])
    if counted:
        ranked[0] = counted[max(counted, key=lambda count: search.worth(counted[count]))]
    best = search.polished(ranked)
    window, each_run = best.scale
    basis = search.points(best.scale).basis
    paths = [
        best.mixture.paths(Points([rescaled(run.values.numpy(), each_run)], window, basis))[0]
        for run in problem.runs
    ]
    rows = "single rows" if window == 1 else f"windows of {window} rows"
    reason = f"{rows}{', with each run on its own scale,' if each_run else ''} explain the most"
    return InitialSegmentation(
        paths,
        reason,
        name="clusters",
        regimes=best.count,
        window=window,
        each_run=each_run,
        supported=best.score > 0,
        count_scores={count: search.worth(each) for count, each in counted.items()},
    )


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, runs = problem, problem.runs
        self._taken = excerpts(list(map(len, runs)), c.CLUSTERED_ROWS)
        self._judge = Judge([runs[index].values[rows].numpy() for index, rows in self._taken])
        self._rows = sum(rows.stop - rows.start for _, rows in self._taken)
        self.points = cache(self._points)

    def _points(self, scale: Scale) -> Points:
        runs = {index: self._problem.runs[index].values.numpy() for index, _ in self._taken}
        runs = {index: rescaled(values, scale.each_run) for index, values in runs.items()}
        return Points([runs[index][rows] for index, rows in self._taken], scale.window)

    def ranked(self, count: int) -> list[_Candidate]:
        """One for each scale, the best first."""
        usual = np.median([rows.stop - rows.start for _, rows in self._taken])
        windows = [each for each in c.WINDOWS if each == 1 or each * c.WINDOWS_A_RUN <= usual]
        ways: list[EachRun | None] = [None, "standardised"]
        scales = product(windows, ways[: len(self._problem.runs)])
        return sorted((self._tried(Scale(*each), count) for each in scales), key=_merit)[::-1]

    def counted(self, usual: _Candidate) -> dict[int, _Candidate]:
        """One for each number of regimes, on the scale of `usual`."""
        found: list[_Candidate] = []
        for count in c.COUNTS:
            found.append(usual if count == usual.count else self._tried(usual.scale, count))
            if np.argmax([self.worth(each) for each in found]) < len(found) - c.COUNT_PATIENCE:
                break
        return {each.count: each for each in found}

    def worth(self, candidate: _Candidate) -> float:
        """In nats over a single regime, less the price of the further ones."""
        price = c.REGIME_NATS * self._rows + BANDS * math.log(self._rows)
        further = (candidate.count - 1) / self._problem.task.sensitivity
        return candidate.score * self._rows - price * further

    def polished(self, ranked: list[_Candidate]) -> _Candidate:
        """The best few scales are tried again, since EM often ends elsewhere."""
        count = ranked[0].count
        again = [self._tried(each.scale, count) for each in ranked[: c.RETRIED] * c.RETRIES]
        best = max([ranked[0], *again], key=_merit)
        for _ in range(c.SETTLINGS):
            best = self._fitted(best.scale, count, best.paths, self._problem.task.ring(count))
        return best

    def _tried(self, scale: Scale, count: int) -> _Candidate:
        points, ring = self.points(scale), self._problem.task.ring(count)
        guess = points.paths(k_means(points.values, count, self._problem.rng))
        free = self._fitted(scale, count, guess, ())
        return self._fitted(scale, count, on_ring(free.paths, ring), ring) if ring else free

    def _fitted(self, scale: Scale, count: int, guess: Paths, ring: Sequence[int]) -> _Candidate:
        points = self.points(scale)
        mixture = Mixture.fitted(points, points.labels(guess), count, ring)
        paths = mixture.paths(points)
        return _Candidate(scale, count, mixture, paths, self._judge(paths))


def _merit(candidate: _Candidate) -> float:
    """A run's own scale depends on which regimes it holds, so it must clearly help."""
    margin = c.EACH_RUN_MARGIN * abs(candidate.score) * (candidate.scale.each_run is not None)
    return candidate.score - margin
