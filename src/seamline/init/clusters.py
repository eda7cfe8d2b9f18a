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
from seamline.init.mixture import Mixture, Points, Values, k_means
from seamline.init.nulls import are_steps, shuffled, with_random_phases
from seamline.init.ring import on_ring
from seamline.model.scaling import EachRun


class Scale(NamedTuple):
    """The rows in a window, whether neighbours count as independent, and how runs are scaled."""

    window: int
    independent: bool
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
    search = _Search([run.values.numpy() for run in problem.runs], problem.rng)
    task, count = problem.task, problem.count
    ranked = search.ranked(count or c.USUAL_REGIMES, task.ring(count) if count else ())
    count_scores = {}
    if not count:
        # Not on a ring: any multiple of the right number would fit one, by going round faster.
        # Among steps, a window would add only regimes that straddle a change.
        counted = search.counted(search.steps(c.USUAL_REGIMES) or ranked[0], task.sensitivity)
        count_scores = {each: worth for each, (worth, _) in counted.items()}
        count = max(count_scores, key=count_scores.__getitem__)
        ranked[0] = counted[count][1]
    best = search.polished(ranked, task.ring(count))
    window, independent, each_run = best.scale
    basis = search.points(best.scale).basis
    values = (rescaled(run.values.numpy(), each_run) for run in problem.runs)
    paths = [best.mixture.paths(Points([own], window, independent, basis))[0] for own in values]
    rows = "single rows" if window == 1 else f"windows of {window} rows"
    reason = f"{rows}{', with each run on its own scale,' if each_run else ''} explain the most"
    return InitialSegmentation(
        paths,
        reason,
        name="clusters",
        regimes=count,
        window=window,
        independent=independent,
        each_run=each_run,
        supported=search.beats_chance(best),
        count_scores=count_scores,
    )


def score_of_steps(problem: Problem) -> float:
    """The judge's score of regimes on single rows if the data are such steps, and otherwise 0."""
    search = _Search([run.values.numpy() for run in problem.runs], problem.rng)
    found = search.steps(problem.count or c.USUAL_REGIMES)
    return found.score if found else 0.0


class _Search:
    def __init__(self, runs: Sequence[Values], rng: np.random.Generator) -> None:
        self._runs, self._rng = runs, rng
        self._taken = excerpts(list(map(len, runs)), c.CLUSTERED_ROWS)
        self._excerpts = [runs[index][rows] for index, rows in self._taken]
        self._judge = Judge(self._excerpts)
        self._is_wide = runs[0].shape[1] > c.FEATURES_A_POINT
        self.points = cache(self._points)

    def _points(self, scale: Scale) -> Points:
        runs = {index: rescaled(self._runs[index], scale.each_run) for index in dict(self._taken)}
        values = [runs[index][rows] for index, rows in self._taken]
        return Points(values, scale.window, scale.independent)

    def ranked(self, count: int, ring: Sequence[int]) -> list[_Candidate]:
        """One for each scale, the best first."""
        usual = np.median(list(map(len, self._excerpts)))
        kinds = [
            (each, False) for each in c.WINDOWS if each == 1 or each * c.WINDOWS_A_RUN <= usual
        ]
        kinds += [(1, True)] * self._is_wide
        ways: list[EachRun | None] = [None, "standardised"]
        scales = [Scale(*kind, way) for kind, way in product(kinds, ways[: len(self._runs)])]
        return sorted((self._tried(scale, count, ring) for scale in scales), key=_merit)[::-1]

    def steps(self, count: int) -> _Candidate | None:
        """The candidate on single rows, if they are little else than its levels and white noise."""
        found = self._tried(Scale(1, self._is_wide, None), count, ())
        return found if are_steps(self._excerpts, found.paths) else None

    def counted(self, usual: _Candidate, sensitivity: float) -> dict[int, tuple[float, _Candidate]]:
        """For each number of regimes, its nats over a single one less its price, and its candidate.

        The judge also rewards regimes that differ only in what came before them. So the numbers
        end where the mixture's own evidence stops growing.
        """
        scale, rows = usual.scale, sum(map(len, self._excerpts))
        price = (c.REGIME_NATS * rows + BANDS * math.log(rows)) / sensitivity
        found, worths = [], []
        for count in c.COUNTS:
            found.append(usual if count == usual.count else self._tried(scale, count, ()))
            worths.append(found[-1].score * rows - price * (count - 1))
            if np.argmax(worths) < len(found) - c.COUNT_PATIENCE:
                break
        most = 1 + int(np.argmax([each.mixture.evidence(self.points(scale)) for each in found]))
        return dict(zip(c.COUNTS[:most], zip(worths, found, strict=True), strict=False))

    def polished(self, ranked: list[_Candidate], ring: Sequence[int]) -> _Candidate:
        """The best few scales are tried again, since EM often ends elsewhere."""
        count = ranked[0].count
        again = [self._tried(each.scale, count, ring) for each in ranked[: c.RETRIED] * c.RETRIES]
        best = max([self._ringed(ranked[0], ring), *again], key=_merit)
        for _ in range(c.SETTLINGS):
            best = self._fitted(best.scale, count, best.paths, ring)
        return best

    def beats_chance(self, found: _Candidate) -> bool:
        """Whether it scores more than the same search does on data without regimes."""
        for null in (with_random_phases, shuffled):
            bars: list[float] = []
            while len(bars) < c.CHANCE_DRAWS and found.score <= c.PLAIN * max(bars, default=np.inf):
                search = _Search([null(each, self._rng) for each in self._excerpts], self._rng)
                chance = max(0, search._tried(found.scale, found.count, ()).score)
                bars.append(c.CHANCE_FACTOR * chance + c.CHANCE_NATS)
            if found.score <= np.mean(bars):
                return False
        return True

    def _tried(self, scale: Scale, count: int, ring: Sequence[int]) -> _Candidate:
        points = self.points(scale)
        guess = points.paths(k_means(points.values, count, self._rng))
        return self._ringed(self._fitted(scale, count, guess, ()), ring)

    def _ringed(self, free: _Candidate, ring: Sequence[int]) -> _Candidate:
        if not ring:
            return free
        return self._fitted(free.scale, free.count, on_ring(free.paths, ring), ring)

    def _fitted(self, scale: Scale, count: int, guess: Paths, ring: Sequence[int]) -> _Candidate:
        points = self.points(scale)
        mixture = Mixture.fitted(points, points.labels(guess), count, ring)
        paths = mixture.paths(points)
        return _Candidate(scale, count, mixture, paths, self._judge(paths))


def _merit(candidate: _Candidate) -> float:
    """A run's own scale depends on which regimes it holds, so it must clearly help."""
    margin = c.EACH_RUN_MARGIN * abs(candidate.score) * (candidate.scale.each_run is not None)
    return candidate.score - margin
