"""The times of a log's rows, read in the form that its first rows have."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from seamline.data import roles
from seamline.data.cells import Kind, kind_of
from seamline.data.columns import Columns
from seamline.data.live.values import ValueColumn
from seamline.data.split import named
from seamline.data.table import Table
from seamline.data.times import parse_times
from seamline.errors import SeamlineError
from seamline.words import quote


def may_be_time(table: Table, name: str) -> bool:
    """Whether more rows could show this column to be the time."""
    first = name == table.frame.columns[0] and not roles.is_counter_name(name)
    return table.kind(name) is Kind.TIME or first or roles.may_be_time_name(name)


class TimeColumns:
    """The column of the time, and after it those that complete it, as a clock does a date."""

    def __init__(self, head: Table, names: list[str], first: np.generic) -> None:
        self._settings = head.settings
        self.names, self._first = names, first
        self.places = [list(head.frame.columns).index(name) for name in names]
        self._numeric = {
            name: ValueColumn(head, name)
            for name in names
            if head.kind(name) is Kind.NUMBER and not self._settings.date_format
        }
        self._anchor = head.frame[names].fillna("").iloc[0].tolist()
        #: Whether more rows could show its numbers to be dates.
        self.in_doubt = first.dtype.kind in "if" and roles.may_be_serial(
            names[0], np.array([first])
        )

    @staticmethod
    def take(columns: Columns) -> "TimeColumns | None":
        """The time that the reader finds in a log's first rows, if any."""
        table, settings, free = columns.table, columns.table.settings, list(columns.free)
        name = named(settings.time, list(table.frame.columns), table.where)
        if name in columns.chosen:
            raise SeamlineError(
                f"{table.where}: column {quote(name)} is given in data.time, but the model reads "
                "it. Name another column."
            )
        found = columns.take_time(name)
        # The reader wants a time to move, which it may not have done yet.
        still = [at for at in free if roles.is_time_name(at) and table.kind(at) is Kind.NUMBER]
        if not (found := found or (columns.take_time(still[0]) if still else None)):
            return None
        name, (shown, _) = found
        if not np.isfinite(shown).any():
            raise SeamlineError(
                f"{table.where}: column {quote(name)} holds no time. Correct data.time."
            )
        names = [name, *(other for other in free if other != name and other not in columns.free)]
        timed = np.isfinite(shown)
        head = Table(table.frame[timed], table.where, decimal=table.decimal, settings=settings)
        time = TimeColumns(head, names, shown[timed][0])
        if shown.dtype.kind == "M" and settings.dayfirst is None and not settings.date_format:
            time._fix_order(head, shown[timed])
        return time

    def read(self, rows: Sequence[Sequence[str]]) -> Shaped[np.ndarray, " row"]:
        """NaT or NaN where a row has no valid time. A clock does not run on past midnight."""
        cells = [[row[at].strip() for row in rows] for at in self.places]
        if self._first.dtype.kind not in "mM":
            numbers = self._numeric[self.names[0]].read(cells[0])
            return np.where(np.isinf(numbers), np.nan, numbers)
        # The first row goes ahead of each batch, to show the form.
        frame, valid = {}, np.ones(len(rows) + 1, bool)
        for name, anchor, column in zip(self.names, self._anchor, cells, strict=True):
            if name in self._numeric:
                frame[name] = self._numeric[name].read([anchor, *column])
                valid &= np.isfinite(frame[name])
            else:
                frame[name] = np.array([anchor, *column], object)
                if kind_of(anchor) is Kind.TIME and not self._settings.date_format:
                    valid[1:] &= np.array([kind_of(cell) is Kind.TIME for cell in column], bool)
        parsed = self._parsed(pd.DataFrame(frame)[valid])
        times = np.full(len(valid), "NaT", parsed.dtype)
        times[valid] = parsed
        return times[1:]

    def _parsed(self, frame: pd.DataFrame) -> Shaped[np.ndarray, " row"]:
        table = Table(frame, "", lenient=True, settings=self._settings)
        kind = self._first.dtype.kind
        unit = "M8[ms]" if self._first.dtype == "M8[ms]" else f"{kind}8[us]"  # As `read` has them.
        with suppress(ValueError, OverflowError):
            if kind == "m":
                times = parse_times(table, self.names[0]).shown
            else:
                found = Columns(table, self.names[1:]).take_time(self.names[0])
                assert found
                times = found[1].shown
            if times.dtype.kind == kind and times[0] == self._first:
                return times.astype(unit)
        # Some cell has spoilt the whole column. Halving finds it.
        if len(frame) <= 2:
            return np.array([self._first, "NaT"][: len(frame)], unit)
        half = (len(frame) + 1) // 2
        rest = self._parsed(frame.iloc[[0, *range(half, len(frame))]])
        return np.concatenate([self._parsed(frame.iloc[:half]), rest[1:]])

    def _fix_order(self, head: Table, shown: Shaped[np.ndarray, " row"]) -> None:
        """Settle whether the day comes first, so that no later date can raise the question."""
        written = re.search(r"(?<![\d:])\b\d\d?([-/. ])\d\d?\1\d", self._anchor[0])
        given, fitting = self._settings, []
        for dayfirst in (True, False) if written and not self._numeric else ():
            self._settings = replace(given, dayfirst=dayfirst)
            if (self.read(head.frame.fillna("").to_numpy().tolist()) == shown).all():
                fitting.append(self._settings)
        if written and len(fitting) == 2 and written[1] != ".":
            raise SeamlineError(
                f"{head.locate(0, self.names[0])}: {quote(self._anchor[0])} could have the day or "
                "the month first. Set data.dayfirst=true or data.dayfirst=false."
            )
        self._settings = fitting[0] if fitting else given
