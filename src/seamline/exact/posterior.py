"""The backward recursion, and the chain from each changepoint to the next that it defines."""

import heapq
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from seamline.exact.counts import add_segment, no_segments, widened
from seamline.exact.filter import Filter
from seamline.exact.lengths import Lengths, Table
from seamline.exact.model import Bounds, Evidence, FittedModel, Rows
from seamline.exact.recursion import BLOCK_ENTRIES, sum_and_maximise
from seamline.jit import kernel

PerRow = Float[np.ndarray, " time"]


@dataclass
class Chain:
    """The posterior over segmentations. Evidence is computed again when needed, not stored."""

    model: FittedModel
    lengths: Lengths
    rows: Rows
    #: The last row at which a segment from each row may end.
    reach: Int[np.ndarray, " time"]
    #: log P(rows from r on | a segment starts at r), with a final 0.
    ahead: PerRow

    def next_probs(self, start: int) -> Float[np.ndarray, " length"]:
        """P(a segment that starts here has 1, 2, ... rows | the data)."""
        reach = self.reach[start]
        exactly, at_least = self.lengths.up_to(len(self.rows))
        log_probs = exactly[1 : reach - start + 1].copy()
        if reach == len(self.rows):
            log_probs[-1] = at_least[reach - start]
        log_probs += self.model.scan(self.rows[start:reach])[0] + self.ahead[start + 1 : reach + 1]
        probs = np.exp(log_probs - log_probs.max())
        return probs / probs.sum()

    def change_probs(self) -> PerRow:
        visits = np.zeros(len(self.rows) + 1)
        visits[0] = 1
        for start, reach in enumerate(self.reach):
            if visits[start] > 1e-16:
                visits[start + 1 : reach + 1] += visits[start] * self.next_probs(start)
        return _as_changes(visits[:-1])

    def regime_probs(
        self, change_probs: PerRow, regimes: Int[np.ndarray, " time"]
    ) -> Float[np.ndarray, "time regime"]:
        """P(the middle of a row's segment lies in each of `regimes`)."""
        jumps = np.zeros((len(regimes) + 1, regimes[-1] + 1))
        for start in (0, *np.flatnonzero(change_probs > 1e-10)):
            probs = self.next_probs(start) * (change_probs[start] if start else 1.0)
            ends = start + 1 + np.arange(len(probs))
            owners = regimes[(start + ends - 1) // 2]
            jumps[start] += np.bincount(owners, probs, jumps.shape[1])
            jumps[ends, owners] -= probs
        probs = np.cumsum(jumps[:-1], axis=0, out=jumps[:-1])
        np.maximum(probs, 0, out=probs)
        probs /= probs.sum(axis=1, keepdims=True)
        return probs

    def strengths(self, changepoints: list[int]) -> Float[np.ndarray, " change"]:
        """The log evidence that each change adds to that of one segment across it."""
        edges = [0, *changepoints, len(self.rows)]
        scans = [
            self.model.scan(self.rows[first : edges[min(at + 2, len(edges) - 1)]])[0][
                [last - first - 1, -1]
            ]
            for at, (first, last) in enumerate(pairwise(edges))
        ]
        alone, joined = np.array(scans).T
        return alone[:-1] + alone[1:] - joined[:-1]

    def sample(self, count: int, rng: np.random.Generator) -> list[list[int]]:
        """Simulate forwards. Draws that stand at the same row move on together."""
        paths: list[list[int]] = [[] for _ in range(count)]
        waiting = [(0, draw) for draw in range(count)]
        while waiting:
            start, draws = waiting[0][0], []
            while waiting and waiting[0][0] == start:
                draws.append(heapq.heappop(waiting)[1])
            probs = self.next_probs(start)
            ends = start + 1 + rng.choice(len(probs), len(draws), p=probs)
            for draw, end in zip(draws, ends.tolist(), strict=True):
                if end < len(self.rows):
                    paths[draw].append(end)
                    heapq.heappush(waiting, (end, draw))
        return paths


@dataclass
class Posterior:
    chain: Chain
    changepoints: list[int]
    change_probs: PerRow
    count_probs: Float[np.ndarray, " count"]


def offline(model: FittedModel, lengths: Lengths, rows: Rows) -> Posterior:
    chain = Chain(model, lengths, rows, np.full(len(rows), len(rows)), np.zeros(len(rows) + 1))
    following, count_probs = _recurse(chain, counting=True)
    path = [0]
    while following[path[-1]] < len(rows):
        path.append(int(following[path[-1]]))
    return Posterior(chain, path[1:], chain.change_probs(), count_probs)


def smooth(forward: Filter, rows: Rows) -> Posterior:
    """Hindsight for a filter that has been fed `rows`, over the segments that it kept."""
    chain = Chain(forward.model, forward.lengths, rows, forward.reach, np.zeros(len(rows) + 1))
    _recurse(chain, counting=False)
    visits = np.exp(forward.masses + chain.ahead[:-1] - chain.ahead[0])
    return Posterior(chain, forward.best_path(), _as_changes(visits), forward.count_probs())


def _as_changes(visits: PerRow) -> PerRow:
    visits[0] = 0
    return np.minimum(visits, 1)


def _recurse(
    chain: Chain, counting: bool
) -> tuple[Int[np.ndarray, " time"], Float[np.ndarray, " count"]]:
    """Fill in `chain.ahead`. Returns each row's best next changepoint, and P(k segments)."""
    total = len(chain.rows)
    score, following = np.zeros(total + 1), np.zeros(total, dtype=np.int64)
    counts = no_segments(total + 1 if counting else 1)
    tables = chain.lengths.up_to(total)
    before = np.append(0, np.cumsum(chain.reach - np.arange(total)))
    stop = total
    while stop:
        start = min(stop - 1, int(np.searchsorted(before, before[stop] - BLOCK_ENTRIES)))
        reach = chain.reach[start:stop]
        stats = np.zeros((stop - start, chain.model.size))
        evidence = chain.model.grow(
            stats, np.arange(stop - start), reach - start, chain.rows[start : reach.max()]
        )
        while not _backward(
            evidence, start, reach, *tables, chain.ahead, score, following, counting, *counts
        ):
            counts = widened(counts)
        stop = start
    low, high = counts.limits[0]
    probs = np.append(np.zeros(low), counts.bands[0, : high - low])
    return following, probs / probs.sum()


@kernel
def _backward(
    evidence: Evidence,
    first: int,
    reach: Bounds,
    exactly: Table,
    at_least: Table,
    ahead: PerRow,
    score: PerRow,
    following: Int[np.ndarray, " time"],
    counting: bool,
    bands: Float[np.ndarray, "time width"],
    limits: Int[np.ndarray, "time 2"],
) -> bool:
    """Fill in a block of rows from its last to `first`; False if the count bands are too narrow."""
    scratch, at = np.empty(len(evidence)), len(evidence)
    for start in range(first + len(reach) - 1, first - 1, -1):
        longest = reach[start - first] - start
        terms, at = scratch[:longest], at - longest
        for k in range(longest):
            prior = at_least[k + 1] if start + k + 1 == len(following) else exactly[k + 1]
            terms[k] = evidence[at + k] + prior
        ahead[start], total, score[start], choice = sum_and_maximise(
            terms, ahead[start + 1 :], score[start + 1 :]
        )
        following[start] = start + 1 + choice
        if counting and not add_segment(bands, limits, start, start + 1, terms, total):
            return False
    return True
