"""Arrays and tensors. Every column is data, and nothing here needs pandas."""

from dataclasses import replace
from typing import Any

import numpy as np

from seamline.data.categories import check_codes
from seamline.data.channels import extremes, select
from seamline.data.names import default_names
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Settings
from seamline.data.stretches import check_known
from seamline.errors import SeamlineError
from seamline.words import counted, first_line, quote


def as_array(source: Any, where: str) -> np.ndarray:
    """A NumPy view of an array, a tensor or a list of numbers, if a view is possible."""
    try:
        if hasattr(source, "detach"):
            source = source.detach().cpu()
            if source.is_floating_point() and source.element_size() < 4:
                source = source.float()  # NumPy has no bfloat16.
            return source.numpy()
        if isinstance(source, np.ma.MaskedArray) and source.dtype.kind in "biuf":
            return np.where(np.ma.getmaskarray(source), np.nan, source.data)
        return np.asarray(source)
    except (TypeError, ValueError, RuntimeError) as error:
        raise SeamlineError(
            f"{where} is not an array of numbers: {first_line(error)}. "
            "Give an array of shape (rows,) or (rows, channels)."
        ) from error


def holds_text(array: np.ndarray) -> bool:
    """Whether an array of rows has strings or objects that are not all numbers."""
    if array.dtype.kind in "OUST" and array.ndim in (1, 2):
        try:
            with np.errstate(over="ignore"):
                array.astype(np.float64)
        except (TypeError, ValueError, OverflowError):
            return True
    return False


def from_array(
    array: np.ndarray, name: str, where: str, settings: Settings, notes: Notes
) -> Series:
    """The series in an array of (rows,) or (rows, channels)."""
    values = _as_values(array, where, settings)
    if len(values) < values.shape[1]:
        notes.add(
            where,
            f"read as {counted(len(values), 'row')} of {values.shape[1]:,} channels. "
            "Transpose it if time runs across.",
            "wide",
        )
    series = Series(values, name, default_names(values.shape[1]))
    return _finish(series, where, settings, notes)


def from_series(series: Series, settings: Settings, notes: Notes) -> Series:
    """Check a Series, which its user may have built by hand."""
    where = series.name
    # Limits guard the way into memory. This is there already, perhaps under higher ones.
    unlimited = replace(settings, max_rows=2**62, max_channels=2**62)
    values = _as_values(as_array(series.values, where), where, unlimited)
    for what, given, size in (
        ("columns", series.columns, values.shape[1]),
        ("time", series.time, len(values)),
        ("labels", series.labels, len(values)),
        ("inputs", series.inputs, len(values)),
    ):
        if given is not None and len(given) != size:
            raise SeamlineError(
                f"{where} has values of shape {values.shape} but {what} of length {len(given)}. "
                f"Give {size}."
            )
    if values is not series.values:
        series = replace(series, values=values)
    for name, levels in series.categories.items():
        if name not in series.columns:
            raise SeamlineError(
                f"{where} has categories for {quote(name)}, but no such channel. Correct the name."
            )
        check_codes(series, name, levels, where)
    return _finish(check_known(_check_inputs(series, unlimited)), where, settings, notes)


def _check_inputs(series: Series, settings: Settings) -> Series:
    where, inputs = f"{series.name} (inputs)", series.inputs
    if inputs is not None:
        inputs = _as_values(as_array(inputs, where), where, settings)
    width = 0 if inputs is None else inputs.shape[1]
    if len(series.input_columns) != width:
        raise SeamlineError(
            f"{series.name} has {counted(width, 'input')} but input_columns of length "
            f"{len(series.input_columns)}. Give each input a name."
        )
    return series if inputs is series.inputs else replace(series, inputs=inputs)


def check_rows(rows: int, where: str) -> None:
    if rows < 2:
        raise SeamlineError(
            f"{where} has {'only one row' if rows else 'no rows'} of data. "
            "A series needs at least 2, with time down the rows."
        )


def _as_values(array: np.ndarray, where: str, settings: Settings) -> np.ndarray:
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise SeamlineError(
            f"{where} has shape {array.shape}. "
            "Give (rows,), (rows, channels) or (runs, rows, channels)."
        )
    if array.ndim == 1:
        array = array[:, None]
    check_rows(len(array), where)
    settings.check_size(where, rows=len(array), channels=array.shape[1])
    if array.dtype.kind not in "biufOUS":
        raise SeamlineError(f"{where} holds {array.dtype} values. Give real numbers.")
    if array.dtype not in (np.float32, np.float64):
        try:
            with np.errstate(over="ignore"):
                array = array.astype(np.float64, order="C")
        except (TypeError, ValueError, OverflowError):
            raise not_numbers(array, where) from None
    if min(array.strides) < 0:  # PyTorch cannot wrap a reversed view.
        array = array.copy()
    for number in settings.missing_numbers():
        array = np.where(array == number, np.nan, array)
    return array


def not_numbers(array: np.ndarray, where: str) -> SeamlineError:
    for (row, column), cell in np.ndenumerate(array):
        try:
            float("nan" if cell is None else cell)
        except (TypeError, ValueError, OverflowError):
            where += f", row {row}, column {column}: {quote(cell)}"
            break
    return SeamlineError(f"{where} is not a number. Correct it, or put NaN if it is missing.")


def _finish(series: Series, where: str, settings: Settings, notes: Notes) -> Series:
    series = select(series, settings, where, notes)
    for values, names in ((series.values, series.columns), (series.inputs, series.input_columns)):
        if values is not None and np.isinf(extremes(values)).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise SeamlineError(
                f"{where}, row {row}, column {quote(names[column])}: the value is "
                "infinite. Correct it, or put NaN if it is missing."
            )
    return series
