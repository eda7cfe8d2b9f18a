"""The table of segments, as a DataFrame and as `segments.csv`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seamline.report.accounts import accounts
from seamline.result import Result

if TYPE_CHECKING:
    import pandas as pd


LEVEL = 0.9

# Where a spreadsheet could begin a cell, whichever separator it expects, and find a formula.
_FORMULA = re.compile(r"^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=\s*[=+\-@])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def segment_table(result: Result) -> pd.DataFrame:
    """One row a segment. `end` is exclusive, and `end_time` is the time of the last row in it."""
    return table_with(result, accounts(result).texts)


def table_with(result: Result, changes: list[str]) -> pd.DataFrame:
    """The table of a result whose changes have already been put into words."""
    import pandas as pd

    series = result.series
    bounds = np.array([0, *result.changepoints, len(series)], dtype=np.int64)
    start, end = bounds[:-1], bounds[1:]
    low, high = np.vstack([[0, 0], result.intervals(LEVEL)]).T
    columns: dict[str, Any] = {
        "series": series.name,
        "segment": np.arange(len(start)),
        "regime": result.regimes[start].astype(np.int64),
        "start": start,
        "end": end,
        "start_low": low,
        "start_high": high,
    }
    if series.time is not None:
        columns |= {"start_time": series.time[start], "end_time": series.time[end - 1]}
    # These go last, so that programs which read the others by position find them where they were.
    columns["name"] = [result.names[regime] for regime in result.regimes[start]]
    columns["strength"] = np.full(len(start), np.nan)
    if result.strengths is not None:
        columns["strength"][1:] = result.strengths
    columns["change"] = ["", *changes]
    return pd.DataFrame(columns)


def as_csv(tables: Sequence[pd.DataFrame]) -> bytes:
    """The tables of several series as one file, in which no text can act as a formula."""
    import pandas as pd

    if len({tuple(table.dtypes) for table in tables}) > 1:
        # Otherwise one series without times would turn the others' years into 1891.0.
        columns = max((table.columns for table in tables), key=len)
        tables = [table.reindex(columns=columns).astype(object) for table in tables]
    whole = pd.concat(tables, ignore_index=True)
    for column in whole.select_dtypes(exclude=["number", "datetime", "datetimetz"]):
        whole[column] = pd.Series(map(_defused, whole[column]), dtype=object)
    return whole.to_csv(index=False, lineterminator="\n").encode(errors="replace")


def _defused(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub("'", cell.replace("\r", " "))
