"""Delimited text. The ends of a file show its layout; pandas' C parser reads the rest."""

import csv
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seamline.data.cells import COMMON_MISSING, ERRORS, Kind, looks_grouped, proven_decimal
from seamline.data.layout import NO_SEPARATOR, SUMMARY, Layout, find_layout, split
from seamline.data.names import column_names, look_up
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.data.table import Table
from seamline.errors import SeamlineError
from seamline.words import counted, first_line, quote

_HEAD_LINES, _HEAD_BYTES, _CHUNK_CELLS = 200, 2_000_000, 2_000_000


def parse(data: bytes, where: str, settings: Settings, notes: Notes, unit: str = "line") -> Table:
    """The table in UTF-8 text whose lines end in a line feed."""
    if not re.search(rb"\S", data):
        raise SeamlineError(f"{where} is empty. Check the export, or leave this file out.")
    refuse_markup(data, where)
    try:
        head = _head(data, settings)
        layout = find_layout([line.decode() for line in head], where, settings)
        begin = sum(len(line) + 1 for line in head[: layout.start])
        body, footer = _without_footer(data, begin, layout)
    except csv.Error as error:
        raise unparsed(where, error, 0) from None
    header = layout.header
    title = [
        line.decode()
        for at, line in enumerate(head[: layout.start])
        if re.search(rb"[^\s,;]", line) and not (header and header.start <= at < header.stop)
    ]
    for lines, side in ((title, "above"), (footer, "below")):
        if lines:
            skipped = f"skipped {counted(len(lines), unit)} {side} the data"
            notes.add(where, f"{skipped}, from {quote(lines[0])}.", side)

    cells = header.cells if header else []
    width = max(len(cells), *(len(row.cells) for row in layout.sample))
    names = column_names(cells + [""] * (width - len(cells)))
    count = body.count(b"\n") + 1
    settings.check_size(where, rows=count, channels=width, size=4 * count * width)
    decimal = settings.decimal or find_decimal(layout, names, where, notes)
    frame = _read_csv(body, layout, names, where, replace(settings, decimal=decimal))
    frame.index = pd.RangeIndex(layout.start + 1, layout.start + 1 + len(frame))
    frame = _without_blank_rows(frame, body, layout, where, notes)
    # A separator at the end of each line does not make a column.
    while width > max(1, header.filled if header else 0) and frame[width - 1].isna().all():
        width -= 1
    frame = frame.iloc[:, :width]
    frame.columns = pd.Index(column_names((cells + [""] * width)[:width]), dtype=object)
    return Table(frame, where, unit, decimal)


def refuse_markup(data: bytes, where: str) -> None:
    if re.match(rb'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!doctype|<html)', data, re.IGNORECASE):
        raise SeamlineError(f"{where} is JSON, XML or HTML, not a table. Save it as CSV.")


def _head(data: bytes, settings: Settings) -> list[bytes]:
    """The first lines: enough of them to be well into the numbers."""
    end = data.find(b"\n", _HEAD_BYTES)
    lines = (data if end < 0 else data[:end]).split(b"\n", 20_000)[:20_000]
    start = settings.header or 0
    numbers = re.compile(rb'^\s*"?-?\d|[,;\t|] *"?-?\d[\d.]*"?(?:$|[,;\t|])')
    enough = start + _HEAD_LINES
    while enough < len(lines) and not all(map(numbers.search, lines[enough - 3 : enough])):
        enough *= 2
    return lines[: enough if enough == start + _HEAD_LINES else 2 * enough]


def _without_footer(data: bytes, begin: int, layout: Layout) -> tuple[bytes, list[str]]:
    end = len(data)
    footer: list[str] = []
    while end > begin:
        start = max(begin, data.rfind(b"\n", begin, end) + 1)
        line = data[start:end].decode()
        row = split([line], layout.separator)[0]
        word = row.cells[0] if row.cells else ""
        # "Total" may also be the name of a series in a long table.
        summary = SUMMARY.fullmatch(word.rstrip(":")) and (
            0 in layout.kinds or data.count(line[: len(word) + 1].encode(), begin) == 1
        )
        # A logger that is switched off leaves half a line, and perhaps half a number.
        cut_short = end == len(data) and layout.is_short(row)
        if line.count('"') % 2 or line == '""':
            break
        if not (summary or cut_short or layout.is_footer(row)):
            break
        if any(row.cells):
            footer.insert(0, line)
        end = start - 1
    return data[begin : max(begin, end)], footer


def find_decimal(layout: Layout, names: list[str], where: str, notes: Notes) -> str | None:
    """The file's decimal mark, or None if its first rows do not show it."""
    numeric = [at for at, kind in layout.kinds.items() if kind is Kind.NUMBER]
    for rows in (layout.sample, [row for row in layout.head if row.start >= layout.start]):
        columns = {at: [row.cells[at] for row in rows if at < len(row.cells)] for at in numeric}
        if proven := proven_decimal(cell for cells in columns.values() for cell in cells):
            if proven == "," and layout.separator == NO_SEPARATOR:
                notes.add(
                    where, "read as one column with decimal commas. If two, set data.separator."
                )
            return proven
    # Every mark, if there is any, stands before exactly three digits.
    for at, cells in columns.items():
        commas, points = (any(mark in cell for cell in cells) for mark in ",.")
        if commas and layout.separator == ",":
            notes.add(where, "read 1,234 as a whole number. If it is not, set data.decimal=comma.")
            return "."
        if commas and not points and layout.separator == ";" and not looks_grouped(cells, ","):
            notes.add(where, "read 1,234 as a decimal. If it is not, set data.decimal=point.")
            return ","
        if points and layout.separator in ";\t" and looks_grouped(cells, "."):
            cell = next(cell for cell in cells if "." in cell)
            raise SeamlineError(
                f"{where}, column {quote(names[at])}: the point in {quote(cell)} could mark "
                "decimals or thousands. Set data.decimal=point or data.decimal=comma."
            )
        if points and layout.separator == ";":
            notes.add(where, "read 1.234 as a decimal. If it is not, set data.decimal=comma.")
    return None


def _read_csv(
    body: bytes, layout: Layout, names: list[str], where: str, settings: Settings
) -> pd.DataFrame:
    positions = list(range(len(names)))
    if not body:
        return pd.DataFrame(columns=positions)
    # As an id or a label, 007 is not 7, and "NA" and "None" are names like any other.
    time = settings.time if settings.date_format else None
    keys = (settings.id, settings.labels, settings.known, time)
    verbatim = {look_up(key, names) for key in keys if key is not None} - {None}
    # Among words, "None" may be a category.
    among_words = [word for word in COMMON_MISSING if word != "None"]
    missing = {at: COMMON_MISSING if at in layout.kinds else among_words for at in positions}
    options: dict[str, Any] = {
        "sep": r"\s+" if layout.separator == " " else layout.separator,
        "decimal": "," if settings.decimal == "," != layout.separator else ".",
        "dtype": dict.fromkeys(verbatim, object),
        "na_values": {at: ["", *ERRORS] if at in verbatim else missing[at] for at in positions},
        "keep_default_na": False,
        "skipinitialspace": True,
        "skip_blank_lines": False,  # So that a row's index tells its line.
        "low_memory": False,  # Its own chunks would warn of mixed types; ours do not.
        "chunksize": max(1, _CHUNK_CELLS // len(names)),
    }
    try:
        # The added first line fixes the width, so that a longer line is an error, not an index.
        first = layout.separator.join(map(str, positions)).encode() + b"\n"
        with pd.read_csv(io.BytesIO(first + body), header=0, names=positions, **options) as reader:
            chunks = list(reader)
    except (ValueError, OverflowError) as error:
        raise unparsed(where, error, layout.start - 1) from None
    if not isinstance(chunks[0].index, pd.RangeIndex):
        raise too_many_cells(where, layout.start + 1, len(names))
    # Where chunks disagree on a column's type, it becomes a column of objects.
    return chunks[0] if len(chunks) == 1 else pd.concat(chunks, ignore_index=True)


def unparsed(where: str, error: Exception, offset: int) -> SeamlineError:
    if match := re.search(r"Expected (\d+) fields in line (\d+)", str(error)):
        return too_many_cells(where, int(match[2]) + offset, int(match[1]))
    if match := re.search(r"inside string starting at row (\d+)", str(error)):
        line = int(match[1]) + offset + 1
        return SeamlineError(f"{where}, line {line}: a quote is never closed. Close or remove it.")
    return SeamlineError(f"{where} is not a table ({first_line(error)}). Save it as CSV.")


def too_many_cells(where: str, line: int, width: int) -> SeamlineError:
    return SeamlineError(
        f"{where}, line {line} has more than the {counted(width, 'cell')} of other lines. "
        "Correct it, or quote cells that hold the separator."
    )


def _without_blank_rows(
    frame: pd.DataFrame, body: bytes, layout: Layout, where: str, notes: Notes
) -> pd.DataFrame:
    """Drop blank lines and comments, but keep rows of missing values: they hold a place in time."""
    commented = 0 in layout.kinds and frame[0].dtype.kind == "O" and b"\n# " in body
    if not commented and not frame[0].hasnans:
        return frame
    absent = frame.isna().to_numpy()
    suspects = absent.all(axis=1)
    if commented:
        suspects = suspects | frame[0].astype(str).str.startswith("# ").to_numpy(bool)
    if not suspects.any():
        return frame
    breaks = np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n"))
    if len(breaks) + 1 != len(frame):  # Quoted cells span lines, so rows are not lines.
        return frame.iloc[np.flatnonzero(~suspects)]
    edges = np.concatenate([[-1], breaks, [len(body)]])
    blank, bare = np.zeros((2, len(frame)), dtype=bool)
    for row in np.flatnonzero(suspects):
        line = body[edges[row] + 1 : edges[row + 1]].strip(b" ")
        blank[row] = not line or line.startswith(b"# ")
        bare[row] = bool(line) and not line.strip(layout.separator.encode() + b" \t")
    # Bare separators are a spreadsheet's spacer, or a program's row of missing values. They
    # count as the latter if they come in a stretch, or if other missing cells look the same.
    partly = absent[~suspects][:, list(layout.kinds)]
    gappy = (partly.any(axis=0) & ~partly.all(axis=0)).any()
    if bare.any() and not gappy and not (bare[2:] & bare[1:-1] & bare[:-2]).any():
        blank |= bare
    if blank.any() and Kind.TIME not in layout.kinds.values():
        notes.add(
            where,
            f"skipped {counted(int(blank.sum()), 'blank row')}, from line "
            f"{frame.index[int(blank.argmax())]}. Write NaN for a reading that is missing.",
            "blank rows",
        )
    return frame.iloc[np.flatnonzero(~blank)]
