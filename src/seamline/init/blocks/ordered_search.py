"""Searches in which every run goes through the regimes in one order."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from seamline.evidence.partitions import Partitions
from seamline.init.blocks.drift import (
    Variogram,
    faintness,
    jumps,
    raggedness,
    random_effects_loss,
    unevenness,
)
from seamline.init.blocks.grid import USUAL_BLOCKS, BlockLabels, members_of
from seamline.init.blocks.search import REGIME_COST, TRANSIENT_BLOCKS, Proposal, Search
from seamline.init.initialiser import Problem

# The grid: the fewest blocks of a run, the rows of a block, and the budget over all runs.
_FEWEST_BLOCKS = 30
_BLOCK_ROWS, _BUDGET = 50, 1200
# The budget also falls with the root of the channels, which the evidence pays for.
_CHANNEL_BUDGET = 1000
# Halving regimes gives a guess for each, so it stops paying at large counts.
_MOST_HALVED = 12
# More segments a run than this, of fewer rows than this, are the texture of one regime.
_TEXTURE_SEGMENTS, _TEXTURE_ROWS = 10, 30
# Runs that differ more than this within a regime would be sorted by it, not segmented.
_MOST_DISPERSION = 2


class OrderedSearch(Search):
    """For many runs: guesses are refined."""

    helper_lags = 0

    @staticmethod
    def blocks_a_run(problem: Problem) -> int:
        runs, rows = len(problem.runs), int(np.median([len(run) for run in problem.runs]))
        blocks = min(
            max(USUAL_BLOCKS, rows // _BLOCK_ROWS),
            max(USUAL_BLOCKS, int(_CHANNEL_BUDGET / (problem.channels * runs) ** 0.5)),
            max(_FEWEST_BLOCKS, _BUDGET // runs),
        )
        return max(blocks, (TRANSIENT_BLOCKS + 1) * (problem.count or 1))

    @staticmethod
    def fewest_segments(problem: Problem) -> int:
        return problem.count or 1

    @property
    def most(self) -> int:
        blocks = min(len(edges) - 1 for edges in self.grid.edges)
        return max(1, min(blocks // 2, self.problem.fewest_rows // self.shortest))

    def objection(self, labels: BlockLabels) -> str | None:
        runs = len(self.grid.spans)
        lengths = np.bincount(self.grid.segments(labels), self.grid.sizes)
        if len(lengths) > _TEXTURE_SEGMENTS * runs and np.median(lengths) < _TEXTURE_ROWS:
            return "it finds many brief segments, which are more likely one regime's texture"
        if runs > 1 and self.regression.dispersion > _MOST_DISPERSION:
            return "the runs differ more within a regime than it allows for"
        return None

    def _min_length(self, usual: int) -> int:
        return min(usual, self.shortest)

    @cached_property
    def _partitions(self) -> list[Partitions]:
        return [
            self._partitions_of(at, 0, len(each) - 1) for at, each in enumerate(self.grid.edges)
        ]

    def _guesses(self, count: int) -> list[BlockLabels]:
        """An even split, each run's own best cut, and one regime fewer with each halved in turn."""
        blocks = [span.stop - span.start for span in self.grid.spans]
        guesses = [
            np.concatenate([np.arange(each) * count // each for each in blocks]),
            np.concatenate([cuts.labels(count) for cuts in self._partitions]),
        ]
        # Halving a regime of the best answer with one fewer finds regimes that are brief.
        fewer = self.propose(count - 1).labels if 2 < count <= _MOST_HALVED else None
        if fewer is not None:
            segments = self.grid.segments(fewer)
            firsts, sizes = np.unique(segments, return_index=True, return_counts=True)[1:]
            late = np.arange(len(fewer)) - firsts[segments] >= sizes[segments] / 2
            guesses += [fewer + (fewer > at) + (late & (fewer == at)) for at in range(count - 1)]
        return guesses


@dataclass
class SingleRunSearch(OrderedSearch):
    """One run is solved by dynamic programming."""

    is_exact = True
    _cuts: dict[int, BlockLabels] = field(default_factory=dict, init=False)

    def _propose(self, count: int) -> Proposal:
        """The best cut into `count` segments, not counting those that are only transients."""
        cuts, price = self._partitions[0], self._change_cost + REGIME_COST
        # Failing that, a count that the user asked for takes the transients as its segments.
        gain = cuts.gain(count) - price if count == self.problem.count else -math.inf
        best = fallback = Proposal(count, cuts.labels(count), gain, (count - 1) * price)
        for pieces in range(count, 4 * count):
            if not np.isfinite(cuts.gain(pieces)):
                break
            if pieces not in self._cuts:
                self._cuts[pieces] = self._without_transients(cuts.labels(pieces))
            labels = self._cuts[pieces]
            if labels[-1] >= count:
                break
            found = Proposal(count, labels, cuts.gain(pieces), (pieces + count - 2) * price / 2)
            if labels[-1] == count - 1 and (best is fallback or found.score > best.score):
                best = found
        return best

    def _chosen(self, sensitivity: float) -> tuple[Proposal, dict[int, float]]:
        """Votes tell any two stretches of a drift apart, so their best cut only gives pieces.

        The regimes are the coarser cut that scores best once drift is allowed for. A regression
        has its dispersion for that.
        """
        finest, scores = super()._chosen(sensitivity)
        if self.votes is None or finest.count == 1:
            return finest, scores
        variogram = Variogram.of(pairs := self.votes.between_blocks())
        loss = partial(random_effects_loss, pieces=finest.count, sensitivity=sensitivity)
        found = [
            replace(
                each,
                gain=loss(finest.gain) - loss(finest.gain - each.gain),
                cost=each.cost + unevenness(np.bincount(each.labels, self.grid.sizes)),
            )
            for each in self._at_jumps(variogram, finest.count, sensitivity)
        ]
        found.sort(key=partial(self._score, sensitivity=sensitivity))
        if found[-1].count > 1:
            found = self._charged(found, self._raggedness, sensitivity)
            leader = found[-1]
            faint = partial(faintness, pairs=pairs, spare=finest.count - leader.count)

            def charge(labels: BlockLabels) -> float:
                """It only ever takes changes away, since a burst has a strong contrast too."""
                return faint(labels if labels[-1] < leader.count else leader.labels)

            found = self._charged(found, charge, sensitivity)
        return found[-1], {each.count: each.score for each in found}

    def _raggedness(self, labels: BlockLabels) -> float:
        table = self._table(0, 0, len(self.grid.sizes))
        return raggedness(_edges_of(labels), np.bincount(labels, self.grid.sizes), table)

    def _charged(
        self, found: list[Proposal], charge: Callable[[BlockLabels], float], sensitivity: float
    ) -> list[Proposal]:
        """Ranked again, the best last. It keeps the lead over one regime that the best had."""

        def charged(each: Proposal) -> Proposal:
            return replace(each, gain=each.gain - charge(each.labels) / sensitivity)

        score = partial(self._score, sensitivity=sensitivity)
        several = sorted((charged(each) for each in found if each.count > 1), key=score)
        lost = score(found[-1]) - score(several[-1])
        return [self.propose(1), *(replace(each, gain=each.gain + lost) for each in several)]

    def _at_jumps(self, variogram: Variogram, most: int, sensitivity: float) -> Iterator[Proposal]:
        """The best cut into each number up to `most`, less the changes that only cut a drift."""
        table = self._table(0, 0, len(self.grid.sizes))
        price = self._price(self._cost(1, 2), 2, sensitivity)
        for proposal in map(self.propose, range(1, most + 1)):
            blocks = np.diff(jumps(_edges_of(proposal.labels), table, variogram, price))
            if len(blocks) < proposal.count:
                yield self._scored(np.repeat(np.arange(len(blocks)), blocks), len(blocks))
            else:
                yield proposal

    def _without_transients(self, labels: BlockLabels) -> BlockLabels:
        """Share out each brief segment between its neighbours, if they differ from each other.

        In a smooth signal they need not: one leap, too sudden to predict, is one change.
        """
        transients = np.flatnonzero(self._brief(labels)[1:-1]) + 1
        if len(transients) and not self.regression.is_smooth:
            before, after = members_of(labels)[np.stack([transients - 1, transients + 1])]
            apart = self._evidence(before) + self._evidence(after)
            transients = transients[apart - self._evidence(before + after) > self._change_cost]
        for transient in transients[::-1]:
            blocks = np.flatnonzero(labels == transient)
            labels[blocks[: len(blocks) // 2]] -= 1
            labels[blocks[-1] + 1 :] -= 1
        return labels


def _edges_of(labels: BlockLabels) -> list[int]:
    return np.flatnonzero(np.diff(labels, prepend=-1, append=-1)).tolist()
