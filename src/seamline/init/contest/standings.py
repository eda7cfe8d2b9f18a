"""The contest itself: who enters with how many regimes, and who wins."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from seamline.init.blocks.recurring_search import MOST_REGIMES
from seamline.init.contest.entrants import Entrant, Field
from seamline.init.contest.score import CHECKED, contest_score, features
from seamline.init.contest.terms import Terms
from seamline.init.counts import best_of
from seamline.init.initialiser import InitialSegmentation, Problem, segment_lengths
from seamline.init.ring import on_ring, ring_switches, switch_counts
from seamline.result import Standing
from seamline.scores import adjusted_rand

# The share of its changes that must follow a ring that was asked for.
_RING_SHARE = 0.75
# Two answers are the same above this adjusted Rand index. A start that has passed its check then
# wins: its model is true, and so knows best how sure to be.
_SAME = 0.9
# Where the number is chosen, a score gains this times the logarithms of that and `sensitivity`.
_SENSITIVITY_WEIGHT = 3.0


@dataclass(frozen=True, eq=False)
class Entry:
    entrant: Entrant
    features: Float[np.ndarray, " weight"]
    score: float


class Contest:
    """Every kind of start on one problem, whose winner may go to any of the `models`."""

    def __init__(self, problem: Problem, models: Collection[str] = ()) -> None:
        self._problem, self.field = problem, Field(problem, models)
        self.entries: list[Entry] = []
        #: Why a kind is out.
        self._objections: dict[str, str] = {}
        field, count = self.field, problem.count
        self._enter("autoregression", field.autoregression())
        self._enter("windows", field.windows())
        self._enter("exact", field.exact())
        if count == 1:
            return
        if problem.recurs:
            self._enter("rows", field.rows(count))
        else:
            # One run says too little about a mixture for it to choose a number of its own.
            if count or len(problem.runs) == 1:
                self._enter("rows", field.rows(count or self._leading_count()))
            else:
                best_of(self._rows_score, MOST_REGIMES)
            self._enter("jumps", field.jumps(count))
            count = count or self._leading_count()
        self._enter("clusters", field.clusters(count))
        self._enter("latent", field.latent(count))

    def result(self) -> tuple[InitialSegmentation | None, list[Standing]]:
        """The winner's start, which is None for `latent`, and the kinds from the winner down."""
        # The score knows nothing of a ring.
        entries = sorted(self.entries, key=lambda it: (not self._cycles(it.entrant), -it.score))
        checked = (each for each in entries if each.entrant.kind in CHECKED)
        if (plain := next(checked, None)) and _agree(plain.entrant, entries[0].entrant):
            entries.insert(0, entries.pop(entries.index(plain)))
        while isinstance(found := entries[0].entrant.finish(), str):  # `windows` never withdraws
            self._objections[kind := entries[0].entrant.kind] = found
            entries = [each for each in entries if each.entrant.kind != kind]
        standings: dict[str, Standing] = {}
        for each in entries:
            note = "" if self._cycles(each.entrant) else "it forms no cycle"
            length = round(segment_lengths(each.entrant.paths).mean())
            standing = Standing(each.entrant.kind, each.score, each.entrant.count, note, length)
            standings.setdefault(standing.name, standing)
        for kind, objection in self._objections.items():
            standings.setdefault(kind, Standing(kind, None, None, objection))
        if found and not (self._problem.count or found.count_scores):
            found = replace(found, count_scores=self._count_scores(entries[0].entrant.kind))
        return found, list(standings.values())

    def _enter(self, kind: str, entrant: Entrant | str) -> float:
        """Returns its score."""
        if isinstance(entrant, str):
            self._objections[kind] = entrant
            return -math.inf
        problem = self._problem
        terms = self.field.referee.terms(entrant.paths, entrant.each_run)
        found = features(kind, terms, entrant.whiteness)
        score = contest_score(found, problem.recurs)
        if not problem.count:
            wish = math.log(problem.task.sensitivity) * math.log(entrant.count)
            score += _SENSITIVITY_WEIGHT * wish
        self.entries.append(Entry(entrant, found, score))
        return score

    def _leading_count(self) -> int:
        return max(2, max(self.entries, key=lambda each: each.score).entrant.count)

    def _rows_score(self, count: int) -> float:
        return self._enter("rows", self.field.rows(count)) if count > 1 else -math.inf

    def _count_scores(self, kind: str) -> dict[int, float]:
        """Over that of a single regime."""
        nothing = features(kind, Terms(*[0.0] * len(Terms._fields)))
        one = contest_score(nothing, self._problem.recurs)
        own = [(it.entrant.count, it.score - one) for it in self.entries if it.entrant.kind == kind]
        return dict(sorted([(1, 0.0), *own]))

    def _cycles(self, entrant: Entrant) -> bool:
        task, paths = self._problem.task, entrant.paths
        if not (ring := task.ring(task.count or max(entrant.count, 2))):
            return True
        counts = switch_counts(on_ring(paths, ring), max(ring) + 1)
        changes = len(segment_lengths(paths)) - len(paths)
        return counts[ring_switches(ring)].sum() >= _RING_SHARE * max(changes, len(ring))


def _agree(one: Entrant, other: Entrant) -> bool:
    return adjusted_rand(np.concatenate(one.paths), np.concatenate(other.paths)) > _SAME
