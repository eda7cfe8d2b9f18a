"""What an engine found in one series: all that the report reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from seamline.data import Series
from seamline.data.labelled import Labelled
from seamline.errors import SeamlineError

Sampler = Callable[[int, np.random.Generator], list[list[int]]]
#: A segment whose score lies below this is unlike what training saw.
UNLIKE = -3.0


class InitialiserChoice(NamedTuple):
    """The initialiser that training started from, and why it was chosen."""

    name: str
    reason: str


class Standing(NamedTuple):
    """How one kind of start did in the contest."""

    name: str
    #: Both are None if it dropped out.
    score: float | None
    regimes: int | None
    #: What spoke against it, if anything did.
    note: str
    #: The mean rows of its segments.
    length: int | None = None


class HeldOut(NamedTuple):
    """How a model named the labelled rows that were held out of its training."""

    #: Counts of rows, as [known regime, regime found], over all the model's regimes.
    confusion: Int[np.ndarray, "regime regime"]
    #: What was held out, in a few words.
    source: str

    @property
    def accuracy(self) -> float:
        """The share of the rows that were named right; NaN if there were none."""
        rows = self.confusion.sum()
        return float(self.confusion.trace() / rows) if rows else float("nan")

    @property
    def recall(self) -> Float[np.ndarray, " regime"]:
        """That share for the rows of each known regime; NaN for one that had none."""
        rows = self.confusion.sum(1)
        return self.confusion.diagonal() / np.where(rows > 0, rows, np.nan)


class Learned(Protocol):
    """What a report shows of the model itself. The first two are as in `Model`."""

    @property
    def switches(self) -> Float[np.ndarray, "regime regime"]: ...

    def durations(self, rows: int) -> Float[np.ndarray, "regime row"]: ...

    def following(
        self, states: Float[np.ndarray, "point state"]
    ) -> Float[np.ndarray, "point regime state"] | None:
        """The next state in each regime, without noise, if the transition can draw one."""


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """Where one series changes regime, and how sure each change is.

    Rows count from 0, in time order. A changepoint is the first row of a new segment.
    """

    #: The data, with its name, columns and times.
    series: Series
    #: The first row of each segment but the first.
    changepoints: list[int]
    #: Each row's regime.
    regimes: Int[np.ndarray, " time"]
    #: The probability of each regime at each row.
    regime_probs: Float[np.ndarray, "time regime"]
    #: The probability that a segment starts at each row.
    change_probs: Float[np.ndarray, " time"]
    #: Each regime's name, by its number. One that nobody named is called by its number.
    names: list[str] = field(default_factory=list)
    #: The score of each number of segments or regimes that was considered; higher is better.
    count_scores: dict[int, float] = field(default_factory=dict)
    #: How well each row fits a trained model; higher is better.
    row_scores: Float[np.ndarray, " time"] | None = None
    #: Each segment's distance from what training saw, in standard deviations; below -3 is unlike.
    segment_scores: Float[np.ndarray, " segment"] | None = None
    #: The `name` of the initialiser that the trained model started from and the `reason`, if its
    #: checkpoint says.
    initialiser: InitialiserChoice | None = None
    #: How well the trained model named labels that it had not yet seen, if any were held out.
    held_out: HeldOut | None = None
    #: The `dynamics` model's smoothed states.
    states: Float[np.ndarray, "time state"] | None = None
    #: Their standard deviations.
    state_std: Float[np.ndarray, "time state"] | None = None
    #: The series as the `dynamics` model reconstructs it, in the data's units.
    reconstruction: Float[np.ndarray, "time channel"] | None = None
    #: For each change, the nats by which the model fits worse without it. Sort by it to rank them.
    strengths: Float[np.ndarray, " change"] | None = None
    #: The part of each channel that repeats and carries on through the changes, if there is one.
    season: Float[np.ndarray, "time channel"] | None = None
    #: Reasons to doubt this result, as sentences.
    warnings: list[str] = field(default_factory=list)
    _sampler: Sampler
    # Every path visits every regime once, in order, so the k-th changepoint has its own marginal.
    _ordered: bool = False
    # Each outage's first row, by the row after its last.
    _outages: Mapping[int, int] = field(default_factory=dict)
    # All the labels that the model learned from, in this series or in others.
    _labelled: Sequence[Labelled] = ()
    # If the model is a density of the rows. It is not pickled.
    _learned: Learned | None = None

    def __post_init__(self) -> None:
        if not self.names:
            # `exact` computes its probabilities on first use, and counting them must not be that.
            probs = vars(self).get("regime_probs")
            count = self.regimes.max() + 1 if probs is None else probs.shape[1]
            self.names = [str(regime) for regime in range(count)]

    def intervals(self, level: float = 0.9) -> Int[np.ndarray, "change 2"]:
        """The first and last row of each changepoint's equal-tailed credible interval.

        Where the number of changes is itself uncertain, a change's interval is taken over the rows
        nearer to it than to another change.
        """
        if not 0 < level < 1:
            raise SeamlineError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        tail = (1 - level) / 2
        bounds = np.empty((len(self.changepoints), 2), dtype=np.int64)
        for index, row in enumerate(self.changepoints):
            first, cumulative = self._cumulative(index)
            low, high = first + np.searchsorted(cumulative, np.array([tail, 1 - tail]))
            bounds[index] = min(low, row), max(high, row)
        return bounds

    def _cumulative(self, index: int) -> tuple[int, Float[np.ndarray, " row"]]:
        """A first row, and from it on P(this changepoint <= row)."""
        if self._ordered:
            first, mass = 0, self.regime_probs[:, index + 1 :].sum(axis=1, dtype=np.float64)
        else:
            # With the count unknown, a change owns the rows that are nearer to it than to another.
            start = max(0, index - 1)
            nearby = self.changepoints[start : index + 2]
            edges = nearest_rows(nearby, len(self.change_probs), self._outages)
            first, stop = edges[index - start : index - start + 2].tolist()
            mass = np.cumsum(self.change_probs[first:stop], dtype=np.float64)
        if mass[-1] <= 0:
            return self.changepoints[index], np.ones(1)
        return first, mass / mass[-1]

    def sample(self, count: int = 1, seed: int | None = None) -> list[list[int]]:
        """Draw `count` segmentations from the posterior, each a list of changepoints."""
        if count < 0:
            raise SeamlineError(f"count must be 0 or more, not {count}.")
        return self._sampler(count, np.random.default_rng(seed))

    def __repr__(self) -> str:
        return f"Segmentation({self.series.name!r}, changepoints={self.changepoints})"


def nearest_rows(
    changepoints: Sequence[int], rows: int, outages: Mapping[int, int]
) -> Int[np.ndarray, " change+1"]:
    """The edges between the rows that are nearest to each change, or in an outage that it ends."""
    between = (
        min((before + row) // 2 + 1, max(outages.get(row, row), before + 1))
        for before, row in pairwise(changepoints)
    )
    return np.array([0, *between, rows])
