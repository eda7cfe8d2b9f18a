"""The search in which regimes come in any order: cut finely, then merge."""

import math
from functools import cached_property, partial

import numpy as np

from seamline.evidence.partitions import Partitions
from seamline.init.blocks.grid import USUAL_BLOCKS, BlockLabels, members_of
from seamline.init.blocks.search import BLOCKS_AT_ONCE, REGIME_COST, Proposal, Search
from seamline.init.counts import EXACT_PATIENCE, best_of
from seamline.init.initialiser import Problem

# The grid: the rows of a block, and the budget of blocks over all runs.
_BLOCK_ROWS, _BUDGET = 20, 2000
# The pieces of a stretch, those kept for merging, and the most regimes to choose.
_MOST_PIECES, _MOST_MERGED, MOST_REGIMES = 80, 120, 40
# The halves of a regime that drifts look unlike, and in a single run no other run shows that they
# belong together. A further recurring one must add this share of what the others do on average.
_DRIFT = 0.25


class RecurringSearch(Search):
    # When a regime returns its levels are seldom quite the same, which one lag forgives.
    helper_lags = 1

    @staticmethod
    def blocks_a_run(problem: Problem) -> int:
        rows = int(np.median([len(run) for run in problem.runs]))
        blocks = max(USUAL_BLOCKS, rows // _BLOCK_ROWS)
        return min(blocks, _BUDGET // len(problem.runs))

    @staticmethod
    def fewest_segments(problem: Problem) -> int:
        return 1

    @property
    def most(self) -> int:
        return min(len(self._merges), MOST_REGIMES)

    def _chosen(self, sensitivity: float) -> tuple[Proposal, dict[int, float]]:
        drift = _DRIFT if self.votes and len(self.problem.runs) == 1 else 0.0

        def score(count: int, sensitivity: float = sensitivity) -> float:
            plain = self._score(self.propose(count), sensitivity)
            return plain / max(count - 1, 1) ** (drift / sensitivity) if plain > 0 else plain

        best = self.propose(best_of(score, self.most))
        return best, {count: score(count, 1.0) for count in self.proposals}

    def _cost(self, changes: int, count: int) -> float:
        """Also the choice of each run's first regime, and of the next at each change."""
        cost = changes * (self._change_cost + math.log(count - 1)) + (count - 1) * REGIME_COST
        return cost + len(self.grid.spans) * math.log(count)

    @cached_property
    def _partitions(self) -> list[Partitions]:
        """One for each run, or for each stretch of a long one."""
        return [
            self._partitions_of(run, stretch[0], stretch[-1] + 1)
            for run, blocks in enumerate(len(edges) - 1 for edges in self.grid.edges)
            for stretch in np.array_split(np.arange(blocks), -(-blocks // BLOCKS_AT_ONCE))
        ]

    def _guesses(self, count: int) -> list[BlockLabels]:
        blocks = len(self.grid.sizes)
        if count > len(self._merges):
            return [np.arange(blocks) * count // blocks]
        return [self._merges[-count]]

    def _fine_score(self, cuts: Partitions, count: int) -> float:
        return cuts.gain(count) - count * self._change_cost / 2

    @cached_property
    def _merges(self) -> list[BlockLabels]:
        """Cut finely, then keep joining the two most alike sets. -1 marks blocks left out."""
        pieces, first = [], 0
        fewest = -(-2 * (self.problem.count or 1) // len(self._partitions))
        for cuts in self._partitions:
            count = best_of(partial(self._fine_score, cuts), _MOST_PIECES, EXACT_PATIENCE)
            count = max(count, *(k for k in range(1, fewest + 1) if np.isfinite(cuts.gain(k))))
            pieces.append(cuts.labels(count) + first)
            first += count
        members = members_of(np.concatenate(pieces))
        members = members[np.argsort(-members.sum(1), kind="stable")[:_MOST_MERGED]]
        sources = [source.merged(members) for source in self._sources]

        def evidence(sets: np.ndarray) -> np.ndarray:
            return np.sum([source.evidence(sets) for source in sources], axis=0)

        sets = np.eye(len(members))
        alone, benefit = evidence(sets), np.full(sets.shape, -np.inf)
        for index in range(1, len(sets)):
            benefit[index, :index] = (
                evidence(sets[:index] + sets[index]) - alone[:index] - alone[index]
            )
        merges = []
        while True:
            living = np.flatnonzero(sets.any(1))
            blocks = sets[living] @ members
            merges.append(np.where(blocks.any(0), blocks.argmax(0), -1))
            if len(living) == 1:
                return merges
            kept, gone = np.unravel_index(benefit.argmax(), benefit.shape)
            sets[kept], sets[gone] = sets[kept] + sets[gone], 0
            alone[kept] += alone[gone] + benefit[kept, gone]
            benefit[[kept, gone]] = benefit[:, [kept, gone]] = -np.inf
            others = living[(living != kept) & (living != gone)]
            benefit[kept, others] = (
                evidence(sets[others] + sets[kept]) - alone[others] - alone[kept]
            )
