"""The forward recursion over the row at which the current segment began.

Each such row is a particle. With no limit on their number the recursion is exact. With a limit it
is exact inference over fewer segmentations: those in which no segment outlives its particle.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from seamline.exact.counts import Counts, add_segment, count_probs, no_segments, widened
from seamline.exact.lengths import Lengths, Table
from seamline.exact.model import Bounds, Evidence, FittedModel, Rows
from seamline.exact.recursion import BLOCK_ENTRIES, TIE, sum_and_maximise
from seamline.jit import kernel

Weights = Float[np.ndarray, " particle"]
_ALIVE = np.iinfo(np.int64).max
# Enough to find the best path, which is all that setting priors needs.
_SEARCH_PARTICLES = 64


class Filter:
    def __init__(self, model: FittedModel, lengths: Lengths, particles: int | None) -> None:
        self.model, self.lengths, self.particles = model, lengths, particles
        self.rows = 0
        # For each row r: log P(rows before r, a change at r); the same along the best path only;
        # that path's previous change; and the last row at which a segment from r may end.
        self._mass, self._score = np.zeros(1), np.zeros(1)
        self._previous, self._reach = np.zeros(1, dtype=np.int64), np.full(1, _ALIVE)
        # For each particle. The last one is always the next row, and has no evidence yet.
        self._starts = np.zeros(1, dtype=np.int64)
        self._stats = np.zeros((1, model.size))
        self._counts = no_segments(1)
        self._evidence = np.empty(0)

    def feed(self, rows: Rows) -> Filter:
        """Take in more rows. The outcome does not depend on how they are split between calls."""
        self._reserve(self.rows + len(rows) + 1)
        while len(rows):
            if self.particles is not None and len(self._starts) > self.particles:
                self._prune(self.particles // 2)
            added = max(1, BLOCK_ENTRIES // (len(self._starts) + 256))
            if self.particles is not None:
                added = min(added, self.particles + 1 - len(self._starts))
            self._advance(rows[:added])
            rows = rows[added:]
        return self

    @property
    def starts(self) -> Bounds:
        return self._starts[:-1]

    @property
    def masses(self) -> Float[np.ndarray, " time"]:
        return self._mass[: self.rows]

    @property
    def reach(self) -> Int[np.ndarray, " time"]:
        return np.minimum(self._reach[: self.rows], self.rows)

    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self._joint(self._mass)))

    def start_probs(self) -> Weights:
        """P(the current segment began at each of `starts` | the rows so far)."""
        return np.exp(self._joint(self._mass) - self.log_evidence())

    def count_probs(self) -> Float[np.ndarray, " count"]:
        return count_probs(self._counts, self.start_probs())

    def best_path(self) -> list[int]:
        scores = self._joint(self._score)
        row, path = self.starts[scores >= scores.max() - TIE][-1], []
        while row:
            path.append(int(row))
            row = self._previous[row]
        return path[::-1]

    def _joint(self, before: Float[np.ndarray, " time"]) -> Weights:
        at_least = self.lengths.up_to(self.rows)[1]
        return before[self.starts] + self._evidence + at_least[self.rows - self.starts]

    def _reserve(self, size: int) -> None:
        if size > len(self._mass):
            extra = 0, max(size - len(self._mass), len(self._mass))
            self._mass, self._score = np.pad(self._mass, extra), np.pad(self._score, extra)
            self._previous = np.pad(self._previous, extra)
            self._reach = np.pad(self._reach, extra, constant_values=_ALIVE)

    def _advance(self, rows: Rows) -> None:
        added, now = len(rows), self.rows
        fresh = now + 1 + np.arange(added)
        starts = np.concatenate([self._starts, fresh])
        stats = np.concatenate([self._stats, np.zeros((added, self._stats.shape[1]))])
        counts = Counts(
            *(
                np.concatenate([old, np.zeros((added, old.shape[1]), old.dtype)])
                for old in self._counts
            )
        )
        first = np.maximum(starts[:-1] - now, 0)
        evidence = self.model.grow(stats[:-1], first, np.full_like(first, added), rows)
        ends = np.cumsum(added - first)
        exactly = self.lengths.up_to(now + added)[0]
        mass, score, previous = self._mass[starts], self._score[starts], self._previous[starts]
        while not _forward(
            evidence, ends - added, starts, added, exactly, mass, score, previous, *counts
        ):
            counts = widened(counts)
        self._mass[fresh], self._score[fresh] = mass[-added:], score[-added:]
        self._previous[fresh] = previous[-added:]
        self._starts, self._stats, self._counts = starts, stats, counts
        self._evidence, self.rows = evidence[ends - 1], now + added

    def _prune(self, keep: int) -> None:
        """Keep the likeliest particles, giving up to half the places to the best of each age.

        By weight alone, the rows around one vague change would hold every place for ever, and a
        faint new change would be dropped before the rows that prove it came in.
        """
        ranked = np.argsort(-np.round(self._joint(self._mass), 6), kind="stable")
        age_band = (2 * np.log2(self.rows - self._starts[ranked])).astype(np.int64)
        leading = np.zeros(len(ranked), dtype=bool)
        leading[np.sort(np.unique(age_band, return_index=True)[1])[: keep // 2]] = True
        ranked = ranked[np.argsort(~leading, kind="stable")]
        self._reach[self._starts[ranked[keep:]]] = self.rows
        kept = np.append(np.sort(ranked[:keep]), len(ranked))
        self._starts, self._stats = self._starts[kept], self._stats[kept]
        self._counts = Counts(self._counts.bands[kept], self._counts.limits[kept])
        self._evidence = self._evidence[kept[:-1]]


def quick_changepoints(model: FittedModel, rows: Rows, lengths: Lengths) -> list[int]:
    """The most probable changepoints by a small filter, for models that refine their priors."""
    return Filter(model, lengths, _SEARCH_PARTICLES).feed(rows).best_path()


@kernel
def _forward(
    evidence: Evidence,
    origins: Bounds,
    starts: Bounds,
    added: int,
    exactly: Table,
    mass: Weights,
    score: Weights,
    previous: Bounds,
    bands: Float[np.ndarray, "particle width"],
    limits: Int[np.ndarray, "particle 2"],
) -> bool:
    """Fill in the last `added` particles; False if the count bands are too narrow.

    evidence[origins[k] + row] belongs to particle k's segment up to the block's row `row`.
    """
    scratch = np.empty(len(starts))
    for row in range(added):
        new = len(starts) - added + row
        terms = scratch[:new]
        for k in range(new):
            terms[k] = evidence[origins[k] + row] + exactly[starts[new] - starts[k]]
        mass[new], total, score[new], choice = sum_and_maximise(terms, mass, score)
        previous[new] = starts[choice]
        if not add_segment(bands, limits, new, np.int64(0), terms, total):
            return False
    return True
