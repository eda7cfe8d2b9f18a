"""The best labelling of the blocks for each number of regimes, under one body of evidence."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from jaxtyping import Bool, Float

from seamline.errors import log
from seamline.evidence.partitions import Partitions
from seamline.init.blocks.grid import BlockLabels, Grid, members_of
from seamline.init.blocks.regression import Regression
from seamline.init.blocks.votes import Votes
from seamline.init.counts import EXACT_PATIENCE, PATIENCE, best_of
from seamline.init.initialiser import InitialSegmentation, Problem, RowModel, usual_min_length

# A regime costs this many nats beyond its changes, so that noise does not earn one.
REGIME_COST = 1.7
# Sensitivity also divides the price of a regime's parameters, taken as this many nats each.
PARAMETER_PENALTY = 2
# A change costs the log of its possible places, up to this many; longer recurring runs are first
# cut in stretches of as many blocks.
BLOCKS_AT_ONCE = 250
# Refining a guess usually ends by itself sooner.
_REFINING_ROUNDS = 12
# The transient after a change lasts the lags and this many blocks: one may straddle each end.
TRANSIENT_BLOCKS = 2


@dataclass(frozen=True)
class Proposal:
    count: int
    labels: BlockLabels
    gain: float  # log evidence over one regime throughout
    cost: float  # minus the log prior of so many changes

    @property
    def score(self) -> float:
        return self.gain - self.cost


@dataclass
class Search(ABC):
    """Proposals are made on demand and kept. `tables` holds what does not depend on tempering."""

    #: Whether it finds the best labelling for sure, or only refines guesses.
    is_exact: ClassVar[bool] = False
    #: The lags of the Gaussian that helps the votes.
    helper_lags: ClassVar[int]

    problem: Problem
    grid: Grid
    shortest: int
    #: All that are worth trying on this grid, and the one in use.
    regressions: list[Regression]
    regression: Regression
    votes: Votes | None = None
    tables: dict[object, Float[np.ndarray, "edge edge"]] = field(default_factory=dict)
    proposals: dict[int, Proposal] = field(default_factory=dict, init=False)

    @staticmethod
    @abstractmethod
    def blocks_a_run(problem: Problem) -> int: ...

    @staticmethod
    @abstractmethod
    def fewest_segments(problem: Problem) -> int:
        """How many every run must have room for."""

    @classmethod
    def shortest_for(cls, problem: Problem, usual: int) -> int:
        """The user's `min_length`, or else `usual`, as far as the shortest run has room for it."""
        room = max(1, problem.fewest_rows // cls.fewest_segments(problem))
        return min(problem.task.min_length or usual, room)

    @property
    @abstractmethod
    def most(self) -> int:
        """The largest number that the grid can tell apart."""

    @abstractmethod
    def _guesses(self, count: int) -> list[BlockLabels]: ...

    def objection(self, labels: BlockLabels) -> str | None:
        """Why a regression that finds these labels is not to be believed, residuals aside."""
        return None

    def propose(self, count: int) -> Proposal:
        if count not in self.proposals:
            whole = Proposal(1, np.zeros(len(self.grid.sizes), dtype=np.int64), 0.0, 0.0)
            self.proposals[count] = whole if count == 1 else self._propose(count)
        return self.proposals[count]

    def best_count(self, sensitivity: float = 1.0) -> int:
        """The number that scores best, once the price of a change is divided by `sensitivity`."""
        patience = EXACT_PATIENCE if self.is_exact else PATIENCE
        return best_of(lambda k: self._score(self.propose(k), sensitivity), self.most, patience)

    def to_check(self) -> Proposal:
        """The proposal at which to check a model: too few regimes would look like a misfit."""
        return self.propose((not self.is_exact and self.problem.count) or self.best_count())

    def conclusion(self) -> InitialSegmentation:
        """The best labelling into the number that was asked for, or else into the best number."""
        given, sensitivity = self.problem.count, self.problem.task.sensitivity
        best, scores = (self.propose(given), {}) if given else self._chosen(sensitivity)
        count, paths = given or best.count, self.grid.paths(best.labels)
        if not given and count == self.most > 10:
            log.warning(
                "%d is the most that can be chosen for this data; give the number if it is more.",
                count,
            )
        return InitialSegmentation(
            paths,
            regimes=count,
            min_length=self._min_length(usual_min_length(paths)),
            row_model=RowModel(self.grid, self.regression, leads=self.votes is None),
            supported=bool(max(each.score for each in self.proposals.values()) > 0),
            count_scores={k: float(scores[k]) for k in sorted(scores) if math.isfinite(scores[k])},
        )

    def _chosen(self, sensitivity: float) -> tuple[Proposal, dict[int, float]]:
        """The best proposal, and the score of each number that was considered."""
        best = self.propose(self.best_count(sensitivity))
        return best, {count: each.score for count, each in self.proposals.items()}

    def _score(self, proposal: Proposal, sensitivity: float) -> float:
        return proposal.gain - self._price(proposal.cost, proposal.count, sensitivity)

    def _price(self, cost: float, count: int, sensitivity: float) -> float:
        # A regime's parameters are paid for inside its evidence, and are part of the price.
        penalty = self.regression.weight * self.regression.parameters * PARAMETER_PENALTY
        return cost - (cost + penalty * (count - 1)) * (1 - 1 / sensitivity)

    def _min_length(self, usual: int) -> int:
        return usual

    @property
    def _sources(self) -> list[Regression | Votes]:
        return [self.regression] if self.votes is None else [self.regression, self.votes]

    def _evidence(self, members: Float[np.ndarray, "set block"]) -> Float[np.ndarray, " set"]:
        return np.sum([source.evidence(members) for source in self._sources], axis=0)

    @cached_property
    def _change_cost(self) -> float:
        return math.log(min(len(self.grid.sizes) / len(self.grid.spans), BLOCKS_AT_ONCE) + 1)

    def _cost(self, changes: int, count: int) -> float:
        return changes * self._change_cost + (count - 1) * REGIME_COST

    def _propose(self, count: int) -> Proposal:
        refined = (self._refined(guess, count) for guess in self._guesses(count))
        best = max(refined, key=lambda each: each.score)
        segments = self.grid.segments(best.labels)
        brief = self._brief(segments)[segments]
        if not self.problem.count and any(brief[best.labels == k].all() for k in range(count)):
            return replace(best, gain=-math.inf)
        return best

    def _brief(self, segments: BlockLabels) -> Bool[np.ndarray, " segment"]:
        """Which segments may be a transient: rows predicted from the other side of a change.

        In a clean signal these fit neither regime, and nor does a block that straddles the change.
        """
        regression = self.regression
        # The grid's edges already fall on sharp changes of one channel's level or variance.
        exempt = regression.groups[0].parameters == 2
        longest = TRANSIENT_BLOCKS + math.ceil(regression.lags / np.mean(self.grid.sizes))
        return np.bincount(segments) <= (0 if exempt else longest)

    def _partitions_of(self, run: int, first: int, last: int) -> Partitions:
        """The best cuts of a run's blocks from `first` up to `last`."""
        edges = self.grid.edges[run][first : last + 1]
        return Partitions(self._table(run, first, last), edges, self.shortest)

    def _table(self, run: int, first: int, last: int) -> Float[np.ndarray, "edge edge"]:
        """The evidence of every segment within those blocks."""
        regression, offset = self.regression, self.grid.spans[run].start

        def kept(name: object, source: Regression | Votes) -> np.ndarray:
            if (key := (name, offset + first)) not in self.tables:
                self.tables[key] = source.segment_table(slice(offset + first, offset + last))
            return self.tables[key]

        table = regression.temper(kept((regression.lags, len(regression.groups)), regression))
        return table if self.votes is None else table + kept("votes", self.votes)

    def _refined(self, labels: BlockLabels, count: int) -> Proposal:
        """Fit the regimes to the labels and the labels to the regimes, while the score rises."""
        lengths = [len(edges) - 1 for edges in self.grid.edges]
        shortest = max(1, round(self.shortest / np.mean(self.grid.sizes)))
        prior = self.problem.prior.build(count, shortest, learn_w=False)
        best = self._scored(labels, count) if labels.min() >= 0 else None
        for _ in range(_REFINING_ROUNDS):
            log_lik = sum(source.log_lik(members_of(labels, count)) for source in self._sources)
            runs = torch.as_tensor(log_lik, dtype=torch.float64).split(lengths)
            batch = torch.nn.utils.rnn.pad_sequence(list(runs), batch_first=True)
            found = prior.posterior(batch, lengths, partial=self.problem.task.partial)
            labels = np.concatenate([posterior.best_path for posterior in found]).astype(np.int64)
            proposal = self._scored(labels, count)
            if best is not None and (
                proposal.score <= best.score or len(np.unique(labels)) < count
            ):
                break
            best = proposal
        assert best is not None
        return best

    def _scored(self, labels: BlockLabels, count: int) -> Proposal:
        sets = np.vstack([members_of(labels, count), np.ones(len(labels))])
        evidence = self._evidence(sets)
        changes = int(self.grid.segments(labels)[-1]) + 1 - len(self.grid.spans)
        return Proposal(
            count, labels, float(evidence[:-1].sum() - evidence[-1]), self._cost(changes, count)
        )
