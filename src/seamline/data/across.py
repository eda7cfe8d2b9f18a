"""A table whose years or dates run along its header, and which holds one series a row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from seamline.data import roles
from seamline.data.cells import Kind
from seamline.data.channels import select
from seamline.data.known_column import as_text
from seamline.data.names import default_names, find, tidy
from seamline.data.series import Series
from seamline.data.table import Table
from seamline.data.times import parse_times
from seamline.errors import SeamlineError
from seamline.words import counted, listing, quote

_CHANNEL = "value"


def dated_columns(table: Table) -> list[str]:
    """The columns that are each a time; none if time runs down, or a setting says that it does."""
    settings = table.settings
    if (
        settings.inputs
        or settings.pivot is not None
        or (settings.time, settings.labels, settings.known) != (None, None, None)
    ):
        return []
    names = list(table.frame.columns)
    # A model that was trained on such a table, or on a lone array, asks for its one channel.
    if settings.columns not in (None, [_CHANNEL], default_names(1)):
        return []
    dated = [names[at] for at in roles.timeline(names)]
    if not dated or any(table.kind(name) is Kind.TIME for name in dated):
        return []
    for name in (names[0], *table.index):  # As in "day,2022,2023,2024".
        kind = table.kind(name)
        if kind is Kind.TIME or (kind is Kind.NUMBER and roles.may_be_time_name(name)):
            return []
    others = set(names) - set(dated)
    named = settings.id is not None or any(table.kind(name) is Kind.TEXT for name in others)
    return dated if named or 0 < len(table.frame) < len(dated) else []


def from_rows(
    table: Table, dated: list[str], name: str, alone: bool
) -> Iterator[tuple[Series, str]]:
    """Each row's series, with the words that locate it."""
    others = list(table.frame.columns.difference(dated, sort=False))
    if table.settings.id is None:
        keys = [key for key in others if table.kind(key) is Kind.TEXT or roles.is_id_name(key)]
        # What all rows share, such as the unit, only makes the names longer.
        naming = [key for key in keys if len(set(as_text(table, key))) > 1] or keys
    else:
        keys = naming = [others[find([table.settings.id], others, table.where)[0]]]
    if unused := [key for key in others if key not in keys and table.kind(key) is not Kind.MISSING]:
        table.note(f"left out {listing(unused)} (no time in the header).")
    table.note(
        f"time runs along the header, from {quote(dated[0])} to {quote(dated[-1])}, so read each "
        "row as a series. To read columns as channels, set data.time=false or data.columns.",
        "across",
    )
    time = _header_times(dated, table)
    order = np.argsort(time, kind="stable")
    values = table.matrix([dated[at] for at in order])  # (series, time)
    labels = [as_text(table, key) for key in naming]
    filled = np.count_nonzero(~np.isnan(values), axis=1) >= 2
    if not filled.any():
        raise SeamlineError(
            f"{table.where}: time runs along the header, but no row has the 2 values that a "
            "series needs. Check the export."
        )
    if not filled.all():
        first = f"{table.unit} {table.frame.index[int(filled.argmin())]}"
        count = counted(int((~filled).sum()), "row")
        table.note(f"left out {count} with under 2 values, from {first}.", "short rows")
    for row in np.flatnonzero(filled).tolist():
        label = ", ".join(filter(None, (tidy(column[row]) for column in labels)))
        title = (label if alone else f"{name}/{label}") if label else f"{name} {row}"
        series = Series(values[row, :, None], title, [_CHANNEL], time[order])
        where = table.locate(row)
        yield select(series, table.settings, where, table.notes), where


def _header_times(dated: list[str], table: Table) -> np.ndarray:
    if roles.year_in(dated[0]):
        return np.array([roles.year_in(name) for name in dated])
    header = pd.DataFrame({"header": dated}, index=range(1, len(dated) + 1))
    return parse_times(Table(header, table.where, "date", settings=table.settings), "header").shown
