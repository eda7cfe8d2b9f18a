"""What all the tools' exports come to: named spans of time, and from those the rows of a run."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seamline.data.cells import split_number, to_number
from seamline.data.layout import split
from seamline.data.names import fold, look_up, tidy
from seamline.data.notes import Notes
from seamline.data.rates import elapsed
from seamline.data.series import Series, Stretch
from seamline.errors import SeamlineError
from seamline.words import counted, listing, quote

#: What a span is called that its author left without a name.
UNNAMED = "event"
_HEAD_LINES = 100
# Values of a column of dates that are numbers count these since 1970, in Label Studio.
_EPOCH_UNIT = "ms"
_folded = cache(fold)


class Mark(NamedTuple):
    """A span, or an instant if its ends are equal."""

    start: float | str
    end: float | str
    name: str
    place: str
    #: What the file calls its recording, the likeliest first. Without any, its own name says.
    series: tuple[str, ...] = ()
    #: Whether its ends are values of the run's time column, and not seconds into the run.
    on_clock: bool = False


class Line(NamedTuple):
    """Of a table. A cell is found whatever the case and spacing of its column's name."""

    cells: dict[str, str]
    place: str
    #: Each name in the header, by what `fold` leaves of it.
    names: dict[str, str]

    def cell(self, *columns: str) -> str:
        """Under the first of these columns that the table has; blank if it has none."""
        names = (self.names.get(_folded(column)) for column in columns)
        return self.cells.get(next(filter(None, names), ""), "")


@dataclass(frozen=True)
class Export:
    """The text of one file."""

    text: str
    where: str
    #: The tier, track, subject or column that the user chose, if any.
    tier: str | None
    notes: Notes

    def lines(self, *needed: str) -> list[Line] | None:
        """Those under a header with these names, if there is one."""
        lines, wanted = self.text.split("\n"), set(map(fold, needed))
        for top, line in enumerate(lines[:_HEAD_LINES]):
            for mark in "\t,;" if all(name in fold(line) for name in wanted) else "":
                if wanted <= set(map(fold, split([line], mark)[0].cells)):
                    return list(self._under(lines, top, mark))
        return None

    def _under(self, lines: list[str], top: int, mark: str) -> Iterator[Line]:
        limit = csv.field_size_limit(max(len(self.text), csv.field_size_limit()))
        try:
            header, *rows = split(lines[top:], mark)
        finally:
            csv.field_size_limit(limit)
        names = {fold(name): name for name in header.cells}
        for row in rows:
            if any(row.cells):
                cells = dict(zip(header.cells, row.cells + [""] * len(header.cells), strict=False))
                yield Line(cells, f"{self.where}, line {top + row.start + 1}", names)

    def choice(self, every: list[str], noun: str) -> str:
        """The one that the user chose, or else the first, with a note of any others."""
        if self.tier is not None:
            if (at := look_up(self.tier, every)) is None:
                raise SeamlineError(
                    f"{self.where} has no {noun} {quote(self.tier)}, only {listing(every)}. "
                    "Correct what follows the #."
                )
            return every[at]
        if every[1:]:
            said = f"used the {noun} {quote(every[0])}, and not {listing(every[1:])}"
            self.notes.add(self.where, f"{said}. For another, end known with #{every[1]}.")
        return every[0]


def seconds(cell: str, place: str) -> float:
    digits, unit = split_number(cell)
    number = to_number(digits, "," if "," in cell else ".")
    if number is None or unit not in ("", "s") or not np.isfinite(number):
        raise SeamlineError(f"{place}: {quote(cell)} is not a number of seconds. Correct it.")
    return number


def stretches_of(marks: Sequence[Mark], run: Series, notes: Notes) -> list[Stretch]:
    """Each end goes to the nearest row. Where spans overlap, the one that began later holds."""
    times, spans = _on_one_clock(marks, run)
    step = float(np.median(np.diff(times)))
    edges = np.append(times, times[-1] + step)
    rows = np.searchsorted((edges[1:] + edges[:-1]) / 2, spans)
    for wrong, fault in (
        (spans[:, 1] < spans[:, 0], "ends before it starts. Correct it."),
        (
            (spans[:, 0] > edges[-1] + step) | (spans[:, 1] < edges[0] - step),
            f"is outside {quote(run.name)}, which goes from {edges[0]:.12g} to {edges[-1]:.12g}. "
            "Check that it is the right recording, and any data.rate.",
        ),
    ):
        if wrong.any():
            start, end, name, place, *_ = marks[int(wrong.argmax())]
            raise SeamlineError(f"{place}: {quote(name)}, from {start} to {end}, {fault}")
    names = [tidy(mark.name) or UNNAMED for mark in marks]
    number = np.append(np.unique(names, return_inverse=True)[1], -1)
    holder, clashes = np.full(len(run), -1), []
    for at in np.lexsort((-spans[:, 1], spans[:, 0])).tolist():
        first = min(rows[at, 0], len(run) - 1)
        own = holder[first : max(rows[at, 1], first + 1)]
        if np.count_nonzero((own >= 0) & (number[own] != number[at])) > 1:
            clashes.append(marks[at].place)
        own[:] = at
    if clashes:
        said = (
            f"{counted(len(clashes), 'label')} of {quote(run.name)} began before another had ended"
        )
        notes.add(clashes[0], f"{said}; the later one holds there.", "overlaps")
    if blank := [mark.place for mark in marks if not tidy(mark.name)]:
        notes.add(blank[0], f"labels without a name are called {quote(UNNAMED)}.")
    firsts = np.flatnonzero(np.diff(holder, prepend=-2, append=-2)).tolist()
    return [
        Stretch(start, end, names[at], marks[at].place)
        for start, end in pairwise(firsts)
        if (at := holder[start]) >= 0
    ]


def _on_one_clock(
    marks: Sequence[Mark], run: Series
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "mark 2"]]:
    """The run's rows, and the marks' ends."""
    time, since = np.asarray(run.time), elapsed(run)
    is_numeric = time.dtype.kind in "iuf"
    if marks[0].on_clock and time.dtype.kind == "M":
        assert since is not None
        dates = np.array([[_date(end, mark.place) for end in mark[:2]] for mark in marks])
        return since, (dates - time[0]) / np.timedelta64(1, "s")
    spans = np.array([[seconds(str(end), mark.place) for end in mark[:2]] for mark in marks])
    if marks[0].on_clock and (is_numeric or run.time is None):
        return (time if is_numeric else np.arange(len(run))).astype(np.float64), spans
    if since is None:
        raise SeamlineError(
            f"{marks[0].place} is in seconds, but {quote(run.name)} has no time in seconds. "
            "Set data.rate to its rows a second."
        )
    # A table of a video's frames may begin some seconds in. A logger's clock may begin anywhere.
    lead = float(time[0]) * (run._seconds or 1.0) if is_numeric else 0.0
    fits = lead > 0 and spans[:, 1].min() >= lead
    return since + lead * fits, spans


def _date(end: float | str, place: str) -> np.datetime64:
    import pandas as pd

    try:
        stamp = pd.Timestamp(end) if isinstance(end, str) else pd.Timestamp(end, unit=_EPOCH_UNIT)
    except (ValueError, OverflowError):
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise SeamlineError(f"{place}: {quote(end)} is not a date. Write it as 2024-03-31 14:30.")
    return stamp.tz_localize(None).to_datetime64().astype("M8[us]")
