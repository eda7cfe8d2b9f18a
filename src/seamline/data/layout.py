"""Where the table lies in a text file: its separator, its header, its first and last rows."""

import csv
import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import dropwhile, pairwise, takewhile
from statistics import mode
from typing import TypeVar

from seamline.data.cells import Kind, is_code, kind_of
from seamline.data.roles import is_time_name, timeline, year_in
from seamline.data.settings import Settings
from seamline.data.stacked import stacked
from seamline.errors import SeamlineError
from seamline.words import counted, quote

#: The separator of a file that has one column.
NO_SEPARATOR = "\x1f"
_Item = TypeVar("_Item")
_DIGIT = re.compile(r"\d")
_VALUES = (Kind.NUMBER, Kind.TIME)
_UNIT = re.compile(
    r"|-|[\[(].*[\])]|.*[%°].*|\w{1,4}[/·]\w{1,4}(?:\^?\d)?|units?|(?:yy|dd|mm|hh)[ymdhs:/. -]*"
    r"|[kmµμunhcgd]?(?:m[23²³]?|s|g|v|a|w|wh|pa|hz|n|nm|j|l|bar|ohm|b)|[ckfh]|sec|seconds|min|psi"
    r"|rpm|pp[mb]|rad|deg ?[cf]?|volts?|amps?|counts?|pcs|eur|usd|utc|ts|rn|avg|smp|tot|max",
    re.IGNORECASE,
)
_NEVER_NAMES = re.compile(r"```|sep=|[#%].*: ", re.IGNORECASE)
SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum(?:me|a)?|gesamt|mean|average|avg|median|count"
    r"|min(?:imum)?|max(?:imum)?|st(?:d|dev)",
    re.IGNORECASE,
)


@dataclass
class Row:
    """The cells of lines[start:stop], which is one line unless a quoted cell has breaks."""

    cells: list[str]
    start: int
    stop: int

    @cached_property
    def kinds(self) -> list[Kind]:
        return [kind_of(cell) for cell in self.cells]

    @property
    def filled(self) -> int:
        """The number of cells, without empty ones at the end."""
        return max((at + 1 for at, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_comment(self) -> bool:
        marked = bool(self.cells) and self.cells[0].startswith(("#", "%", "//"))
        return marked and self.kinds[0] is not Kind.MISSING  # As #N/A is.


@dataclass
class Layout:
    separator: str
    #: Rows of data from all over the file's head, and the kind of each column that holds values.
    sample: list[Row]
    kinds: dict[int, Kind]
    head: list[Row]
    header: Row | None = None
    start: int = 0

    def count(self, row: Row, *kinds: Kind) -> int:
        """How many of the row's cells in the columns of values are of these kinds."""
        return sum(row.kinds[at] in kinds for at in self.kinds if at < len(row.cells))

    def is_data(self, row: Row) -> bool:
        fits = all(
            at < len(row.cells) and row.kinds[at] in (kind, Kind.MISSING)
            for at, kind in self.kinds.items()
        )
        return fits and self.count(row, *_VALUES) > 0 and not row.is_comment

    def is_names(self, row: Row) -> bool:
        blank_corner = bool(row.cells) and not row.cells[0]
        named = 2 * self.count(row, Kind.TEXT) + blank_corner > len(self.kinds)
        return named and not self.count(row, *_VALUES)

    def is_short(self, row: Row) -> bool:
        return len(row.cells) < min(len(other.cells) for other in self.sample)

    def is_footer(self, row: Row) -> bool:
        if not self.kinds:  # A table of text.
            return not any(row.cells) or row.is_comment or self.is_short(row)
        if not any(kind in _VALUES for kind in row.kinds):
            return (Kind.TEXT in row.kinds and not self.is_familiar(row)) or not any(row.cells)
        if self.is_short(row) and row.kinds[0] is Kind.TEXT and 0 not in self.kinds:
            return row.cells[0] not in {other.cells[0] for other in self.sample}
        if 0 not in self.kinds or row.kinds[0] in _VALUES:
            return False
        sparse = self.count(row, *_VALUES) < len(self.kinds) - 1 or row.cells[0].endswith(":")
        if row.kinds[0] is Kind.MISSING:
            return self.kinds[0] is Kind.TIME
        return sparse or row.is_comment or self.is_short(row)

    def is_familiar(self, row: Row) -> bool:
        """Whether a row's words are those of other rows, so that it only lacks its numbers."""
        seen = {cell for other in self.sample for cell in enumerate(other.cells)}
        words = {(at, cell) for at, cell in enumerate(row.cells) if row.kinds[at] is Kind.TEXT}
        return (
            not self.is_short(row) and words <= seen and self.kinds.keys().isdisjoint(dict(words))
        )


def split(lines: list[str], separator: str, trim: bool = True) -> list[Row]:
    if separator == " ":
        words = [re.findall(r'"[^"]*"|[^ \t]+', line) for line in lines]
        return [Row([c.strip('"') for c in row], at, at + 1) for at, row in enumerate(words)]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=trim)
    rows: list[Row] = []
    for row in reader:
        cells = list(map(str.strip, row)) if trim else row
        rows.append(Row(cells, rows[-1].stop if rows else 0, reader.line_num))
    return rows


def declared_separator(line: str) -> str | None:
    """The separator in a first line such as Excel's "sep=;"."""
    declared = re.fullmatch(r'"?sep=(.)"?\W*', line, re.IGNORECASE | re.ASCII)
    return declared[1] if declared and declared[1].isascii() else None


def find_layout(lines: list[str], where: str, settings: Settings) -> Layout:
    """The layout of a file that begins with `lines`."""
    given = settings.separator or declared_separator(lines[0])
    probe = _spread(_later(list(filter(_DIGIT.search, lines[settings.header or 0 :]))), 12)
    votes = [mark for line in probe[::-1] if (mark := _best_separator(line))]
    separator = given or mode(votes or ",")
    if text := _lay_out_text(lines, given, settings):
        return text
    layout = _lay_out(lines, separator, where, settings)
    if settings.header is None and (dated := _dated_header(layout)):
        layout = _lay_out(lines, separator, where, replace(settings, header=dated.stop))
    if not given and separator in ", " and _is_one_number(layout, lines, settings):
        layout = _lay_out(lines, NO_SEPARATOR, where, settings)
    if layout.header is not None:
        _fit_header(layout, layout.header, lines[layout.header.start], where, settings)
    if layout.header is not None and settings.header is None:
        layout.header = _with_lines_above(layout.header, layout.head, settings)
    return layout


def _with_lines_above(header: Row, rows: list[Row], settings: Settings) -> Row:
    filled = [row for row in rows if row.stop <= header.start and any(row.cells)]
    above = list(takewhile(lambda row: not row.is_comment, reversed(filled)))
    cells, taken = stacked(header.cells, [row.cells for row in above], settings)
    return Row(cells, [header, *above][taken].start, header.stop)


def _later(items: list[_Item]) -> list[_Item]:
    """Without the first half if there are many, since that may be the details of an export."""
    return items[len(items) // 2 :] if len(items) > 100 else items


def _spread(items: list[_Item], count: int = 24) -> list[_Item]:
    """At least `count` items, and under twice as many, from all over."""
    return items[:: max(1, len(items) // count)]


def _best_separator(line: str) -> str | None:
    """The separator that makes the most of this line into numbers and times, if any does."""
    best, most = None, 0
    for mark in [*filter(line.__contains__, "\t;|, "), NO_SEPARATOR]:
        values = [cell for cell in split([line], mark)[0].cells if kind_of(cell) in _VALUES]
        if (explained := sum(map(str.isalnum, "".join(values)))) > most:
            best, most = mark, explained
        if most == sum(map(str.isalnum, line)):
            break
    return best


def _lay_out_text(lines: list[str], separator: str | None, settings: Settings) -> Layout | None:
    """The layout of a table that has nothing but categories, if this is one."""
    body = [line for line in lines[max(0, (settings.header or 0) - 1) :] if line[:1] not in "#"]
    probe = _spread(body[len(body) // 4 + 1 :])  # Clear of titles.
    # The space in "stage 1" separates nothing, under a header that has none.
    worded = body and " " not in body[0].strip() and all(line[0].isalpha() for line in probe)
    votes = set(map(_best_separator, probe)) - {None, NO_SEPARATOR, " " if worded else None}
    separator = separator or max(",\t;|", key=lambda mark: sum(mark in line for line in probe))
    cells = (cell for row in split(probe, separator) for cell in row.cells)
    if votes - {separator} or any(kind_of(cell) in _VALUES and not is_code(cell) for cell in cells):
        return None
    head = split(lines, separator)
    rows = [row for row in head if any(row.cells) and not _NEVER_NAMES.match(row.cells[0])]
    rows = [row for row in rows if row.stop >= (settings.header or 0) and not row.is_comment]
    if len(rows) < 2:
        return None
    width = mode(len(row.cells) for row in rows[::-1])
    rows = [row for row in rows if len(row.cells) == width]
    if settings.header is None:  # A spreadsheet pads a title with empty cells.
        usual = mode(row.filled for row in rows)
        rows = list(dropwhile(lambda row: row.filled < usual, rows))
    first, *rest = rows
    sample = _spread(rest, 100)
    repeats = []
    for at in range(width):
        words = [row.cells[at] for row in sample if row.kinds[at] is Kind.TEXT]
        repeats.append(len(words) - len(set(words)))
        # Stages "rest", "1" and "2" are text. Numbers under a long title are not.
        valued = any(row.kinds[at] in _VALUES for row in sample)
        if valued and repeats[-1] <= max(2, len(sample) / 10):
            return None
    if not sample or not (any(repeats) or settings.columns):
        return None
    # A first line of words that come again below is data.
    again = any(a == b != "" for row in rest for a, b in zip(first.cells, row.cells, strict=True))
    if settings.header == 0 or (settings.header is None and again):
        return Layout(separator, sample, {}, head, None, first.start)
    return Layout(separator, sample, {}, head, first, first.stop)


def _dated_header(layout: Layout) -> Row | None:
    """A line of years or dates over the data, which would pass for data or for a title."""
    rows = [row for row in layout.head if any(row.cells)]
    for row, below in pairwise(rows[:50]):
        times = timeline(row.cells)
        if not times and 2 * layout.count(row, *_VALUES) > len(layout.kinds):
            break  # The data has begun.
        under = [below.cells[at] for at in times if at < len(below.cells)]
        named = layout.header and layout.header is not row and layout.header.filled >= row.filled
        if not under or named or Kind.TIME in map(kind_of, under):
            continue
        # A few readings of around 2000 may rise by chance.
        if not all(map(year_in, under)) or (len(times) > 6 and not timeline(below.cells)):
            return row
    return None


def _lay_out(lines: list[str], separator: str, where: str, settings: Settings) -> Layout:
    rows = split(lines, separator)
    settings.check_size(where, channels=max(len(row.cells) for row in rows))
    below = [row for row in rows if row.start >= (settings.header or 0)]
    numeric = [row for row in below if any(map(_DIGIT.search, row.cells)) and not row.is_comment]
    valued = [row for row in _spread(_later(numeric)) if any(kind in _VALUES for kind in row.kinds)]
    if not valued:
        # Perhaps only True and False, or only missing values: let the columns speak.
        valued = [row for row in _spread(below) if Kind.NUMBER in row.kinds]
    if not valued:
        raise SeamlineError(
            f"{where} has no rows of numbers or of repeating categories; it begins "
            f"{quote(next(filter(None, lines), ''))}. "
            "Check that it is the right file and was saved whole, or set data.separator."
        )
    # Among equals the later width wins: details of an export come before its table.
    width = mode(len(row.cells) for row in valued[::-1])
    sample = [row for row in valued if len(row.cells) == width]
    kinds = {}
    for at in range(width):
        seen = [row.kinds[at] for row in sample[::-1] if row.kinds[at] is not Kind.MISSING]
        if seen and (kind := mode(seen)) in _VALUES:
            kinds[at] = kind
    layout = Layout(separator, sample, kinds, rows)
    first = next((row for row in below if layout.is_data(row)), sample[0])
    layout.sample = [row for row in valued if row.start >= first.start] or [first]
    above = [row for row in rows[: rows.index(first)] if any(row.cells)]
    above = [row for row in above if not _NEVER_NAMES.match(row.cells[0])]
    if settings.header:
        layout.header = next(row for row in rows if row.stop >= settings.header)
    elif settings.header is None:
        layout.header = _find_header(layout, above, first)
    layout.start = _find_start(layout, rows, first, settings)
    layout.sample = [row for row in layout.sample if row.start >= layout.start] or [first]
    common = [row for row in layout.sample if len(row.cells) == width]
    if len(common) >= 0.8 * len(layout.sample) or len(layout.sample) - len(common) == 1:
        layout.sample = common or layout.sample
    return layout


def _find_header(layout: Layout, above: list[Row], first: Row) -> Row | None:
    """The line of names nearest above the data, passing over a line of units."""
    names = [row for row in above if layout.is_names(row)]
    while len(names) > 1 and _is_units(names[-1]) and names[-2].stop == names[-1].start:
        if names[-2].filled < names[-1].filled or names[-2].is_comment:
            break
        names.pop()
    if names:
        return names[-1]
    if above and not above[-1].is_comment:
        last, text = above[-1], layout.count(above[-1], Kind.TEXT)
        # Names may be numbers, as in "time,400,410,420".
        timed = is_time_name(last.cells[0]) or layout.kinds.get(0) is Kind.TIME
        if len(last.cells) == len(first.cells) and text and last.filled > 1:
            return last if timed or 2 * text > len(layout.kinds) else None
        if last.filled > 1 and layout.separator != " " and set(last.kinds) == {Kind.TEXT}:
            return last  # Of the wrong width, which `_fit_header` mends or reports.
        # Over nothing but an index and text, no name stands above a value.
        indexed = list(layout.kinds) == [0] and not last.cells[0]
        if indexed and len(last.cells) == len(first.cells) and not layout.is_familiar(last):
            return last
    # pandas heads unnamed columns 0, 1, 2, ... and leaves the corner over its index blank.
    corner = int(not first.cells[0])
    counts = first.cells[corner:] == [str(at) for at in range(len(first.cells) - corner)]
    later = [cell for row in layout.sample if row is not first for cell in row.cells]
    whole = all(cell.lstrip("-").isdigit() for cell in later)
    if counts and len(first.cells) > 1 and (corner or not whole) and not above:
        return Row([""] * len(first.cells), first.start, first.stop)
    return None


def _is_units(row: Row) -> bool:
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells)
    return 2 * units >= len(row.cells) or len(set(row.cells)) == 1 < len(row.cells)


def _find_start(layout: Layout, rows: list[Row], first: Row, settings: Settings) -> int:
    """The first line of data. It may come before `first`: a flawed row is still a row."""
    floor = layout.header.stop if layout.header else 0
    start = max(first.start, floor)
    for row in reversed(rows[: rows.index(first)]):
        text = layout.count(row, Kind.TEXT)
        if row.start < floor or (text and not layout.count(row, *_VALUES)):
            break
        if not row.cells or row.is_comment:
            continue
        dashes = any(row.cells) and not "".join(row.cells).strip("-")
        if dashes and row.start == floor > 0:
            break  # A rule under the header, or a line of units that has none to give.
        if layout.header is None and len(row.cells) != len(first.cells):
            break
        if layout.header is None and text and (settings.header == 0 or row.filled < first.filled):
            break
        if layout.header is None and row.kinds[0] is Kind.TIME != layout.kinds.get(0):
            break
        start = row.start
    return start


def _is_one_number(layout: Layout, lines: list[str], settings: Settings) -> bool:
    """Whether lines such as 12,5 or 1 200 hold one number, not two."""
    data = [line.strip() for line in lines[layout.start :] if re.match(r"\s*-?\d", line)]
    mark = layout.separator
    if not data or any(
        kind_of(line) is not Kind.NUMBER or line[-1] == "," for line in _spread(data)
    ):
        return False
    if layout.header is not None and len(layout.header.cells) > 1 and mark == ",":
        return False
    if not any(mark in line for line in data) or (mark == "," and settings.decimal == ","):
        return True
    above = [row for row in split(lines[: layout.start], mark) if any(row.cells)]
    one_name = any(
        len(row.cells) == 1 and not row.is_comment and row.stop == layout.start
        for row in above[-1:]
    )
    uneven = len({line.count(mark) for line in data}) > 1 and layout.header is None
    padded = any(re.search(rf"{mark}0\d", line) for line in data) and layout.header is None
    return one_name or uneven or padded


def _fit_header(layout: Layout, header: Row, line: str, where: str, settings: Settings) -> None:
    """Give the header a name for each column of data, or refuse it."""
    width = mode(len(row.cells) for row in layout.sample)
    filled = max(row.filled for row in layout.sample)
    comment = header.is_comment and header.cells[0] != "#" if layout.separator != " " else False
    if comment and header.cells[0].startswith(("# ", "% ")):
        header.cells[0] = header.cells[0][2:]
    if layout.separator == " " and len(header.cells) != width:
        # Names with spaces in them stand further apart, or end in a unit.
        bare = line.lstrip("#% \t").rstrip()
        spellings = [
            split([bare], " ")[0].cells,
            re.split(r"\s{2,}|\t", bare),
            re.split(r"\s+(?![\[(])", bare),
        ]
        header.cells = next((names for names in spellings if len(names) == width), header.cells)
        timed = layout.kinds.get(0) is layout.kinds.get(1) is Kind.TIME
        if len(header.cells) == width - 1 and timed:
            header.cells.insert(0, "date")
        if len(header.cells) > width and not settings.header:
            layout.header = None  # A title, then.
            return
    if width == 1 and not settings.header and re.search(r" -?\d+[.,]\d\d+$", line):
        raise SeamlineError(
            f"{where}, line {header.start + 1}: {quote(header.cells[0])} is not a number. "
            f"Correct it, or set data.header={header.start + 1} if it is the column's name."
        )
    corner = [row.cells[0] for row in layout.sample]
    distinct = all(map(str.isdigit, corner)) and corner == sorted(set(corner), key=int)
    if len(header.cells) == filled - 1 and distinct and int(corner[0]) <= 1:
        header.cells.insert(0, "")  # R writes no name over its row numbers.
    if len(header.cells) < filled:
        if header.is_comment or comment:
            layout.header = None
            return
        row = next(row for row in layout.sample if row.filled > len(header.cells))
        raise SeamlineError(
            f"{where}, line {row.start + 1} has {row.filled} cells, but the header on line "
            f"{header.start + 1} has {counted(len(header.cells), 'name')}. Quote cells that hold "
            "the separator, or set data.header to the line with the names (0 for none)."
        )
