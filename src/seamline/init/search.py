"""The best labelling of the cells for each number of regimes, under one body of evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float

from seamline.chain import FreePrior, OrderedPrior
from seamline.evidence.partitions import Partitions
from seamline.init.grid import Grid, Labels, members_of
from seamline.init.regression import Regression
from seamline.init.votes import Votes
from seamline.training.plan import Task

_CHARGE_FOR_A_REGIME = 1.7
_CELLS_AT_ONCE = 250
_MOST_MERGED = 120


@dataclass(frozen=True)
class Proposal:
    labels: Labels
    gain: float  # log evidence over one regime throughout
    cost: float  # minus the log prior of so many changes

    @property
    def score(self) -> float:
        return self.gain - self.cost


@dataclass
class Search:
    """Proposals are made on demand and kept. `tables` holds what does not depend on tempering."""

    task: Task
    grid: Grid
    shortest: int
    regression: Regression
    votes: Votes | None = None
    tables: dict[object, Float[np.ndarray, "edge edge"]] = field(default_factory=dict)
    proposals: dict[int, Proposal] = field(default_factory=dict, init=False)
    _cuts: dict[int, Labels] = field(default_factory=dict, init=False)

    def propose(self, count: int) -> Proposal:
        if count not in self.proposals:
            self.proposals[count] = self._propose(count)
        return self.proposals[count]

    def best_count(self, sensitivity: float = 1.0) -> int:
        """The number that scores best, once the price of a change is divided by `sensitivity`."""
        # A regime's parameters are paid for inside its evidence, and are part of that price.
        rent = self.regression.weight * self.regression.parameters * 2

        def score(count: int) -> float:
            proposal = self.propose(count)
            return proposal.score + (proposal.cost + rent * (count - 1)) * (1 - 1 / sensitivity)

        return _best(score, self.most, 8 if self.is_exact else 2)

    @cached_property
    def most(self) -> int:
        """The largest number that the grid can tell apart."""
        if self.task.free:
            return min(len(self._merges), 40)
        cells = min(span.stop - span.start for span in self.grid.spans)
        rows = min(edges[-1] for edges in self.grid.edges)
        return int(max(1, min(cells // 2, rows // self.shortest)))

    @property
    def is_exact(self) -> bool:
        """One run in order is solved by dynamic programming; all else by guessing and refining."""
        return len(self.grid.spans) == 1 and not self.task.free

    @property
    def _sources(self) -> list[Regression | Votes]:
        return [self.regression] if self.votes is None else [self.regression, self.votes]

    def _evidence(self, members: Float[np.ndarray, "set cell"]) -> Float[np.ndarray, " set"]:
        return np.sum([source.evidence(members) for source in self._sources], axis=0)

    @cached_property
    def _change_cost(self) -> float:
        return math.log(min(len(self.grid.sizes) / len(self.grid.spans), _CELLS_AT_ONCE) + 1)

    def _propose(self, count: int) -> Proposal:
        if count == 1:
            return Proposal(np.zeros(len(self.grid.sizes), dtype=np.int64), 0.0, 0.0)
        if self.is_exact:
            return self._best_cut(count)
        guesses = self._free_guesses(count) if self.task.free else self._ordered_guesses(count)
        best = max((self._refined(guess, count) for guess in guesses), key=lambda each: each.score)
        segments = self.grid.segments(best.labels)
        brief = self._brief(segments)[segments]
        if not self.task.count and any(
            brief[best.labels == regime].all() for regime in range(count)
        ):
            return replace(best, gain=-math.inf)
        return best

    def _best_cut(self, count: int) -> Proposal:
        """The best cut into `count` segments, not counting those that are only a change's wake."""
        cuts, price = self._partitions[0], self._change_cost + _CHARGE_FOR_A_REGIME
        # Failing that, a count that the user asked for takes the wakes as its segments.
        gain = cuts.gain(count) - price if count == self.task.count else -math.inf
        best = fallback = Proposal(cuts.labels(count), gain, (count - 1) * price)
        for pieces in range(count, 4 * count):
            if not np.isfinite(cuts.gain(pieces)):
                break
            if pieces not in self._cuts:
                self._cuts[pieces] = self._without_wakes(cuts.labels(pieces))
            labels = self._cuts[pieces]
            if labels[-1] >= count:
                break
            found = Proposal(labels, cuts.gain(pieces), (pieces + count - 2) * price / 2)
            if labels[-1] == count - 1 and (best is fallback or found.score > best.score):
                best = found
        return best

    def _brief(self, segments: Labels) -> Bool[np.ndarray, " segment"]:
        """Which segments may be a wake: rows that are predicted from the other side of a change.

        In a clean signal these fit neither regime, and nor does a cell that straddles the change.
        """
        regression = self.regression
        # The grid's edges already fall on sharp changes of one channel's level or variance.
        exempt = regression.groups[0].parameters == 2
        longest = 0 if exempt else 2 + math.ceil(regression.lags / np.mean(self.grid.sizes))
        return np.bincount(segments) <= longest

    def _without_wakes(self, labels: Labels) -> Labels:
        """Share out each brief segment between its neighbours, if they differ from each other.

        In a smooth signal they need not: one leap, too sudden to predict, is one change.
        """
        wakes = np.flatnonzero(self._brief(labels)[1:-1]) + 1
        if len(wakes) and not self.regression.is_smooth:
            before, after = members_of(labels)[np.stack([wakes - 1, wakes + 1])]
            apart = self._evidence(before) + self._evidence(after)
            wakes = wakes[apart - self._evidence(before + after) > self._change_cost]
        for wake in wakes[::-1]:
            cells = np.flatnonzero(labels == wake)
            labels[cells[: len(cells) // 2]] -= 1
            labels[cells[-1] + 1 :] -= 1
        return labels

    @cached_property
    def _partitions(self) -> list[Partitions]:
        """One for each run or, where regimes recur, for each stretch of a long one."""
        found = []
        for edges, span in zip(self.grid.edges, self.grid.spans, strict=True):
            cells = np.arange(len(edges) - 1)
            stretches = -(-len(cells) // _CELLS_AT_ONCE) if self.task.free else 1
            for stretch in np.array_split(cells, stretches):
                first, last = stretch[0], stretch[-1] + 1
                table = self._table(slice(span.start + first, span.start + last))
                found.append(Partitions(table, edges[first : last + 1], self.shortest))
        return found

    def _table(self, span: slice) -> Float[np.ndarray, "edge edge"]:
        def kept(name: object, source: Regression | Votes) -> np.ndarray:
            if (name, span.start) not in self.tables:
                self.tables[name, span.start] = source.segment_table(span)
            return self.tables[name, span.start]

        regression = self.regression
        table = regression.temper(kept((regression.lags, len(regression.groups)), regression))
        return table if self.votes is None else table + kept("votes", self.votes)

    def _ordered_guesses(self, count: int) -> list[Labels]:
        cells = [span.stop - span.start for span in self.grid.spans]
        guesses = [
            np.concatenate([np.arange(each) * count // each for each in cells]),
            np.concatenate([cuts.labels(count) for cuts in self._partitions]),
        ]
        # Halving a regime of the best answer with one fewer finds regimes that are brief.
        fewer = self.propose(count - 1).labels if 2 < count <= 12 else None
        if fewer is not None:
            segments = self.grid.segments(fewer)
            firsts, sizes = np.unique(segments, return_index=True, return_counts=True)[1:]
            late = np.arange(len(fewer)) - firsts[segments] >= sizes[segments] / 2
            guesses += [fewer + (fewer > at) + (late & (fewer == at)) for at in range(count - 1)]
        return guesses

    def _free_guesses(self, count: int) -> list[Labels]:
        cells = len(self.grid.sizes)
        if count > len(self._merges):
            return [np.arange(cells) * count // cells]
        return [self._merges[-count]]

    @cached_property
    def _merges(self) -> list[Labels]:
        """Cut finely, then keep joining the two most alike sets. -1 marks cells left out."""
        pieces, first = [], 0
        fewest = -(-2 * (self.task.count or 1) // len(self._partitions))
        for cuts in self._partitions:
            count = _best(lambda count: cuts.gain(count) - count * self._change_cost / 2, 80, 8)  # noqa: B023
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
            cells = sets[living] @ members
            merges.append(np.where(cells.any(0), cells.argmax(0), -1))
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

    def _refined(self, labels: Labels, count: int) -> Proposal:
        """Fit the regimes to the labels and the labels to the regimes, while the score rises."""
        spans = self.grid.spans
        shortest = max(1, round(self.shortest / np.mean(self.grid.sizes)))
        prior = (
            FreePrior(count, shortest) if self.task.free else OrderedPrior(count, shortest, False)
        )
        best = self._judged(labels, count) if labels.min() >= 0 else None
        for _ in range(12):
            log_lik = sum(source.log_lik(members_of(labels, count)) for source in self._sources)
            cells = torch.as_tensor(log_lik, dtype=torch.float64).split(
                [s.stop - s.start for s in spans]
            )
            batch = torch.nn.utils.rnn.pad_sequence(list(cells), batch_first=True)
            found = prior.posterior(batch, [len(run) for run in cells], partial=self.task.partial)
            labels = np.concatenate([posterior.best_path for posterior in found]).astype(np.int64)
            proposal = self._judged(labels, count)
            if best is not None and (
                proposal.score <= best.score or len(np.unique(labels)) < count
            ):
                break
            best = proposal
        assert best is not None
        return best

    def _judged(self, labels: Labels, count: int) -> Proposal:
        sets = np.vstack([members_of(labels, count), np.ones(len(labels))])
        evidence = self._evidence(sets)
        changes = self.grid.segments(labels)[-1] + 1 - len(self.grid.spans)
        choice = math.log(count - 1) if self.task.free else 0.0
        cost = changes * (self._change_cost + choice) + (count - 1) * _CHARGE_FOR_A_REGIME
        if self.task.free:
            cost += len(self.grid.spans) * math.log(count)
        return Proposal(labels, float(evidence[:-1].sum() - evidence[-1]), float(cost))


def _best(score: Callable[[int], float], most: int, patience: int) -> int:
    """The count from 1 to `most` that scores best, giving up `patience` counts past the best."""
    best, best_score = 1, score(1)
    for count in range(2, most + 1):
        if count > best + patience:
            break
        if (value := score(count)) > best_score:
            best, best_score = count, value
    return best
