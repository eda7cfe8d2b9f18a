"""What each channel did in training, in the user's units, to catch a dead sensor or wrong units.

The networks cannot be relied on for this: they may scale each run, and learn to ignore a channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.model.outages import outages_in
from seamline.words import listed, quote

Values = Float[np.ndarray, "time channel"]
Channels = Bool[np.ndarray, " channel"]

# A short run holds fewer regimes, so it is compared with pieces of about its own length. Lengths
# grow by a factor, as long as training gives enough pieces.
_SHORTEST, _GROWTH, _FEWEST_PIECES, _MOST_PIECES = 32, 2, 5, 200
# Beyond the pieces' extremes by so many robust standard deviations; and a level by at least the
# usual spread, a spread by at least this factor.
_DEVIATIONS, _LEAST_FACTOR = 2.5, 2.0
# A channel is dead if it holds one value, or none, so many times as long as ever in training.
_STUCK_FACTOR = 4
_SAMPLED_ROWS = 20_000


@dataclass(frozen=True)
class ChannelRanges:
    """As plain lists, which is how a checkpoint holds it."""

    lengths: list[int]
    #: (length, low or high, level or log spread, channel)
    bounds: list[list[list[list[float]]]]
    longest_flat: list[int]
    #: Before format 8, a checkpoint has none.
    longest_blank: list[int] | None = None

    @staticmethod
    def of(runs: Sequence[Values]) -> "ChannelRanges":
        whole = np.stack([_summary(run) for run in runs])
        lengths, bounds, length = [], [], _SHORTEST
        while len(pieces := _pieces(runs, length)) >= _FEWEST_PIECES:
            found = np.concatenate([whole, [_summary(piece) for piece in pieces]])
            lengths.append(length)
            bounds.append(_bounds(found).tolist())
            length *= _GROWTH
        flat = np.max([_longest_flat(run) for run in runs], axis=0)
        blank = np.max([_longest_blank(run) for run in runs], axis=0)
        return ChannelRanges(lengths, bounds, flat.tolist(), blank.tolist())

    def warnings(self, values: Values, columns: Sequence[str]) -> list[str]:
        return said(*self.faults(values), columns)

    def faults(self, values: Values) -> tuple[Channels, Channels]:
        """Which channels are dead, and which are far off. Rows without any value do not count."""
        if (missing := np.isnan(values)).any():
            values = values[~missing.all(1)]
        if not (lengths := [each for each in self.lengths if each <= len(values)]):
            return (none := np.zeros(values.shape[1], dtype=bool)), none
        (low, high), own = np.array(self.bounds[len(lengths) - 1]), _summary(values)
        dead = _longest_flat(values) >= self.stuck_rows
        dead |= _longest_blank(values) >= self.blank_rows
        dead |= np.isfinite(low[1]) & ~np.isfinite(own[1])
        return dead, ((own < low) | (own > high)).any(0) & ~dead

    @cached_property
    def stuck_rows(self) -> Float[np.ndarray, " channel"]:
        """For how long a live channel never holds one value."""
        return np.maximum(_STUCK_FACTOR * np.array(self.longest_flat, float), _SHORTEST)

    @cached_property
    def blank_rows(self) -> Float[np.ndarray, " channel"]:
        """For how long it is never missing while others have values."""
        if self.longest_blank is not None:
            return np.maximum(_STUCK_FACTOR * np.array(self.longest_blank, float), 2 * _SHORTEST)
        # Twice the shortest pieces that all had a signal.
        rows = np.full(len(self.longest_flat), np.inf)
        for length, ((_, least_spread), _) in zip(self.lengths, self.bounds, strict=True):
            rows = np.minimum(rows, np.where(np.isfinite(least_spread), 2 * length, np.inf))
        return rows


def said(dead: Channels, far: Channels, columns: Sequence[str]) -> list[str]:
    faults = (
        (dead, "No signal in {}, unlike in training. Check the sensor."),
        (far, "The level or spread of {} is far from that of training. Check the units."),
    )
    return [
        text.format(listed([quote(columns[at]) for at in np.flatnonzero(which).tolist()], 4))
        for which, text in faults
        if which.any()
    ]


def _pieces(runs: Sequence[Values], length: int) -> list[Values]:
    every = [run[end - length : end] for run in runs for end in range(length, len(run) + 1, length)]
    return every[:: 1 + len(every) // _MOST_PIECES]


def _summary(values: Values) -> Float[np.ndarray, "2 channel"]:
    """The median, and the log of the range without the outer hundredths; NaN if all is missing."""
    ordered = np.sort(values[:: 1 + len(values) // _SAMPLED_ROWS].astype(np.float64), axis=0)
    last = (~np.isnan(ordered)).sum(0) - 1
    ranks = np.stack([np.ceil(0.01 * last), last // 2, np.floor(0.99 * last)]).astype(np.int64)
    low, level, high = np.take_along_axis(ordered, ranks, 0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.stack([level, np.log(high - low)])


def _bounds(found: Float[np.ndarray, "piece 2 channel"]) -> Float[np.ndarray, "2 2 channel"]:
    """A channel that was ever still or missing for a whole piece has no least spread."""
    finite = np.ma.masked_invalid(found)
    with np.errstate(over="ignore", invalid="ignore"):
        middle = np.ma.median(finite, axis=0)
        deviation = 1.48 * np.ma.median(abs(finite - middle), axis=0).filled(np.inf)
        spread = np.exp(middle[1].filled(np.inf))
        least = np.stack([spread, np.full_like(spread, np.log(_LEAST_FACTOR))])
        margin = np.maximum(_DEVIATIONS * deviation, least)
    low, high = finite.min(0).filled(0) - margin, finite.max(0).filled(0) + margin
    low[1, ~np.isfinite(found[:, 1]).all(0)] = -np.inf
    return np.stack([low, high])


def _longest_flat(values: Values) -> Int[np.ndarray, " channel"]:
    longest = np.ones(values.shape[1], dtype=np.int64)
    for channel, column in enumerate(values.T):
        if not (moves := column[1:] != column[:-1]).all():
            ends = np.concatenate([[True], moves, [True]]).nonzero()[0]
            longest[channel] = (ends[1:] - ends[:-1]).max()
    return longest


def _longest_blank(values: Values) -> Int[np.ndarray, " channel"]:
    if not (missing := np.isnan(values)).any():
        return np.zeros(values.shape[1], dtype=np.int64)
    spans = (outages_in(column, 1) for column in missing[~missing.all(1)].T)
    return np.array([np.diff(own).max(initial=0) for own in spans])
