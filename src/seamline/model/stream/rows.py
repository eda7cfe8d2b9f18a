"""From what a user pushes to a model's channels and covariates.

The reader guesses much from a whole table, and would guess differently for each push. So here only
the names decide, and the reader is asked just where they lie.
"""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from seamline.data import Series, match_columns, one_hot
from seamline.data.arrays import as_array
from seamline.data.categories import check_codes, has_numbers, indicator_names
from seamline.data.names import column_names, default_names, look_up, place
from seamline.data.roles import is_time_name, may_be_time_name
from seamline.data.sources import is_frame
from seamline.errors import RowError, SeamlineError
from seamline.exact.clock import Clock, Time
from seamline.model.network import Network
from seamline.model.stream.scaling import Cells
from seamline.words import quote

_WHERE = "the push"
_FEW_ROWS = 100
Columns = dict[Any, Shaped[np.ndarray, " row"]]


class Intake:
    """A push that it refuses leaves it as it was."""

    kept = ("_began", "_latest", "_timed")

    def __init__(
        self,
        network: Network,
        columns: Sequence[str],
        categories: dict[str, list[str]],
        time_column: object,
    ) -> None:
        self._parts, self._categories, self._time_column = network.parts, categories, time_column
        self._covariates = covariates = network.architecture.covariates
        self._columns, self._inputs = list(columns), covariates.input_columns
        self._needs_time = bool(covariates.span) and covariates.clock[0] != "rows"
        #: How many columns of each kind `take` returns.
        self.channels = network.architecture.channels
        self.covariates = covariates.shared + len(covariates.seasons)
        self.channel_names = indicator_names(columns, categories)
        self._names = names = [*self._columns, *self._inputs]
        self._has_one_column = len(names) == 1 and (place(names[0]) or (0, 1))[1] == 1
        self._header: tuple[Any, ...] = ()
        self._places = np.empty(0, dtype=np.int64)
        # In the clock's steps: the first row's time and the latest, and whether any was read.
        self._began, self._latest, self._timed = 0.0, -1.0, False

    def take(self, rows: Any, time: Any) -> Cells:
        """The channels, with one for each category, and then the covariates."""
        values, own_time = self._values(rows)
        if not len(values):
            return np.empty((0, self.channels + self.covariates))
        if np.isinf(values).any():
            row, at = np.argwhere(np.isinf(values))[0]
            raise _bad_cell(row, self._names[at], "the value is infinite")
        channels, inputs = values[:, : len(self._columns)], values[:, len(self._columns) :]
        series = Series(channels, _WHERE, self._columns, categories=self._categories)
        for name, levels in self._categories.items():
            check_codes(series, name, levels, _WHERE)
        series = one_hot(series)
        for part in self._parts:
            part.check_series(series)
        if not self.covariates:
            return series.values
        steps = self._steps(own_time if time is None else time, len(values))
        return np.hstack([series.values, self._covariates.at(inputs.T, steps, self._began)])

    def _values(self, rows: Any) -> tuple[Float[np.ndarray, "row column"], Any]:
        """The channels and inputs in the model's order, and any time that came with them."""
        if rows is None or isinstance(rows, str | os.PathLike):
            raise SeamlineError(
                f"a stream takes rows, not {quote(rows)}. Read a file with seamline.read."
            )
        if (table := _columns_of(rows)) is None:
            array = np.atleast_1d(as_array(rows, _WHERE))
            if array.ndim == 1:
                array = array.reshape(-1, 1) if self._has_one_column else array[None, :]
            if array.ndim != 2:
                raise SeamlineError(
                    f"{_WHERE} has shape {array.shape}. Give (rows, channels), or one row."
                )
            if not array.size:
                return np.empty((0, len(self._names))), None
            array = array[:, self._located(tuple(default_names(array.shape[1])))]
            if array.dtype.kind in "biuf":
                return array.astype(np.float64), None
            return self._numbers(list(array.T)), None
        time = self._time_in(rows, table) if self._needs_time else None
        columns = list(table.values())
        return self._numbers([columns[at] for at in self._located(tuple(table))]), time

    def _located(self, header: tuple[Any, ...]) -> Int[np.ndarray, " column"]:
        if header != self._header:
            numbered = header == tuple(range(len(header)))
            names = default_names(len(header)) if numbered else column_names(header)
            probe = Series(np.tile(np.arange(float(len(names))), (2, 1)), _WHERE, names)
            (found,) = match_columns(probe, self._columns, inputs=self._inputs)
            places = np.r_[found.values[0], [] if found.inputs is None else found.inputs[0]]
            self._header, self._places = header, places.astype(np.int64)
        return self._places

    def _numbers(self, columns: Sequence[np.ndarray]) -> Float[np.ndarray, "row column"]:
        values = np.empty((len(columns[0]), len(columns)))
        for at, name in enumerate(self._names):
            column, levels = columns[at], self._categories.get(name)
            if levels and (column.dtype.kind not in "iuf" or has_numbers(levels)):
                values[:, at] = _codes(column, levels)
            elif column.dtype.kind in "biuf":
                values[:, at] = column
            else:
                values[:, at] = [_number(cell, row, name) for row, cell in enumerate(column)]
        return values

    def _time_in(self, rows: Any, table: Columns) -> Any:
        if isinstance(rows, Series):
            return rows.time
        spare = {str(name): own for name, own in table.items() if name not in self._columns}
        if (at := look_up(str(self._time_column), list(spare))) is not None:
            return list(spare.values())[at]
        if getattr(getattr(getattr(rows, "index", None), "dtype", None), "kind", "") in ("M", "m"):
            return rows.index.to_numpy()
        dated = [own for own in spare.values() if own.dtype.kind in "Mm"]
        for is_time in (is_time_name, may_be_time_name):
            dated += [own for name, own in spare.items() if is_time(name)]
        return dated[0] if dated else None

    def _steps(self, time: Any, rows: int) -> Time:
        """A row without a time comes one step after the row before it."""
        steps, clock = np.full(rows, np.nan), Clock(*self._covariates.clock)
        if self._needs_time and time is not None:
            time = _as_time(time, rows)
            present = time == time
            timed = Series(steps[present, None], _WHERE, [], time=time[present])
            if present.any() and not clock.reads(timed):
                raise SeamlineError(
                    f"this model's time is in {clock.unit}, and {_WHERE} has {time.dtype} values "
                    "for it. Give times of the kind that training had."
                )
            steps[present] = clock(timed)
        elif not self._timed:
            self._covariates.check_time(Series(steps[:, None], _WHERE, []))
        known = np.flatnonzero(~np.isnan(steps))
        latest = self._latest
        if len(known) and not self._timed:  # The rows so far were only counted.
            shift = steps[known[0]] - known[0] - 1 - latest
            latest, self._began, self._timed = latest + shift, self._began + shift, True
        before = np.maximum.accumulate(np.where(np.isnan(steps), -1, np.arange(rows)))
        steps = np.r_[steps, latest][before] + np.arange(rows) - before
        self._latest = steps[-1]
        return steps


def _columns_of(rows: Any) -> Columns | None:
    """Each column by its name, or None for what has no names."""
    if isinstance(rows, Series):
        values = np.column_stack([rows.values, *([] if rows.inputs is None else [rows.inputs])])
        columns = dict(zip([*rows.columns, *rows.input_columns], values.T, strict=True))
        for name, levels in rows.categories.items():
            codes = np.nan_to_num(columns[name], nan=len(levels)).astype(np.int64)
            columns[name] = np.array([*levels, None])[codes]
        return columns
    if is_frame(rows) and hasattr(rows, "columns"):
        if len(set(rows.columns)) < len(rows.columns):
            raise SeamlineError(f"{_WHERE} has two columns of one name. Rename or drop one.")
        # To take a few rows out of pandas column by column would cost as much as the networks.
        is_small = hasattr(rows, "index") and len(rows) < _FEW_ROWS
        if is_small and (array := rows.to_numpy()).dtype.kind == "f":
            return dict(zip(rows.columns, array.T, strict=True))
        return {name: _column(rows[name]) for name in rows.columns}
    # One row of a pandas frame has its columns' names as its index.
    if is_frame(rows) and hasattr(rows, "index") and len(rows) and isinstance(rows.index[0], str):
        rows = rows.to_dict()
    if not isinstance(rows, Mapping):
        return None
    columns = {name: np.atleast_1d(as_array(own, _WHERE)) for name, own in rows.items()}
    if len({own.shape for own in columns.values()}) != 1 or next(iter(columns.values())).ndim > 1:
        raise SeamlineError(f"{_WHERE} has columns of unequal length. Give each the same rows.")
    return columns


def _column(column: Any) -> Shaped[np.ndarray, " row"]:
    if getattr(column.dtype, "time_zone", None):  # Polars would give the time in UTC.
        column = column.dt.replace_time_zone(None)
    return column.to_numpy()


def _codes(column: Shaped[np.ndarray, " row"], levels: list[str]) -> list[float]:
    """A category that the model does not know is missing."""
    code_of = {level: float(code) for code, level in enumerate(levels)}
    spelt = (f"{cell:.12g}" if isinstance(cell, float) else str(cell).strip() for cell in column)
    return [code_of.get(cell, np.nan) for cell in spelt]


def _number(cell: Any, row: int, name: str) -> float:
    try:
        return np.nan if cell is None or str(cell) in ("<NA>", "") else float(cell)
    except (TypeError, ValueError, OverflowError):
        raise _bad_cell(row, name, f"{quote(cell)} is not a number") from None


def _bad_cell(row: int, name: str, fault: str) -> RowError:
    advice = "Correct it, or put NaN if it is missing."
    return RowError(_WHERE, row, f"column {quote(name)}: {fault}. {advice}")


def _as_written(time: Any) -> Any:
    """Without its zone, as the reader has it."""
    time = datetime.fromisoformat(time.strip()) if isinstance(time, str) else time
    if time != time:
        return None
    return time.replace(tzinfo=None) if isinstance(time, datetime) else time


def _as_time(time: Any, rows: int) -> Shaped[np.ndarray, " row"]:
    time = np.atleast_1d(as_array(time, "time"))
    if time.shape != (rows,):
        raise SeamlineError(f"time has shape {time.shape}. Give one for each of the {rows} rows.")
    if time.dtype.kind not in "OUS":
        return time
    try:
        return np.array(list(map(_as_written, time.tolist())), dtype="M8[us]")
    except (TypeError, ValueError):
        raise SeamlineError(
            f"cannot read the time {quote(time[0])} in {_WHERE}. Give dates, or write them as "
            "2024-03-31 14:30."
        ) from None
