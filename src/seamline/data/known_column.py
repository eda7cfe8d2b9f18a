"""A column of regime names, and the stretches of rows that it names."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from seamline.data.cells import NO_NAMES
from seamline.data.series import Stretch
from seamline.data.table import Table, as_written
from seamline.errors import SeamlineError
from seamline.words import quote

# Less than `printable` removes: Persian words and emoji need their joiners.
_GAP = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u200b\ufeff]")
_WHOLE = re.compile(r"-?\d+")
_FLOAT = re.compile(r"-?\d+[.,]\d+(?:e[-+]\d\d)?")


def as_text(table: Table, column: str) -> Shaped[np.ndarray, " row"]:
    """Each cell as it is written. A frame's 1.0 is "1", and its missing cells are empty."""
    try:
        codes, cells = pd.factorize(table.frame[column])
    except TypeError:
        raise SeamlineError(
            f"{table.where}: column {quote(column)} holds lists. Give one value a cell."
        ) from None
    return np.array([*map(as_written, cells), ""], dtype=object)[codes]


def as_names(cells: Iterable[str], table: Table) -> dict[str, str]:
    """The name that each distinct cell stands for, which is empty if it names nothing."""
    names = {}
    for cell in dict.fromkeys(cells):
        written = _GAP.sub(" ", unicodedata.normalize("NFC", cell))
        name = written.strip()
        if name and name != written:
            trimmed = f"read {quote(cell)} as {quote(name)}"
            table.note(f"{trimmed}: spaces around a name do not count.", "outer spaces")
        names[cell] = "" if name in NO_NAMES else name
    # One blank is enough to make pandas write whole numbers as 1.0.
    whole = {
        cell: as_written(float(name.replace(",", "."))) if _FLOAT.fullmatch(name) else name
        for cell, name in names.items()
    }
    return whole if _all_whole(whole.values()) else names


def row_names(table: Table, column: str) -> Shaped[np.ndarray, " row"]:
    """Each row's name, empty where it is unknown."""
    codes, cells = pd.factorize(as_text(table, column))
    names = list(as_names(cells, table).values())
    if _all_whole(names):
        names = ["" if name == "-1" else name for name in names]
    return np.array(names, dtype=object)[codes]


def stretches_of(
    names: Shaped[np.ndarray, " row"], rows: Int[np.ndarray, " time"], table: Table
) -> tuple[Stretch, ...]:
    """The named stretches of the series that is made of these rows of the table."""
    names = names[rows]
    starts = [0, *(np.flatnonzero(names[1:] != names[:-1]) + 1).tolist()]
    return tuple(
        Stretch(start, end, names[start], table.locate(rows[start]))
        for start, end in zip(starts, [*starts[1:], len(rows)], strict=True)
        if names[start]
    )


def _all_whole(names: Iterable[str]) -> bool:
    return all(_WHOLE.fullmatch(name) for name in names if name)
