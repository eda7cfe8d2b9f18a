"""What a stream's rows say of its sensors, before any network has seen them."""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.chain.online import Outages
from seamline.jit import kernel
from seamline.model.outages import LEAST_ROWS, outages_in
from seamline.model.ranges import ChannelRanges, said
from seamline.model.stream.alerts import Alert

#: Each alert, after the number of the stream's rows that it takes to know of it.
Due = list[tuple[int, Alert]]
Values = Float[np.ndarray, "row channel"]

# Levels and spreads are checked so many rows at a time.
_PIECE = 512


class OutageAlerts:
    """Says when an outage has begun, and when it is over."""

    kept = ("_spans", "leading", "_blank_rows")

    def __init__(self) -> None:
        self._spans = np.empty((0, 2), dtype=np.int64)  # The last may still grow.
        #: How many rows of an outage the stream began with.
        self.leading = 0
        self._blank_rows = 0  # At the end of the rows so far.

    def push(self, blank: Bool[np.ndarray, " row"], first: int, last: bool) -> Due:
        """`first` is the stream's row at which these begin."""
        if not (self._blank_rows or blank.any()):
            return []
        rows, due = first + len(blank), []
        gaps = first - 1 + outages_in(np.append(self._blank_rows > 0, blank), 1)
        if self._blank_rows:
            gaps[0, 0] = first - self._blank_rows
        self._blank_rows = rows - int(gaps[-1, 0]) if gaps[-1, 1] == rows else 0
        outages = gaps[gaps[:, 1] - gaps[:, 0] >= LEAST_ROWS]
        for start, stop in outages.tolist():
            self.leading = self.leading if start else stop
            if start + LEAST_ROWS > first:
                begun = f"An outage began at row {start}. No change is placed in it."
                due.append((start + LEAST_ROWS, Alert(start, begun)))
            if stop < rows or last:
                over = f"Rows {start} to {stop - 1} were an outage, with no data."
                due.append((min(stop + 1, rows), Alert(min(stop, rows - 1), over)))
        earlier = self._spans[~np.isin(self._spans[:, 0], outages[:, 0])]
        self._spans = np.concatenate([earlier, outages])
        return due

    def between(self, settled: int, rows: int) -> Outages:
        """Those that bear on the rows that are open. Earlier ones are forgotten."""
        if not len(self._spans):
            return []
        self._spans = self._spans[self._spans[:, 1] >= settled]
        return self._spans[self._spans[:, 0] < rows].tolist()


class ChannelAlerts:
    """Says once that a channel is dead or in other units, and again only after it has cleared.

    One that is blank or stuck is known as soon as that has lasted, and the rest after each piece.
    """

    kept = ("_rows", "_first", "_said", "_latest", "_lasted", "_since", "_silent")

    def __init__(self, ranges: ChannelRanges | None, columns: list[str]) -> None:
        self._ranges, self._columns, count = ranges, columns, len(columns)
        self._rows, self._first, self._said = np.empty((0, count)), 0, ""
        # Each channel's last value, for how many rows with data it has had that, and since when.
        self._latest = np.full(count, np.inf)
        self._lasted, self._since = np.zeros((2, count), dtype=np.int64)
        self._silent = np.zeros(count, dtype=bool)  # At some row of this piece.

    def push(self, values: Values, last: bool) -> Due:
        if not self._ranges:
            return []
        due = []
        for part in np.split(values, range(_PIECE - len(self._rows), len(values), _PIECE)):
            due += self._silences(self._ranges, np.ascontiguousarray(part, float))
            self._rows = np.concatenate([self._rows, part])
            if len(self._rows) == _PIECE or last:
                due += self._checked(self._ranges)
        return due

    def _silences(self, ranges: ChannelRanges, values: Values) -> Due:
        first, limits = self._first + len(self._rows), (ranges.blank_rows, ranges.stuck_rows)
        state = self._latest, self._lasted, self._since, self._silent
        began = np.full(values.shape, -1)
        if not _count_silences(values, first, *limits, *state, began):
            return []
        dies = began >= 0
        return [
            (first + row + 1, Alert(int(began[row, dies[row]].min()), text))
            for row in np.flatnonzero(dies.any(1)).tolist()
            for text in said(dies[row], np.zeros_like(dies[row]), self._columns)
        ]

    def _checked(self, ranges: ChannelRanges) -> Due:
        dead, far = (which & ~self._silent for which in ranges.faults(self._rows))
        found, stop = said(dead, far, self._columns), self._first + len(self._rows)
        due = [(stop, Alert(self._first, text)) for text in found if text not in self._said]
        self._said, self._first, self._rows = " ".join(found), stop, self._rows[:0]
        limits = np.where(np.isnan(self._latest), ranges.blank_rows, ranges.stuck_rows)
        self._silent = self._lasted >= limits
        return due


@kernel(allocates=False)
def _count_silences(
    values: Values,
    first: int,
    blank_rows: Float[np.ndarray, " channel"],
    stuck_rows: Float[np.ndarray, " channel"],
    latest: Float[np.ndarray, " channel"],
    lasted: Int[np.ndarray, " channel"],
    since: Int[np.ndarray, " channel"],
    silent: Bool[np.ndarray, " channel"],
    began: Int[np.ndarray, "row channel"],
) -> bool:
    """Whether a channel reaches its limit. At that cell, `began` gets the silence's first row."""
    found = False
    for row in range(len(values)):
        has_data = False
        for value in values[row]:
            has_data |= not math.isnan(value)
        for at in range(len(latest) if has_data else 0):  # Otherwise it is a gap in them all.
            value, is_blank = values[row, at], math.isnan(values[row, at])
            if value != latest[at] and not (is_blank and math.isnan(latest[at])):
                latest[at], lasted[at], since[at] = value, 0, first + row
            lasted[at] += 1
            if lasted[at] == (blank_rows[at] if is_blank else stuck_rows[at]):
                began[row, at], silent[at], found = since[at], True, True
    return found
