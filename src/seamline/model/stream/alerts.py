"""How well a stream's rows fit, and when to say that they do not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.model.baseline import BLOCK, ScoreBaseline
from seamline.model.ranges import ChannelRanges
from seamline.result import UNLIKE

# Channels are checked a piece at a time. Scores are judged by the block, and by so many blocks.
_PIECE, _BLOCKS = 512, 8


class Alert(NamedTuple):
    """A reason to doubt a stream's results."""

    #: The first row that it is about.
    row: int
    text: str


class FitAlerts:
    """Judges each block of settled rows. It warns once, and again only after a recovery."""

    kept = ("_distances", "_limits", "_first", "_recent", "_warned")

    def __init__(self, baseline: ScoreBaseline) -> None:
        self.known = baseline.known
        self._mean, self._spread, least = (
            each.double().numpy(force=True)
            for each in (baseline.mean, baseline.spread, baseline.least)
        )
        self._limit = self.distances(least, np.arange(len(least))) + 2 * UNLIKE
        self._distances, self._limits, self._first = np.empty(0), np.empty(0), 0
        self._recent, self._warned = np.zeros(_BLOCKS - 1), False

    def distances(
        self, scores: Float[np.ndarray, " row"], regimes: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, " row"]:
        """From training's mean, in standard deviations of a block's mean. NaN without a baseline."""
        if not self.known:
            return np.full(len(scores), np.nan)
        return (scores - self._mean[regimes]) / self._spread[regimes]

    def push(
        self, scores: Float[np.ndarray, " row"], regimes: Int[np.ndarray, " row"]
    ) -> list[Alert]:
        # A row without a score speaks neither way.
        distances = np.r_[self._distances, np.nan_to_num(self.distances(scores, regimes))]
        limits, first = np.r_[self._limits, self._limit[regimes]], self._first
        whole = len(distances) // BLOCK * BLOCK
        self._distances, self._limits = distances[whole:].copy(), limits[whole:].copy()
        if not whole:
            return []
        means, limits = (each[:whole].reshape(-1, BLOCK).mean(1) for each in (distances, limits))
        # One wild block is bad by itself, and must not also make the next ones so.
        recent = np.r_[self._recent, np.maximum(means, 2 * UNLIKE)]
        lately = np.convolve(recent, np.full(_BLOCKS, 1 / _BLOCKS), "valid")
        self._first, self._recent = first + whole, recent[len(means) :].copy()
        alerts = []
        for block, is_unlike in enumerate(((means < limits) | (lately < UNLIKE)).tolist()):
            if is_unlike and not self._warned:
                row = first + block * BLOCK
                alerts.append(Alert(row, f"The rows around {row} are unlike what training saw."))
            self._warned = is_unlike or (self._warned and bool(lately[block] < UNLIKE / 6))
        return alerts


class ChannelAlerts:
    """Checks each piece for dead sensors and wrong units, and says what is new since the last."""

    kept = ("_rows", "_first", "_said")

    def __init__(self, ranges: ChannelRanges | None, columns: list[str]) -> None:
        self._ranges, self._columns = ranges, columns
        self._rows, self._first, self._said = np.empty((0, len(columns))), 0, ""

    def push(self, values: Float[np.ndarray, "row channel"], last: bool) -> list[Alert]:
        if not self._ranges:
            return []
        rows, alerts = np.concatenate([self._rows, values]), []
        stop = len(rows) if last and not self._first else len(rows) // _PIECE * _PIECE
        for first in range(0, stop, _PIECE):
            found = self._ranges.warnings(rows[first : first + _PIECE], self._columns)
            alerts += [Alert(self._first + first, text) for text in found if text not in self._said]
            self._said = " ".join(found)
        self._rows, self._first = rows[stop:].copy() if stop else rows, self._first + stop
        return alerts
