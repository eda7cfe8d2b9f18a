"""What each channel did in training, in the user's units, to catch a dead sensor or wrong units.

The networks cannot be relied on for this: they may scale each run, and learn to ignore a channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from seamline.words import listed, quote

Values = Float[np.ndarray, "time channel"]

# A short run holds fewer regimes, so it is compared with pieces of about its own length. Lengths
# grow by a factor, as long as training gives enough pieces.
_SHORTEST, _GROWTH, _FEWEST_PIECES, _MOST_PIECES = 32, 2, 5, 200
# Beyond the pieces' extremes by so many robust standard deviations; and a level by at least the
# usual spread, a spread by at least this factor.
_DEVIATIONS, _LEAST_FACTOR = 2.5, 2.0
# A channel is stuck if it holds one value so many times as long as it ever did in training.
_STUCK_FACTOR = 4
_SAMPLED_ROWS = 20_000


@dataclass(frozen=True)
class ChannelRanges:
    """As plain lists, which is how a checkpoint holds it."""

    lengths: list[int]
    #: (length, low or high, level or log spread, channel)
    bounds: list[list[list[list[float]]]]
    longest_flat: list[int]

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
        return ChannelRanges(lengths, bounds, flat.tolist())

    def warnings(self, values: Values, columns: Sequence[str]) -> list[str]:
        if not (lengths := [each for each in self.lengths if each <= len(values)]):
            return []
        (low, high), own = np.array(self.bounds[len(lengths) - 1]), _summary(values)
        stuck = _longest_flat(values) >= np.maximum(
            _STUCK_FACTOR * np.array(self.longest_flat), _SHORTEST
        )
        dead = stuck | (np.isfinite(low[1]) & ~np.isfinite(own[1]))
        faults = (
            (dead, "No signal in {}, unlike in training. Check the sensor."),
            (
                ((own < low) | (own > high)).any(0) & ~dead,
                "The level or spread of {} is far from that of training. Check the units.",
            ),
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
