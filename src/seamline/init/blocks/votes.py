"""Evidence for regimes from shapes: where else in the data does each window's codeword occur?

A window's lift in a set of blocks is the share of its look-alikes that lie there, over the share of
all windows that do. Windows near it overlap it, so they have no vote: the lift is held out, and
its logarithm sums to zero or less over a series that does not change.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array

from seamline.init.blocks.grid import Grid
from seamline.init.blocks.vocabulary import Vocabulary
from seamline.jit import kernel
from seamline.model.shapes.parts import BACKGROUND_WEIGHT

# The most windows that are asked for a vote.
_ASKED = 8000
# Added to both sides of a lift, which keeps it between 0.01 and 100.
_PRIOR_SHARE = 0.01
# Nats for the votes of a run, over the root of their number, as which chance gains grow.
_VOTE_SCALE = 3.2
# Windows within half a width of each other do not vote, up to one part in so many of all rows.
_NEAR_PARTS = 40


@dataclass(frozen=True)
class Votes:
    """What each of a sample of windows says. The three tables are sparse, (window, block)."""

    alike: csr_array  # each block's share of the window's look-alikes
    overlapping: csr_array  # how many of each block's windows are too near it to vote
    home: csr_array  # 1 at its own block
    population: Float[np.ndarray, " block"]
    voters: Float[np.ndarray, "window 1"]
    #: Nats of evidence for one unit of log lift in a sampled window.
    weight: float

    @staticmethod
    def of(vocabulary: Vocabulary, grid: Grid) -> "Votes":
        rows, blocks = vocabulary.rows, len(grid.sizes)
        block = np.searchsorted(np.cumsum(grid.sizes), rows, side="right")
        near = min(max(vocabulary.windows.widths) // 2, int(grid.sizes.sum()) // _NEAR_PARTS)
        # Evenly spaced windows could keep time with a cycle; the golden ratio has no period.
        share = min(1.0, max(_ASKED, 2 * blocks) / max(1, len(rows)))
        asked = np.flatnonzero(np.arange(len(rows)) * 0.6180339887 % 1 < share)
        alike = np.zeros((len(asked), blocks), dtype=np.float32)
        for codewords in (view for book in vocabulary.codebooks for view in book.codewords):
            order = np.argsort(codewords, kind="stable")
            firsts = np.searchsorted(codewords[order], np.arange(codewords.max() + 2))
            _vote(codewords, order, firsts, rows, block, asked, near, alike)
        asked, alike = asked[alike.any(1)], alike[alike.any(1)]
        bounds = np.searchsorted(block, np.arange(blocks + 1)).astype(np.float32)
        first = np.searchsorted(rows, rows[asked] - near).astype(np.float32)[:, None]
        last = np.searchsorted(rows, rows[asked] + near, side="right").astype(np.float32)[:, None]
        return Votes(
            csr_array(alike / alike.sum(1, keepdims=True)),
            csr_array(np.diff(bounds.clip(first, last))),
            eye_array(blocks, dtype=np.float32, format="csr")[block[asked]],
            np.diff(bounds),
            len(rows) - (last - first),
            vote_weight(vocabulary, len(grid.spans)) / share,
        )

    def segment_table(self, span: slice) -> Float[np.ndarray, "edge edge"]:
        """The evidence of the segment between any two edges of a stretch, on its own votes."""
        inside, block = self.home[:, span].nonzero()
        voters = self.population[span] - self.overlapping[inside][:, span].toarray()
        alike = self.alike[inside][:, span].toarray()
        alike, voters = (
            np.cumsum(np.pad(each, ((0, 0), (1, 0))), axis=1) for each in (alike, voters)
        )
        voters /= np.maximum(voters[:, -1:], 1)
        alike = np.where(alike[:, -1:] > 0, alike / np.maximum(alike[:, -1:], 1e-9), voters)
        table, scratch = np.zeros((alike.shape[1],) * 2), np.ones((alike.shape[1],) * 2)
        _segments(_with_background(alike, voters), voters, block, _PRIOR_SHARE, scratch, table)
        return self.weight * table

    def evidence(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, " set"]:
        """The evidence of each set of blocks as one regime."""
        return (self.log_lik(members) * members.T).sum(0)

    def log_lik(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, "block set"]:
        """The weighted log lift of each block's windows in each set."""
        sets = members.T.astype(np.float32)
        voters = (self.population @ sets - self.overlapping @ sets) / self.voters
        alike = _with_background(self.alike @ sets, voters)
        log_lift = np.log((alike + _PRIOR_SHARE) / (voters + _PRIOR_SHARE))
        return self.weight * (self.home.T @ log_lift)

    def between_blocks(self) -> Float[np.ndarray, "2 block block"]:
        """The votes of each block's windows for each block, and those that chance would give."""
        windows = self.home.sum(0)[:, None]
        voters = windows * self.population - (self.home.T @ self.overlapping).toarray()
        chance = windows * voters / np.maximum(voters.sum(1, keepdims=True), 1)
        return np.stack([(self.home.T @ self.alike).toarray(), chance])

    def merged(self, members: Float[np.ndarray, "set block"]) -> "Votes":
        """The same, with each set of blocks as one block."""
        sets = csr_array(members.T.astype(np.float32))
        return replace(
            self,
            alike=self.alike @ sets,
            overlapping=self.overlapping @ sets,
            home=self.home @ sets,
            population=self.population @ sets,
        )


def vote_weight(vocabulary: Vocabulary, runs: int) -> float:
    """Nats of evidence for one unit of log lift, when every window is counted."""
    return _VOTE_SCALE / math.sqrt(max(1, len(vocabulary.rows) / runs))


def _with_background(alike: np.ndarray, voters: np.ndarray) -> np.ndarray:
    return (1 - BACKGROUND_WEIGHT) * alike + BACKGROUND_WEIGHT * voters


@kernel(allocates=False)
def _vote(
    codewords: Int[np.ndarray, " all"],
    by_codeword: Int[np.ndarray, " all"],
    firsts: Int[np.ndarray, " codeword"],
    rows: Int[np.ndarray, " all"],
    block: Int[np.ndarray, " all"],
    asked: Int[np.ndarray, " window"],
    near: int,
    alike: Float[np.ndarray, "window block"],
) -> None:
    """Share one vote for each asked window among the far windows that have its codeword."""
    for index in range(len(asked)):
        window = asked[index]
        same = by_codeword[firsts[codewords[window]] : firsts[codewords[window] + 1]]
        far = 0
        for other in same:
            far += abs(rows[other] - rows[window]) > near
        for other in same:
            if abs(rows[other] - rows[window]) > near:
                alike[index, block[other]] += 1 / far


@kernel(allocates=False)
def _segments(
    alike: Float[np.ndarray, "window edge"],
    voters: Float[np.ndarray, "window edge"],
    block: Int[np.ndarray, " window"],
    prior_share: float,
    product: Float[np.ndarray, "edge edge"],
    table: Float[np.ndarray, "edge edge"],
) -> None:
    """Add each segment's log lifts to `table`, from shares that are cumulative over blocks.

    `product` is scratch space, and comes in as ones.
    """
    edges, prior = alike.shape[1], np.float32(prior_share)
    for window in range(len(block)):
        after = block[window] + 1
        alike_after, voters_after = alike[window, after:], voters[window, after:]
        for first in range(after):
            lifts = product[first, after:]
            alike_before, voters_before = (
                alike[window, first] - prior,
                voters[window, first] - prior,
            )
            for last in range(len(lifts)):
                lifts[last] *= (alike_after[last] - alike_before) / (
                    voters_after[last] - voters_before
                )
        # A lift lies between 0.01 and 100, so one logarithm can serve 128 of them.
        if window % 128 == 127 or window == len(block) - 1:
            for first in range(edges):
                for last in range(first + 1, edges):
                    table[first, last] += math.log(product[first, last])
                    product[first, last] = 1.0
