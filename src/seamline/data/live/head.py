"""What the first lines of a log say: where its rows begin, and which cells a model needs."""

import csv
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seamline.data.categories import Categories
from seamline.data.cells import Kind, kind_of, proven_decimal
from seamline.data.channels import by_position, select
from seamline.data.columns import Columns
from seamline.data.layout import Layout, Row, split
from seamline.data.live.clock import TimeColumns, may_be_time
from seamline.data.live.lines import DAMAGED
from seamline.data.live.values import ValueColumn
from seamline.data.names import column_names, find, look_up
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.table import Table
from seamline.data.text import find_decimal

#: Where one row leaves doubt, this many decide. An even clock takes five to show.
_ENOUGH_ROWS = 8
#: Its year may stand at either end.
_SHORT_DATE = re.compile(r"\d\d([-/.])\d\d?\1\d\d?\b")


@dataclass
class Wanted:
    """A model's channels and inputs, and the settings under which a log holds them."""

    columns: list[str]
    inputs: list[str]
    categories: Categories
    settings: Settings

    def __post_init__(self) -> None:
        given = self.settings
        self.names = [*self.columns, *self.inputs]
        self.settings = replace(
            given, columns=given.columns or [*self.columns], inputs=given.inputs or [*self.inputs]
        )

    def under(self, **settings: Any) -> "Wanted":
        return replace(self, settings=replace(self.settings, **settings))


@dataclass
class Head:
    layout: Layout
    #: Those of all the log's columns.
    names: list[str]
    values: list[ValueColumn]
    time: TimeColumns | None
    #: The lines above the data, which a logger may write again when it restarts.
    above: frozenset[str]

    def cells(self, line: str) -> list[str]:
        """Perhaps with spaces around them. A damaged line has none."""
        separator = self.layout.separator
        if DAMAGED in line:
            return []
        if '"' not in line and separator != " ":
            return line.split(separator)
        try:
            return split([line], separator)[0].cells
        except csv.Error:
            return []

    def is_bare(self, line: str) -> bool:
        return not line.strip(self.layout.separator + " \t")

    def fits(self, line: str) -> bool:
        """Whether a line is like these rows. Among nothing but text, only its width tells."""
        row = Row([cell.strip() for cell in self.cells(line)], 0, 1)
        if not self.layout.kinds:
            return len(row.cells) == len(self.names)
        return row.filled <= len(self.names) and self.layout.is_data(row) and line not in self.above

    def is_header(self, line: str) -> bool:
        """Whether a line names the model's columns, in whatever order."""
        cells = self.cells(line)
        return bool(cells) and all(look_up(each.name, cells) is not None for each in self.values)

    def appended_header(self, line: str) -> str | None:
        """The header that a restarted logger has written straight after half a row, if any."""
        names, separator = set(self.names), self.layout.separator
        if not (cells := self.cells(line)):
            return None
        starts = [len(line) - len(each) for each in self.above if line.endswith(each)]
        if cells[-1].strip() in names:
            starts += [
                at.start() for name in names for at in re.finditer(f'"?{re.escape(name)}', line)
            ]
        for at in sorted(filter(None, starts)):
            is_whole = (
                line[at:] in self.above or set(map(str.strip, self.cells(line[at:]))) == names
            )
            # Otherwise it is a header with further columns in front.
            is_row = not line[:at].endswith(separator) or kind_of(cells[0]) is not Kind.TEXT
            if is_whole and is_row:
                return line[at:]
        return None


def read_head(
    lines: list[str], layout: Layout, wanted: Wanted, where: str, notes: Notes, last: bool
) -> Head | None:
    """None if a few more rows could change the answer, unless these lines are the `last`."""
    settings, header = wanted.settings, layout.header
    rows = [row for row in layout.head if row.start >= layout.start and any(row.cells)]
    if not rows:
        return None
    sound = [row for row in rows if layout.is_data(row)] or layout.sample
    width = max(header.filled if header else 0, *(row.filled for row in layout.sample))
    names = column_names(((header.cells if header else []) + [""] * width)[:width])
    asked = [*(settings.columns or []), *(settings.inputs or [])]
    positional = by_position(asked, names)
    chosen = [] if positional else [names[at] for at in find(asked, names, where)]
    cells = [[cell or None for cell in row.cells + [""] * width][:width] for row in sound]
    frame = pd.DataFrame(cells, [row.stop for row in sound], names, dtype=object)
    table = Table(frame, where, "line", settings=settings, notes=notes)

    filled = all(table.kind(name) is Kind.NUMBER or name in wanted.categories for name in chosen)
    plain = filled and not positional and _leaves_no_doubt(rows[0], lines, layout, settings)
    free = [name for name in names if name not in chosen]
    times = [name for name in free if settings.time is None and may_be_time(table, name)]
    decided = last or len(rows) >= _ENOUGH_ROWS
    if not (plain or decided):
        return None

    table.decimal = settings.decimal or find_decimal(layout, names, where, notes)
    columns = Columns(table, free, chosen=chosen)
    time = None if settings.time is False else TimeColumns.take(columns)
    if not decided and (set(times) & set(columns.free) or (time and time.in_doubt)):
        return None
    found = _matched(table, chosen or columns.take_channels(), wanted)
    values = [
        ValueColumn(table, name, wanted.categories.get(own))
        for name, own in zip(found, wanted.names, strict=True)
    ]
    # A line such as "-,-" or "ERR,ERR" passes for units under the header. Later, it is a row.
    above = frozenset(
        lines[row.start]
        for row in layout.head
        if row.start < layout.start and re.search(r"\w", lines[row.start])
        if not header or row.start <= header.start or len(set(row.cells)) > 1
    )
    return Head(layout, names, values, time, above)


def _leaves_no_doubt(row: Row, lines: list[str], layout: Layout, settings: Settings) -> bool:
    """Whether the first row shows the header, the decimal mark and the form of any date."""
    if layout.header is None or 0 not in layout.kinds:  # It may be a detail, as "Rate,100" is.
        return False
    (as_written,) = split([lines[layout.header.start]], layout.separator)
    marks = ",." if layout.separator in ";\t" else ","
    marked = [cell for cell in row.cells if any(mark in cell for mark in marks)]
    return (
        len(as_written.cells) == len(row.cells)
        and bool(settings.decimal or proven_decimal(marked) or not marked)
        and not any(map(_SHORT_DATE.match, row.cells))
    )


def _matched(table: Table, names: list[str], wanted: Wanted) -> list[str]:
    """The table's columns that `segment` would take for the model's, by name or by position."""
    # `select` moves values about. These say where each column came from, and whether it varies.
    places = np.arange(len(names))
    varies = table.frame[names].nunique().to_numpy() > 1
    run = Series(np.stack([places, places + varies / 2]), table.where, names)
    own = Settings(columns=[*wanted.columns], inputs=[*wanted.inputs])
    for settings in (wanted.settings, own):
        run = select(run, settings, table.where, table.notes)
    return [
        names[int(at)] for part in (run.values, run.inputs) if part is not None for at in part[0]
    ]
