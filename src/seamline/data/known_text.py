"""The text of a table of known regimes.

`text.parse` finds a table by its numbers, and passes over lines that do not look like the rest.
This one is mostly names and no line of it may be lost, so it is found by its header.
"""

import csv
from collections.abc import Container

import pandas as pd

from seamline.data.layout import SUMMARY, Row, declared_separator, split
from seamline.data.names import column_names, fold
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.data.table import Table
from seamline.data.text import too_many_cells, unparsed
from seamline.errors import SeamlineError
from seamline.words import counted, quote

COLUMNS = ("series", "regime", "name", "start", "end", "start_time", "end_time")
_HEAD_LINES = 50


def parse_known(
    data: bytes, where: str, settings: Settings, notes: Notes, unit: str, runs: Container[str]
) -> Table:
    """Every cell as text, with the spaces around it. A line that names a run is no comment."""
    if not data.strip(b" \t\n,;"):
        raise SeamlineError(f"{where} is empty. Give the columns series, regime, start and end.")
    lines = [
        "" if line.startswith("```") and line.partition(",")[0] not in runs else line
        for line in [*data.decode().split("\n"), ""]
    ]
    try:
        top, separator = _find_header(lines, settings)
        padded = f"{separator} " in lines[top]
        header, *rows = split(
            ["" if at < top else line for at, line in enumerate(lines)], separator, padded
        )[top:]
    except csv.Error as error:
        raise unparsed(where, error, 0) from None
    if (last := [header, *rows][-1]).cells:  # It has swallowed the blank line that was added.
        raise SeamlineError(
            f"{where}, {unit} {last.start + 1}: a quote is never closed. Close or remove it."
        )
    names = column_names([header.cells[0].removeprefix("# "), *header.cells[1:]])
    rows = [row for row in rows if "".join(row.cells).strip() and row.cells != header.cells]
    skipped = [at for at in range(top) if lines[at].strip(" \t,;")]
    comments = {it.start for it in rows if it.cells[0].startswith("# ") and it.cells[0] not in runs}
    skipped, rows = [*skipped, *comments], [row for row in rows if row.start not in comments]
    while len(rows) > 1 and _is_footer(rows[-1], names):
        skipped.append(rows.pop().start)
    if skipped:
        first = quote(lines[min(skipped)])
        notes.add(where, f"skipped {counted(len(skipped), unit)} beside the table, from {first}.")
    for row in rows:
        if "".join(row.cells[len(names) :]).strip():
            raise too_many_cells(where, row.start + 1, len(names))
    cells = [(row.cells + [""] * len(names))[: len(names)] for row in rows]
    frame = pd.DataFrame(cells, [row.start + 1 for row in rows], names, dtype=object)
    return Table(frame, where, unit, "," if separator == ";" else ".")


def _find_header(lines: list[str], settings: Settings) -> tuple[int, str]:
    """The first line and separator that give the most of the columns' names."""
    wanted = set(map(fold, COLUMNS))
    marks = settings.separator or declared_separator(lines[0]) or ",;\t| "

    def merit(choice: tuple[int, str]) -> int:
        line = lines[choice[0]].removeprefix("# ")
        return len(wanted & set(map(fold, split([line], choice[1])[0].cells)))

    filled = [at for at, line in enumerate(lines) if line.strip()][:_HEAD_LINES]
    return max(((at, mark) for at in filled for mark in marks), key=merit)


def _is_footer(row: Row, names: list[str]) -> bool:
    """A remark in the first cell alone, or a total, which names no regime."""
    first, *others = (cell.strip() for cell in row.cells)
    named = any(
        cell and fold(name) in ("regime", "name")
        for name, cell in zip(names[1:], others, strict=False)
    )
    total = SUMMARY.fullmatch(first.rstrip(":")) and fold(names[0]) == "series" and not named
    return bool(total) or (" " in first and not any(others))
