"""The initialisers `rows` and `clusters`: mixtures fitted to the rows of all runs.

Each time scale and scaling gives a candidate, and the selection score chooses among them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from jaxtyping import Int

from seamline.errors import SeamlineError
from seamline.init.bands import BANDS
from seamline.init.blocks.vocabulary import WINDOWS_A_RUN
from seamline.init.counts import best_of
from seamline.init.excerpts import excerpts, sampled_rows
from seamline.init.gaussians import POINTS_A_WINDOW, rescaled
from seamline.init.initialiser import (
    InitialSegmentation,
    Paths,
    Problem,
    Scale,
    register,
    segment_lengths,
)
from seamline.init.mixtures.mixture import FEATURES_A_POINT, Mixture, Order, Points, Values, k_means
from seamline.init.mixtures.nulls import are_steps, beats_chance
from seamline.init.mixtures.stages import even_stages, fitted_stages
from seamline.init.ring import on_ring
from seamline.init.selection_score import SelectionScore

# The search sees at most so many rows; fewer of stages in an order, which take several guesses.
CLUSTERED_ROWS, _STAGED_ROWS = 40_000, 12_000
# The time scales, beside single rows. The best few are tried again.
_WINDOWS, _RETRIED = (3, 5, 11, 23, 47, 95, 191, 383), 3
# A run's own scale depends on which regimes it holds, so it must be worth this share of the score.
_EACH_RUN_MARGIN = 0.08
# The winner is fitted so many times more, each from its last answer.
_SETTLINGS = 2
# If no number is given: the one at which the scale is chosen, those tried, and how many past the
# best. More regimes always explain a little more, so each costs so many nats a row, and its share
# of the Bayesian information criterion.
USUAL_REGIMES, _COUNTS, _COUNT_PATIENCE = 6, (2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 31, 40), 3
_REGIME_NATS = 0.025

#: Runs by their index, each with some of its rows.
Taken = Sequence[tuple[int, slice | Int[np.ndarray, " row"]]]


@dataclass(frozen=True)
class Candidate:
    scale: Scale
    count: int
    mixture: Mixture
    paths: Paths
    score: float
    count_scores: dict[int, float] = field(default_factory=dict)


@register("rows")
def rows(problem: Problem) -> InitialSegmentation:
    return (search := _asked(problem, "rows")).conclusion(search.of_rows(problem.count))


@register("clusters")
def clusters(problem: Problem) -> InitialSegmentation:
    return (search := _asked(problem, "clusters")).conclusion(search.of_scales(problem.count))


def _asked(problem: Problem, name: str) -> "MixtureSearch":
    if not (problem.recurs or problem.count):
        raise SeamlineError(f"the initialiser {name!r} needs a task. Set regimes or segments.")
    return MixtureSearch(problem)


class MixtureSearch:
    def __init__(self, problem: Problem) -> None:
        self._task, self._rng = problem.task, problem.rng
        self._runs = [run.values.numpy() for run in problem.runs]
        self._order = Order((), not problem.recurs, problem.prior.visits_all(problem.task.partial))
        lengths = list(map(len, self._runs))
        self._taken: Taken = excerpts(lengths, CLUSTERED_ROWS)
        if self._order.once:
            self._taken = sampled_rows(lengths, _STAGED_ROWS)
        self._excerpts = self._values(self._taken, Scale(1))
        self._score = SelectionScore(self._excerpts)
        self._is_wide = problem.channels > FEATURES_A_POINT
        # Whether to allow for runs that differ. In an order, the problem's scaling has done so.
        self._differ = len(self._runs) > 1 and not self._order.once
        self._points = cache(lambda scale: Points(self._values(self._taken, scale), scale))

    def of_rows(self, count: int | None) -> Candidate:
        """Single rows, with a full covariance for each regime."""
        scale = Scale(1, independent=True, correlated=True)
        if not (self._order.once and count and len(self._runs) > 1):
            return self._best([scale], count, retried=0)
        found = fitted_stages(self._points(scale), count, self._order, self._rng)
        return self._candidate(scale, count, found)

    def of_scales(self, count: int | None) -> Candidate:
        lengths = list(map(len, self._excerpts))
        widest = float(np.median(lengths)) / WINDOWS_A_RUN
        if self._order.whole:  # Each stage needs a point.
            fewest = min(*lengths, *map(len, self._runs))
            widest = min(widest, POINTS_A_WINDOW * (fewest // (count or 1)))
        scales = [Scale(1)] + [Scale(1, independent=True)] * self._is_wide
        # Pooling keeps regimes from telling the runs apart, which a ring already does.
        pooled = self._differ and not self._task.cycle
        scales += [Scale(window, pooled=pooled) for window in _WINDOWS if window <= widest]
        return self._best(scales, count, _RETRIED * (not self._order.once))

    def paths(self, found: Candidate, taken: Taken) -> Paths:
        scale, basis = found.scale, self._points(found.scale).basis
        each = (Points(self._values([part], scale), scale, basis) for part in taken)
        return [found.mixture.paths(points)[0] for points in each]

    def conclusion(self, found: Candidate) -> InitialSegmentation:
        scale = found.scale

        def search(runs: Sequence[Values]) -> Paths:
            points = Points([rescaled(run, scale.each_run) for run in runs], scale)
            return _without_brief(self._mixture(points, found.count).paths(points), scale)

        return InitialSegmentation(
            self.paths(found, [(index, slice(None)) for index in range(len(self._runs))]),
            f"{scale} explain the most",
            name="rows" if scale.correlated else "clusters",
            regimes=found.count,
            scale=scale,
            supported=beats_chance(
                self._excerpts, _without_brief(found.paths, scale), search, self._rng
            ),
            count_scores=found.count_scores,
        )

    def _values(self, taken: Taken, scale: Scale) -> list[Values]:
        runs = {index: rescaled(self._runs[index], scale.each_run) for index, _ in taken}
        return [runs[index][rows] for index, rows in taken]

    def _best(self, scales: list[Scale], count: int | None, retried: int) -> Candidate:
        if self._differ:
            scales = scales + [replace(each, each_run="standardised") for each in scales]
        # The number is chosen off the ring, which any multiple of the right one would fit.
        ring = self._task.ring(count) if count else ()
        tried = (self._tried(scale, count or USUAL_REGIMES, ring) for scale in scales)
        ranked = sorted(tried, key=lambda it: it.score)[::-1]
        scores: dict[int, float] = {}
        if not count:
            # Among steps, a window would add only regimes that straddle a change.
            plain = self._tried(replace(scales[0], independent=self._is_wide), USUAL_REGIMES, ())
            usual = plain if are_steps(self._excerpts, plain.paths) else ranked[0]
            ranked[0], scores = self._counted(usual)
        return replace(self._polished(ranked, retried), count_scores=scores)

    def _counted(self, usual: Candidate) -> tuple[Candidate, dict[int, float]]:
        """The best number of regimes, and each one's nats over a single regime less its price.

        The score also rewards regimes that differ only in what came before them. So the numbers
        end where the mixture's own evidence stops growing.
        """
        scale, rows = usual.scale, sum(map(len, self._excerpts))
        price = (_REGIME_NATS * rows + BANDS * math.log(rows)) / self._task.sensitivity
        found: list[Candidate] = []

        def worth(each: Candidate) -> float:
            return each.score * rows - price * (each.count - 1)

        def tried(place: int) -> float:
            count = _COUNTS[place - 1]
            found.append(usual if count == usual.count else self._tried(scale, count, ()))
            return worth(found[-1])

        best_of(tried, len(_COUNTS), _COUNT_PATIENCE)
        del found[1 + np.argmax([each.mixture.evidence(self._points(scale)) for each in found]) :]
        return max(found, key=worth), {each.count: worth(each) for each in found}

    def _polished(self, ranked: list[Candidate], retried: int) -> Candidate:
        """The best few scales are tried again, since EM often ends elsewhere.

        So are the best pooled ones without pooling, even behind single rows: the regimes may
        differ in which channel has the energy.
        """
        best, scales = ranked[0], [each.scale for each in ranked]
        count, ring = best.count, self._task.ring(best.count)
        unpooled = [replace(each, pooled=False) for each in scales if each.pooled] or scales
        pairs = zip(scales[:retried], unpooled, strict=False)
        again = [self._tried(scale, count, ring) for pair in pairs for scale in pair]
        best = max([self._ringed(best, ring), *again], key=lambda it: it.score)
        for _ in range(_SETTLINGS):
            best = self._refitted(best, best.paths, ring)
        if best.scale.each_run is None:
            return best
        alike = replace(best, scale=replace(best.scale, each_run=None))
        alike = self._refitted(alike, best.paths, ring)
        return best if best.score - alike.score > _EACH_RUN_MARGIN * abs(best.score) else alike

    def _mixture(self, points: Points, count: int) -> Mixture:
        if self._order.once:
            return even_stages(points, count, self._order)
        return Mixture.fitted(points, k_means(points.values, count, self._rng), count)

    def _tried(self, scale: Scale, count: int, ring: Sequence[int]) -> Candidate:
        mixture = self._mixture(self._points(scale), count)
        return self._ringed(self._candidate(scale, count, mixture), ring)

    def _ringed(self, free: Candidate, ring: Sequence[int]) -> Candidate:
        return self._refitted(free, on_ring(free.paths, ring), ring) if ring else free

    def _refitted(self, found: Candidate, guess: Paths, ring: Sequence[int]) -> Candidate:
        points, order = self._points(found.scale), replace(self._order, ring=ring)
        mixture = Mixture.fitted(points, points.labels(guess), found.count, order)
        return self._candidate(found.scale, found.count, mixture)

    def _candidate(self, scale: Scale, count: int, mixture: Mixture) -> Candidate:
        paths = mixture.paths(self._points(scale))
        return Candidate(scale, count, mixture, paths, self._score(_without_brief(paths, scale)))


def _without_brief(paths: Paths, scale: Scale) -> Paths:
    """Rows in segments of less than half a window take the regime of the nearest longer one.

    Windows that straddle a change look unlike both sides, which must not earn a regime.
    """
    found = []
    for path in paths:
        lengths = segment_lengths([path])
        kept = np.flatnonzero(np.repeat(lengths >= scale.window / 2, lengths))
        nearest = np.searchsorted((kept[:-1] + kept[1:]) / 2, np.arange(len(path)))
        found.append(path[kept[nearest]] if len(kept) else path)
    return found
