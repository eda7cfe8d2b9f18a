"""The initialiser `clusters`, for many brief segments: mixtures fitted to the rows of all runs.

Each time scale and scaling gives a candidate, and the selection score chooses among them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from jaxtyping import Int

from seamline.config import TaskConfig
from seamline.errors import SeamlineError
from seamline.init.bands import BANDS
from seamline.init.blocks.vocabulary import WINDOWS_A_RUN
from seamline.init.excerpts import excerpts
from seamline.init.gaussians import rescaled
from seamline.init.initialiser import (
    InitialSegmentation,
    Paths,
    Problem,
    Scale,
    register,
    segment_lengths,
)
from seamline.init.mixtures.mixture import FEATURES_A_POINT, Mixture, Points, Values, k_means
from seamline.init.mixtures.nulls import are_steps, shuffled, with_random_phases
from seamline.init.ring import on_ring
from seamline.init.selection_score import SelectionScore

# The search sees at most so many rows.
CLUSTERED_ROWS = 40_000
# The time scales, beside single rows. The best few are tried so many times more.
_WINDOWS, _RETRIED, _RETRIES = (3, 5, 11, 23, 47, 95, 191, 383), 3, 2
# Scaling runs one by one must raise the selection score by this share.
_EACH_RUN_MARGIN = 0.03
# The winner is fitted so many times more, each from its last answer.
_SETTLINGS = 2
# If no number is given: the one at which the scale is chosen, those tried, and how many past the
# best. More regimes always explain a little more, so each costs so many nats a row, and its share
# of the Bayesian information criterion.
USUAL_REGIMES, _COUNTS, _COUNT_PATIENCE = 6, (2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 31, 40), 3
_REGIME_NATS = 0.025
# Chance is the score of data without regimes, as the mean of a few draws, and so many nats
# a row more. Regimes need a lead over it. Slices of walks and sines reach 1.35, so it takes a plain
# one to replace a start that has segmented the runs.
_CHANCE_DRAWS, _CHANCE_NATS, LEAST_LEAD = 4, 0.02, 1.1
# A score is plainly better than another if it is this many times as high.
PLAIN = 2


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
    runs = [run.values.numpy() for run in problem.runs]
    search = _Search(runs, problem.rng)
    best, count_scores = _best(search, problem.task)
    lead = search.lead(best)
    scale, basis = best.scale, search.points(best.scale).basis
    return InitialSegmentation(
        [
            best.mixture.paths(Points([rescaled(own, scale.each_run)], scale, basis))[0]
            for own in runs
        ],
        f"{scale} explain the most",
        name="clusters",
        regimes=best.count,
        scale=scale,
        supported=lead > LEAST_LEAD,
        lead=lead,
        count_scores=count_scores,
    )


def _best(search: "_Search", task: TaskConfig) -> tuple[_Candidate, dict[int, float]]:
    """The winner and, if its number of regimes was chosen, the score of each number."""
    if count := task.count:
        return search.polished(search.ranked(count, task.ring(count)), task.ring(count)), {}
    # The number is chosen off the ring, which any multiple of the right one would fit.
    ranked = search.ranked(USUAL_REGIMES, ())
    # Among steps, a window would add only regimes that straddle a change.
    counted = search.counted(search.steps(USUAL_REGIMES) or ranked[0], task.sensitivity)
    scores = {count: score for count, (score, _) in counted.items()}
    count = max(scores, key=scores.__getitem__)
    return search.polished([counted[count][1], *ranked[1:]], task.ring(count)), scores


def score_of_steps(problem: Problem) -> float:
    """The selection score of regimes on single rows if the data are such steps, or else 0."""
    search = _Search([run.values.numpy() for run in problem.runs], problem.rng)
    found = search.steps(problem.count or USUAL_REGIMES)
    return found.score if found else 0.0


class _Search:
    def __init__(self, runs: Sequence[Values], rng: np.random.Generator) -> None:
        self._runs, self._rng = runs, rng
        self._taken = excerpts(list(map(len, runs)), CLUSTERED_ROWS)
        self._excerpts = [runs[index][rows] for index, rows in self._taken]
        self._score = SelectionScore(self._excerpts)
        self._is_wide = runs[0].shape[1] > FEATURES_A_POINT
        self.points = cache(self._points)

    def _points(self, scale: Scale) -> Points:
        runs = {index: rescaled(self._runs[index], scale.each_run) for index in dict(self._taken)}
        values = [runs[index][rows] for index, rows in self._taken]
        return Points(values, scale)

    def ranked(self, count: int, ring: Sequence[int]) -> list[_Candidate]:
        """One for each scale, the best first."""
        widest = np.median(list(map(len, self._excerpts))) / WINDOWS_A_RUN
        scales = [Scale(1)] + [Scale(1, independent=True)] * self._is_wide
        scales += [Scale(window) for window in _WINDOWS if window <= widest]
        scales += [replace(each, each_run="standardised") for each in scales if len(self._runs) > 1]
        return sorted((self._tried(scale, count, ring) for scale in scales), key=_merit)[::-1]

    def steps(self, count: int) -> _Candidate | None:
        """The candidate on single rows, if they are little else than its levels and white noise."""
        found = self._tried(Scale(1, independent=self._is_wide), count, ())
        return found if are_steps(self._excerpts, found.paths) else None

    def counted(self, usual: _Candidate, sensitivity: float) -> dict[int, tuple[float, _Candidate]]:
        """For each number of regimes, its nats over a single one less its price, and its candidate.

        The score also rewards regimes that differ only in what came before them. So the numbers
        end where the mixture's own evidence stops growing.
        """
        scale, rows = usual.scale, sum(map(len, self._excerpts))
        price = (_REGIME_NATS * rows + BANDS * math.log(rows)) / sensitivity
        found, worths = [], []
        for count in _COUNTS:
            found.append(usual if count == usual.count else self._tried(scale, count, ()))
            worths.append(found[-1].score * rows - price * (count - 1))
            if np.argmax(worths) < len(found) - _COUNT_PATIENCE:
                break
        most = 1 + int(np.argmax([each.mixture.evidence(self.points(scale)) for each in found]))
        return dict(zip(_COUNTS[:most], zip(worths, found, strict=True), strict=False))

    def polished(self, ranked: list[_Candidate], ring: Sequence[int]) -> _Candidate:
        """The best few scales are tried again, since EM often ends elsewhere."""
        count = ranked[0].count
        again = [self._tried(each.scale, count, ring) for each in ranked[:_RETRIED] * _RETRIES]
        best = max([self._ringed(ranked[0], ring), *again], key=_merit)
        for _ in range(_SETTLINGS):
            best = self._fitted(best.scale, count, best.paths, ring)
        return best

    def lead(self, found: _Candidate) -> float:
        """Its score as a multiple of what the same search gets on data without regimes."""
        # Steps have already beaten a linear prediction, and so any Gaussian noise.
        nulls = [shuffled] + [with_random_phases] * (not are_steps(self._excerpts, found.paths))
        return found.score / max(self._chance(found, null) for null in nulls)

    def _chance(
        self, found: _Candidate, null: Callable[[Values, np.random.Generator], Values]
    ) -> float:
        scores = []
        for _ in range(_CHANCE_DRAWS):
            search = _Search([null(each, self._rng) for each in self._excerpts], self._rng)
            scores.append(max(0, search._tried(found.scale, found.count, ()).score) + _CHANCE_NATS)
            if found.score > PLAIN**2 * max(scores):
                break
        return float(np.mean(scores))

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
        # Windows that straddle a change look unlike both sides, which must not earn a regime.
        score = self._score([_without_brief(path, scale.window / 2) for path in paths])
        return _Candidate(scale, count, mixture, paths, score)


def _without_brief(path: Int[np.ndarray, " time"], least: float) -> Int[np.ndarray, " time"]:
    """Rows in segments of fewer than `least` rows take the regime of the nearest longer one."""
    lengths = segment_lengths([path])
    if not len(kept := np.flatnonzero(np.repeat(lengths >= least, lengths))):
        return path
    return path[kept[np.searchsorted((kept[:-1] + kept[1:]) / 2, np.arange(len(path)))]]


def _merit(candidate: _Candidate) -> float:
    """A run's own scale depends on which regimes it holds, so it must clearly help."""
    margin = _EACH_RUN_MARGIN * abs(candidate.score) * (candidate.scale.each_run is not None)
    return candidate.score - margin
