"""From the exact engine's segments to regimes, by the evidence of rows that are pooled."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from jaxtyping import Int

from seamline.errors import SeamlineError
from seamline.evidence.partitions import Partitions
from seamline.exact.kinds import summed_evidence
from seamline.exact.model import FittedModel, Rows
from seamline.init.blocks.grid import MOST_BLOCKS, USUAL_BLOCKS
from seamline.init.blocks.recurring_search import MOST_REGIMES
from seamline.init.blocks.search import PARAMETER_PENALTY
from seamline.init.counts import EXACT_PATIENCE, best_of
from seamline.init.initialiser import Paths, Problem, segment_lengths

Members = Int[np.ndarray, " member"]
# The rows that are scored to make the tables of all runs, beyond what their changepoints need.
_TABLE_ROWS = 4_000_000


class TooManySegments(SeamlineError):
    """An ordered model has a regime for each, which costs too much."""


def log_prior(paths: Paths, recurs: bool) -> float:
    """Of the changes, at the rate that suits them best, and of the regimes that they lead to."""
    lengths = segment_lengths(paths)
    changes, regimes = len(lengths) - len(paths), 1 + max(int(path.max()) for path in paths)
    each = math.log(lengths.sum() / max(changes, 1)) + recurs * math.log(max(regimes - 1, 1))
    return -changes * each


@dataclass
class Pool:
    """The rows of all runs one after another, as `model` reads them, and its changepoints."""

    problem: Problem
    model: FittedModel
    rows: Rows
    changepoints: list[int]

    def __post_init__(self) -> None:
        self._ends = np.cumsum([0] + [len(run) for run in self.problem.runs])
        self._edges = np.union1d(self._ends, np.array(self.changepoints, dtype=np.int64))
        self._options: dict[int, Paths] = {}
        self._scores: dict[int, float] = {}
        if self.problem.recurs:
            # Where no other start can step in, every regime that was asked for needs some rows.
            if self.problem.needs_trends and len(self._edges) <= (count := self.problem.count or 1):
                even = np.linspace(0, len(self.rows), count + 1).astype(np.int64)
                self._edges = np.union1d(self._edges, even)
            self._merge()
        elif len(self.changepoints) > MOST_BLOCKS // 2 * len(self.problem.runs):
            raise TooManySegments(
                f"the data change {len(self.changepoints):,} times, too often for regimes in one "
                "order. Set regimes, to let them recur."
            )
        else:
            self._cuts = [self._partitions(*span) for span in pairwise(self._ends)]

    def paths(self, count: int) -> Paths | None:
        """None if the segments are too few for so many regimes."""
        if count not in self._options and not self.problem.recurs:
            if not all(np.isfinite(cuts.gain(count)) for cuts, _ in self._cuts):
                return None
            self._options[count] = [
                np.repeat(cuts.labels(count), np.diff(edges)) for cuts, edges in self._cuts
            ]
        return self._options.get(count)

    def best_count(self, sensitivity: float = 1.0) -> int:
        """The number that scores best, once the price of a change is divided by `sensitivity`."""
        price = math.log(len(self.rows)) + 2 * PARAMETER_PENALTY

        def score(count: int) -> float:
            return self.score(count) + (count - 1) * price * (1 - 1 / sensitivity)

        if self.problem.recurs:
            return max(sorted(self._options), key=score)
        # A change and its return pay only together, so no number below those found is the last.
        found = (len(self._edges) - 1) // len(self._cuts)
        return best_of(score, self.problem.fewest_rows, EXACT_PATIENCE + found)

    def score(self, count: int) -> float:
        """The log posterior odds of so many regimes against one."""
        for each in {1, count} - self._scores.keys():
            self._scores[each] = self._score(each)
        return self._scores[count] - self._scores[1]

    @property
    def count_scores(self) -> dict[int, float]:
        each = {count: self.score(count) for count in sorted(self._scores)}
        return {count: score for count, score in each.items() if math.isfinite(score)}

    def _score(self, count: int) -> float:
        if not self.problem.recurs and len(self._cuts) == 1:
            return float(self._cuts[0][0].gain(count)) - (count - 1) * change_cost(len(self.rows))
        if (paths := self.paths(count)) is None:
            return -math.inf
        return pooled_evidence(self.model, self.rows, paths) + log_prior(paths, self.problem.recurs)

    def _partitions(self, first: int, last: int) -> tuple[Partitions, Int[np.ndarray, " edge"]]:
        """Over the run's changepoints, and an even grid for any more that are asked for."""
        task = self.problem.task
        affordable = _TABLE_ROWS // (len(self.rows) * self.problem.channels)
        blocks = max(2 * (self.problem.count or 1), min(affordable, USUAL_BLOCKS))
        own = self._edges[(self._edges >= first) & (self._edges <= last)]
        edges = np.union1d(own, np.linspace(first, last, blocks + 1).astype(np.int64))
        table = np.full((len(edges), len(edges)), -np.inf)
        for at, start in enumerate(edges[:-1]):
            table[at, at + 1 :] = self.model.scan(self.rows[start:last])[0][
                edges[at + 1 :] - start - 1
            ]
        return Partitions(table, edges, task.min_length or 1), edges

    def _merge(self) -> None:
        """Join the two regimes that lose least by it, again and again, down to one."""
        regimes = dict(enumerate(self._first_regimes()))
        alone = {key: self._evidence(members) for key, members in regimes.items()}
        joined: dict[tuple[int, int], float] = {}
        while True:
            path = np.empty(len(self.rows), dtype=np.int64)
            for label, members in enumerate(sorted(regimes.values(), key=min)):
                path[members] = label
            self._options[len(regimes)] = np.split(path, self._ends[1:-1])
            if len(regimes) == 1:
                return
            pairs = list(combinations(regimes, 2))
            for one, other in set(pairs) - joined.keys():
                joined[one, other] = self._evidence(np.union1d(regimes[one], regimes[other]))
            one, other = max(pairs, key=lambda pair: joined[pair] - alone[pair[0]] - alone[pair[1]])
            regimes[len(alone)] = np.union1d(regimes.pop(one), regimes.pop(other))
            alone[len(alone)] = joined[one, other]

    def _first_regimes(self) -> list[Members]:
        """A regime for each segment, until there are many. Then each joins one that it suits."""
        regimes: list[list[Members]] = []
        stats, so_far = np.empty((0, self.model.size)), np.empty(0)
        most = max(MOST_REGIMES, 2 * (self.problem.count or 1))
        for first, last in pairwise(self._edges):
            grown, rows = np.vstack([stats, np.zeros(self.model.size)]), last - first
            bounds = np.full(len(grown), first), np.full(len(grown), last)
            evidence = self.model.grow(grown, *bounds, self.rows)[rows - 1 :: rows]
            gains = evidence - np.append(so_far, 0)
            at = int(gains[: 2 * most].argmax()) if len(self._edges) > most else len(regimes)
            if at == len(regimes) or len(regimes) < (self.problem.count or 0):
                at, stats, so_far = (
                    len(regimes),
                    np.vstack([stats, grown[-1]]),
                    np.append(so_far, 0),
                )
                regimes.append([])
            stats[at], so_far[at] = grown[at], evidence[at]
            regimes[at].append(np.arange(first, last))
        return [np.concatenate(each) for each in regimes]

    def _evidence(self, members: Members) -> float:
        return float(self.model.scan(self.rows[members])[0][-1])


def change_cost(rows: int) -> float:
    """The exact engine's: one change in the series, and at most one in a hundred rows."""
    return math.log(max(rows, 100) - 1)


def pooled_evidence(model: FittedModel, rows: Rows, paths: Paths) -> float:
    path = np.concatenate(paths)
    order = np.argsort(path, kind="stable")
    return summed_evidence(model, rows[order], (np.flatnonzero(np.diff(path[order])) + 1).tolist())
