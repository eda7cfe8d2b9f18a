"""From the chunks of a log to a model's rows, numbered as `read` would number them."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from seamline.data.categories import Categories
from seamline.data.cells import is_missing
from seamline.data.live.head import Head, Wanted
from seamline.data.live.lines import DAMAGED, Lines
from seamline.data.live.search import HeadSearch
from seamline.data.names import unnamed
from seamline.data.settings import Settings
from seamline.errors import SeamlineError, log
from seamline.words import counted, quote

#: The `csv` module takes no longer cell.
_LONGEST_LINE = 131_072
#: A time that falls so often before it first rises shows a table in reverse.
_NEWEST_FIRST = 8
_DAY = np.timedelta64(24, "h")
#: Stands for the half of a row that a header was appended to.
_TORN = f"{DAMAGED}torn"
#: Lines after the header that are enough to find the same head again.
_HEAD_ROWS = 100


class Rows(NamedTuple):
    #: The model's channels and then its inputs, with NaN where missing.
    values: Float[np.ndarray, "row column"]
    time: Shaped[np.ndarray, " row"] | None


class LogReader:
    """Takes what `follow` yields. Its rows do not depend on how the bytes are cut into chunks."""

    def __init__(
        self,
        where: str,
        columns: list[str],
        inputs: list[str],
        categories: Categories,
        settings: Settings,
    ) -> None:
        self._where, self._wanted = where, Wanted(columns, inputs, categories, settings)
        self._head: Head | None = None
        self._head_lines: list[str] = []
        self._bare, self._gappy = 0, False
        self._latest: np.generic | None = None
        self._falls: int | None = 0  # None once the time has risen.
        self._begin_file()

    def read(self, chunk: bytes | None) -> Iterator[Rows]:
        """The rows that `chunk` completes."""
        yield from self._take(self._lines.read(chunk or b"", chunk is None), chunk is None)
        if chunk is None:
            self._begin_file()

    def close(self, ended: bool) -> Iterator[Rows]:
        """The rows held back. Unless the input has `ended`, a half-written line is not one."""
        yield from self._take(self._lines.read(b"", last=True) if ended else [], last=True)
        if ended and self._search and not self._head:
            if self._search.fault and len(self._search.lines) > 1:
                raise self._search.fault
            log.warning("%s ended before its first row.", self._where)

    def memory(self) -> str:
        """What it knows of the files so far, which the next one need not repeat."""
        latest = None if self._latest is None else np.array(self._latest)
        time = None if latest is None else [latest.dtype.str, latest.tobytes().hex()]
        return json.dumps([self._head_lines, self._gappy, time])

    def recall(self, memory: str) -> None:
        """Begin a file as the reader that had this `memory` would."""
        lines, gappy, time = json.loads(memory)
        list(self._take(lines, last=True))
        self._bare, self._gappy = 0, gappy
        self._latest = time and np.frombuffer(bytes.fromhex(time[1]), time[0])[0]
        self._begin_file()

    def _begin_file(self) -> None:
        longest = max(_LONGEST_LINE, 50 * len(self._wanted.names))
        self._lines = Lines(self._where, self._wanted.settings.encoding, longest)
        self._line = 0  # How many of the file's lines are dealt with.
        self._search: HeadSearch | None = HeadSearch(self._where, self._wanted, self._head)

    def _take(self, lines: list[str], last: bool) -> Iterator[Rows]:
        while True:
            if self._search:
                if not (head := self._search.add(lines, last)):
                    return
                if not self._head or head.values is not self._head.values:
                    self._head_lines = self._search.lines[: head.layout.start + _HEAD_ROWS]
                lines = self._search.lines[head.layout.start :]
                self._head, self._search = head, None
                self._line += head.layout.start
                # Columns that were matched by position keep their names in the files to come.
                names, count = [each.name for each in head.values], len(self._wanted.columns)
                if not unnamed(names):
                    self._wanted = self._wanted.under(columns=names[:count], inputs=names[count:])
            assert self._head
            rows, count = self._rows(self._head, lines)
            self._line += count
            if rows and len(rows.values):
                yield rows
            if not (lines := lines[count:]):
                return
            if lines[0] not in self._head.above:
                self._search = HeadSearch(self._where, self._wanted.under(header=1), self._head)

    def _rows(self, head: Head, lines: list[str]) -> tuple[Rows | None, int]:
        """The rows in `lines` up to any new header, and the number of lines before that."""
        places, rows, faults = _split(head, lines)
        if not rows:
            return None, len(lines)
        values = np.column_stack(
            [each.read([row[each.at] for row in rows]) for each in head.values]
        )
        for row, at in np.argwhere(np.isinf(values)).tolist():
            column = head.values[at]
            cell = f"{quote(rows[row][column.at].strip())} in {quote(column.name)}"
            faults.setdefault(row, f"{cell} is not a number like the others")
        empty = np.isnan(values).all(axis=1)
        times = None
        if head.time:
            times = head.time.read(rows)
            for row in np.flatnonzero(~np.isfinite(times)).tolist():
                cells = [rows[row][at].strip() for at in head.time.places]
                if not (empty[row] and all(map(is_missing, cells))):
                    faults.setdefault(
                        row, f"{quote(' '.join(cells))} is not a time like the others"
                    )
        bad = np.isin(np.arange(len(rows)), list(faults))
        values[bad] = np.nan

        for at in places[bad | empty].tolist():
            if header := head.appended_header(lines[at]):
                lines[at] = header
                return self._rows(head, [*lines[:at], _TORN])[0], at
            if head.is_header(lines[at]):
                return self._rows(head, lines[:at])
        for row in sorted(faults):
            said = "%s, line %d counts as a missing row: %s."
            log.warning(said, self._where, self._line + places[row] + 1, faults[row])
        if times is None:
            empty[empty] = [head.is_bare(lines[at]) for at in places[empty]]
            return Rows(self._without_spacers(values, empty, places), None), len(lines)
        kept = np.isfinite(times) | bad
        return Rows(values[kept], self._running_on(times[kept], places[kept])), len(lines)

    def _without_spacers(
        self,
        values: Float[np.ndarray, "row column"],
        bare: Bool[np.ndarray, " row"],
        places: Int[np.ndarray, " row"],
    ) -> Float[np.ndarray, "kept column"]:
        """Bare separators are rows once three have come together, or a cell has been missing."""
        absent = np.isnan(values)
        gappy = absent.any(axis=1) & ~absent.all(axis=1)
        if self._gappy or not (self._bare or bare.any()):
            self._gappy |= bool(gappy.any())
            return values
        repeats = np.ones(len(values), int)
        for row in range(len(values)):
            if self._bare and not bare[row]:
                said = "%s: skipped bare separators above line %d. Write NaN for a missing reading."
                log.warning(said, self._where, self._line + places[row] + 1)
            self._bare = self._bare + 1 if bare[row] else 0
            if bare[row]:
                repeats[row] = 3 if self._bare == 3 else 0
            if gappy[row] or self._bare == 3:
                self._gappy = True
                break
        return values.repeat(repeats, axis=0)

    def _running_on(
        self, times: Shaped[np.ndarray, " row"], places: Int[np.ndarray, " row"]
    ) -> Shaped[np.ndarray, " row"]:
        """The times with a clock carried past midnight. Says where they go back."""
        timed = np.flatnonzero(np.isfinite(times))
        if not len(timed):
            return times
        latest: np.ndarray | np.generic | None = self._latest
        if latest is None or latest.dtype != times.dtype:
            latest = times[timed[0]]
        latest = np.array([latest])
        if times.dtype.kind == "m":
            # A move back by most of a day is one forward, to the next.
            days = np.diff(times[timed] % _DAY, prepend=latest % _DAY) / _DAY < -0.5
            carried = times[timed] % _DAY + (latest // _DAY + np.cumsum(days)) * _DAY
            times[timed] = np.maximum(times[timed], carried * (times[timed] <= _DAY))
        before = np.append(latest, times[timed][:-1])
        back, risen = times[timed] < before, np.logical_or.accumulate(times[timed] > before)
        if self._falls is not None:
            self._falls += int((back & ~risen).sum())
            if self._falls >= _NEWEST_FIRST:
                raise SeamlineError(
                    f"{self._where} has its newest rows first, so it cannot be followed. Use "
                    "`seamline segment`, or set data.time=false to take the rows as they come."
                )
            self._falls = None if risen[-1] else self._falls
        for row in timed[back]:
            said = "%s, line %d: the time goes back; rows are counted as they come."
            log.warning(said, self._where, self._line + places[row] + 1)
        self._latest = times[timed[-1]]
        return times


def _split(
    head: Head, lines: list[str]
) -> tuple[Int[np.ndarray, " row"], list[list[str]], dict[int, str]]:
    """Which lines are rows, their cells, and the fault of each row whose cells are left blank."""
    width, places, faults = len(head.names), [], {}
    rows: list[list[str]] = []
    # A logger may leave out the last cells if they are only for remarks.
    least = 1 + max([*head.layout.kinds, *(column.at for column in head.values)])
    for at, line in enumerate(lines):
        if not line.strip(" ") or line in head.above:
            continue
        cells = head.cells(line)
        if line.startswith("# ") and (0 in head.layout.kinds or len(cells) != width):
            continue
        if len(cells) != width:
            if line == _TORN:
                faults[len(rows)] = "it breaks off, and the header follows"
            elif DAMAGED in line:
                faults[len(rows)] = "it is binary, too long, or has a quote that is not closed"
            elif not head.is_bare(line) and (len(cells) < least or "".join(cells[width:]).strip()):
                faults[len(rows)] = f"it has {counted(len(cells), 'cell')}, not {width}"
            cells = [""] * width if len(rows) in faults else (cells + [""] * width)[:width]
        places.append(at)
        rows.append(cells)
    return np.array(places), rows, faults
