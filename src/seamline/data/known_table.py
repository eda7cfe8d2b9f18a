"""A table of known regimes: from its lines to the stretches of each run."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from seamline.data.cells import ERRORS, is_missing, proven_decimal, split_number, to_number
from seamline.data.known_column import as_names, as_text
from seamline.data.known_text import COLUMNS
from seamline.data.known_times import rows_at
from seamline.data.names import find, fold, tidy
from seamline.data.run_names import RunNames
from seamline.data.series import Series, Stretch
from seamline.data.table import Table
from seamline.errors import SeamlineError
from seamline.words import listing, quote

# The apostrophes that `report/table.py` puts where a spreadsheet would find a formula.
_DEFUSED = re.compile(r"(?:^|(?<=[;\t\n]))'(?=\s*[=+\-@])|^'(?=\t)")


def is_known_table(table: Table) -> bool:
    names = set(map(fold, table.frame.columns))
    return bool(names & {"regime", "name"} and names & {"start", "starttime"})


def read_table(
    table: Table, runs: Sequence[Series], names: RunNames, own: int | None = None
) -> dict[int, list[Stretch]]:
    """The stretches under the index of their run, which is `own` where a line names none."""
    table = _standard(table)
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
    owners = frame["series"].map(_match_series(table, names, own))
    # Plain lists from here on, since pandas takes milliseconds for each run.
    cells = {column: frame[column].tolist() for column in COLUMNS}
    rows = {column: _given_rows(table, column, decimal) for column in ("start", "end")}
    return {
        int(at): _stretches(table, cells, rows, lines.tolist(), runs[int(at)])
        for at, lines in frame.groupby(owners, sort=False).indices.items()
    }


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


def _match_series(table: Table, runs: RunNames, own: int | None) -> dict[str, int]:
    """The run that each distinct cell of `series` means."""
    matched: dict[str, int] = {}
    for row, cell in enumerate(table.frame["series"]):
        if cell in matched:
            continue
        place, text = table.locate(row), _DEFUSED.sub("", cell)
        if tidy(text):
            at = runs.find(cell if cell in runs else text, place)
        elif (at := own if runs.names[1:] else 0) is None:
            raise SeamlineError(
                f"{place} names no series, and there are {len(runs.names):,}. "
                f"Say which in the column 'series', such as {quote(runs.names[0])}."
            )
        if at is None:
            raise runs.no_such(text, place)
        matched[cell] = at
    return matched


def _stretches(
    table: Table,
    cells: dict[str, list[str]],
    rows: dict[str, list[int | None]],
    lines: list[int],
    run: Series,
) -> list[Stretch]:
    """From the `lines` of one run. Where one gives no row, it gets that of its time."""
    for column, own in rows.items():
        if timed := [at for at in lines if not cells[column][at] and cells[f"{column}_time"][at]]:
            part = replace(table, frame=table.frame.iloc[timed])
            found = rows_at(part, f"{column}_time", run, column == "end")
            for at, row in zip(timed, found, strict=True):
                own[at] = row
    begun, stretches = {cells["start_time"][at]: rows["start"][at] for at in lines}, []
    for at in lines:
        start, end, end_time = rows["start"][at], rows["end"][at], cells["end_time"][at]
        assert start is not None
        if end is None:
            end = start + 1
        elif not cells["end"][at]:
            # In "9:00 to 9:30, 9:30 to 10:00" the row at 9:30 begins the second stretch.
            if start < (following := begun.get(end_time) or 0) < end:
                end = following
            if end <= start:
                raise SeamlineError(
                    f"{table.locate(at)}: {quote(run.name)} has no row from the start to "
                    f"end_time {quote(end_time)}. Correct one of them."
                )
        stretches.append(Stretch(start, end, cells["name"][at], table.locate(at)))
    return stretches


def _given_rows(table: Table, column: str, decimal: str) -> list[int | None]:
    """Each line's start or end, or None where it is blank."""
    rows: list[int | None] = []
    for at, cell in enumerate(table.frame[column]):
        digits, unit = split_number(cell)
        number = None if unit or cell.isalpha() else to_number(digits, decimal)
        if cell and (number is None or not number.is_integer()):
            raise SeamlineError(
                f"{table.locate(at, column)}: {quote(cell)} is not a whole number of rows. "
                f"Correct it, or call the column {column}_time if it holds times."
            )
        rows.append(None if number is None else int(number))
    return rows
