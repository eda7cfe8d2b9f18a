"""A table of known regimes: from its lines to the stretches of each run."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd

from seamline.data.cells import ERRORS, is_missing, proven_decimal, split_number, to_number
from seamline.data.files import load
from seamline.data.known_column import as_names, as_text
from seamline.data.known_text import COLUMNS, parse_known
from seamline.data.known_times import rows_at
from seamline.data.names import find, fold, tidy
from seamline.data.notes import Notes
from seamline.data.series import Series, Stretch
from seamline.data.settings import Settings
from seamline.data.sources import expand, is_frame, is_single, without_extension
from seamline.data.table import Table, as_table
from seamline.errors import SeamlineError
from seamline.words import counted, listing, printable, quote

# The apostrophes that `report/table.py` puts where a spreadsheet would find a formula.
_DEFUSED = re.compile(r"(?:^|(?<=[;\t\n]))'(?=\s*[=+\-@])|^'(?=\t)")


def read_known(source: Any, runs: Sequence[Series], notes: Notes) -> dict[int, list[Stretch]]:
    """The stretches in a file or a frame, under the index of their run."""
    table = _standard(_open(source, notes))
    frame = table.frame
    written = frame["name"].where(frame["name"].str.strip() != "", frame["regime"])
    written = written.map(lambda cell: _DEFUSED.sub("", cell))
    frame["name"] = written.map(as_names(written, table))
    for blank, fault in (
        (frame["name"] == "", "the regime has no name"),
        (frame["start"] + frame["start_time"] == "", "the start is blank"),
    ):
        if blank.any():
            place = table.locate(int(blank.argmax()))
            raise SeamlineError(f"{place}: {fault}. Fill it in, or remove the {table.unit}.")
    decimal = proven_decimal([*frame["start"], *frame["end"]]) or table.decimal or "."
    owners = frame["series"].map(_match_series(table, [run.name for run in runs]))
    return {
        int(at): _stretches(replace(table, frame=part), runs[int(at)], decimal)
        for at, part in frame.groupby(owners, sort=False)
    }


def _open(source: Any, notes: Notes) -> Table:
    settings, where = Settings(), "the table of known regimes"
    if isinstance(source, str | os.PathLike):
        if not is_single(source):
            raise SeamlineError(f"known: {printable(source)} is not one file. Give one table.")
        path: Path = expand(source, notes)[0][0]
        where = printable(path)
        source = next(iter(load(path, settings, notes, parse_known).values()), [])
    elif not is_frame(source):
        raise SeamlineError(
            f"cannot read known regimes from {type(source).__name__}. Give a file or a DataFrame "
            "with the columns series, regime, start and end."
        )
    return as_table(source, where, settings, notes)


def _standard(table: Table) -> Table:
    """Just the columns of `COLUMNS`, as text and blank if absent, without the blank lines."""
    names, found = list(table.frame.columns), {}
    for role in COLUMNS:
        alike = [name for name in names if fold(name) in (fold(role), fold(f"{role} (2)"))]
        if len(alike) > 1:
            raise SeamlineError(f"{table.where} has two columns {quote(role)}. Remove one.")
        if alike:
            found[role] = alike[0]
    for needed, stand_in in (("regime", "name"), ("start", "start_time")):
        if needed not in found and stand_in not in found:
            find([needed], names, table.where)
    others = [name for name in names if name not in found.values()]
    if others and "end" not in found and "end_time" not in found:
        said = f"no column is called 'end', so each {table.unit} names one row"
        table.note(f"{said}. Left out {listing(others)}.")
    cells = {role: as_text(table, found[role]) if role in found else "" for role in COLUMNS}
    frame = pd.DataFrame(cells, table.frame.index, dtype=object)
    frame = frame.mask(frame.isin(ERRORS), "")
    for role in COLUMNS[3:]:
        frame[role] = frame[role].map(lambda cell: "" if is_missing(cell) else cell.strip())
    frame = frame[[bool("".join(row).strip()) for row in frame.to_numpy()]] if len(frame) else frame
    if frame.empty:
        raise SeamlineError(
            f"{table.where} has a header and nothing else. Add a {table.unit} for each stretch."
        )
    return replace(table, frame=frame.copy())


def _match_series(table: Table, names: list[str]) -> dict[str, int]:
    """The run that each distinct cell of `series` means."""
    exact = {name: at for at, name in enumerate(names)}
    paths = [_path(name) for name in names]
    matched: dict[str, int] = {}
    longest: dict[int, list[str]] = {}
    for row, cell in enumerate(table.frame["series"]):
        if cell in matched:
            continue
        place, text = table.locate(row), tidy(_DEFUSED.sub("", cell))
        if not text and len(names) > 1:
            raise SeamlineError(
                f"{place} names no series, and there are {len(names):,}. "
                f"Say which in the column 'series', such as {quote(names[0])}."
            )
        spellings = [cell, text, without_extension(text)] if text else names
        fits = [exact[spelling] for spelling in spellings if spelling in exact][:1]
        path = _path(without_extension(text))
        fits = fits or [at for at, other in enumerate(paths) if other in (path, _path(text))]
        if not fits:
            # Folders may be left off either name. But a/run and b/run are not the same run.
            fits = [at for at, other in enumerate(paths) if _same_end(path, other)]
            fits = [at for at in fits if _same_end(path, longest.get(at, path))]
            longest |= {at: max(path, longest.get(at, path), key=len) for at in fits}
        if len(fits) > 1:
            raise SeamlineError(
                f"{place}: series {quote(text)} could be any of "
                f"{listing([names[at] for at in fits], most=4)}. Write one of those."
            )
        if not fits:
            nearest = get_close_matches(without_extension(text), names, n=1, cutoff=0)[0]
            raise SeamlineError(
                f"{place}: there is no series {quote(text)} among the "
                f"{counted(len(names), 'series')} read. Did you mean {quote(nearest)}?"
            )
        matched[cell] = fits[0]
    return matched


def _path(name: str) -> list[str]:
    """A name's parts, without what a person or a spreadsheet changes: 007 becomes 7."""
    parts = re.split(r"[/\\]", fold(name))
    return [re.sub(r"^0*(\d+)(?:\.0+)?$", r"\1", part) for part in parts]


def _same_end(one: list[str], other: list[str]) -> bool:
    return one[-len(other) :] == other[-len(one) :]


def _stretches(table: Table, run: Series, decimal: str) -> list[Stretch]:
    """The lines of one run."""
    starts, ends = (_rows(table, column, run, decimal) for column in ("start", "end"))
    frame, stretches = table.frame, []
    begun = dict(zip(frame["start_time"], starts, strict=True))
    lines = zip(starts, ends, frame["name"], frame["end"], frame["end_time"], strict=True)
    for at, (start, end, name, end_row, end_time) in enumerate(lines):
        assert start is not None
        if end is None:
            end = start + 1
        elif not end_row:
            # In "9:00 to 9:30, 9:30 to 10:00" the row at 9:30 begins the second stretch.
            if start < (following := begun.get(end_time) or 0) < end:
                end = following
            if end <= start:
                raise SeamlineError(
                    f"{table.locate(at)}: {quote(run.name)} has no row from the start to "
                    f"end_time {quote(end_time)}. Correct one of them."
                )
        stretches.append(Stretch(start, end, name, table.locate(at)))
    return stretches


def _rows(table: Table, column: str, run: Series, decimal: str) -> list[int | None]:
    """Each line's start or end: the row that it gives, else that of its time, else None."""
    frame, rows = table.frame, {}
    for at, (line, cell) in enumerate(frame[column].items()):
        if cell:
            digits, unit = split_number(cell)
            number = None if unit or cell.isalpha() else to_number(digits, decimal)
            if number is None or not number.is_integer():
                raise SeamlineError(
                    f"{table.locate(at, column)}: {quote(cell)} is not a whole number of rows. "
                    f"Correct it, or call the column {column}_time if it holds times."
                )
            rows[line] = int(number)
    timed = frame[(frame[column] == "") & (frame[f"{column}_time"] != "")]
    if len(timed):
        found = rows_at(replace(table, frame=timed), f"{column}_time", run, column == "end")
        rows |= dict(zip(timed.index, found, strict=True))
    return [rows.get(line) for line in frame.index]
