"""The one reader behind `read`, `fit`, `segment` and every command."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from seamline.data.arrays import as_array, from_array, from_series, holds_text, not_numbers
from seamline.data.cache import CachedRuns, hold, size_of
from seamline.data.categories import Categories, recode, share_levels
from seamline.data.channels import align, align_inputs, renamed, select
from seamline.data.checks import physical_memory
from seamline.data.formats import Stored
from seamline.data.names import UniqueNames, look_up
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Column, Settings
from seamline.data.sources import expand, is_frame
from seamline.data.timing import settings_for, timed, with_bands_of
from seamline.errors import SeamlineError
from seamline.words import listing, printable, quote


def read(
    source: Any,
    columns: Sequence[Column] | Column | None = None,
    time: Column | None = None,
    id: Column | None = None,
    labels: Column | None = None,
    *,
    known: Column | None = None,
    inputs: Sequence[Column] | Column | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    rate: float | None = None,
    resample: str | float | None = None,
    pivot: Column | None = None,
    spectrum: int | None = None,
    min_confidence: float | None = None,
    max_rows: int = Settings.max_rows,
    max_channels: int = Settings.max_channels,
    max_segments: int = Settings.max_segments,
    max_bytes: int = Settings.max_bytes,
) -> list[Series]:
    """Read series that have the same channels, each in time order.

    What is left as None is worked out from the data. A column is given by name, whatever its
    case and spacing, or by position from 0.

    Args:
        source: A file, folder, glob, array, tensor, frame or Series, or a list of them.
        columns: The channels. By default, all numbers but times, counters, ids and labels.
            Text is a categorical channel if it is named here, or if there are no numbers.
        time: The column that orders the rows. By default it is found; false keeps the rows as
            they come.
        id: The column that says which series a row belongs to. By default a table is one series.
        labels: The column of true regimes. They only score the result, and are not learned from.
        known: The column of regime names to learn from, blank where they are unknown.
        inputs: Columns of numbers that explain the channels, and are not segmented themselves.
        separator: The character between cells, or "comma", "semicolon", "tab" or "space". By
            default, one of those four or a vertical bar.
        decimal: "point" or "comma". By default the cells decide.
        encoding: The encoding of a text file, such as "cp1250". By default UTF-8, 16 or 32; or
            else a Windows code page, with a note.
        header: The line that holds the column names, from 1; 0 if there is none. By default, the
            names nearest above the data, passing over units.
        sheet: The sheet of a workbook, by name or by position from 0. By default, the first that
            is at least half as long as the longest. Also the array or group of a MAT, HDF5 or
            TDMS file that has several.
        dayfirst: Whether 01/02/2024 is in February. By default the other dates decide; if they
            cannot, the reader asks.
        date_format: A `strptime` format for the time column. By default it is detected.
        missing: Further values that mean "missing", such as -999 or "ERR".
        rate: Rows a second, where the data has no time or only numbers its frames.
        resample: Put the rows on an even grid: a step such as "10s", or a number of rows a
            second. False keeps a model from resampling data of another rate than its own.
        pivot: In a long table, the column each of whose values becomes a channel.
        spectrum: Turn each channel into log power in so many bands. By default 16 for sound, and
            otherwise 0, which keeps the samples.
        min_confidence: In a pose file, a point whose confidence is below this is missing. By
            default 0.5.
        max_rows: The most rows in one file, frame or array.
        max_channels: The most columns in one file, frame or array.
        max_segments: The most segments or regimes that training or sampling may be asked for.
        max_bytes: The most bytes in one file, unpacked.
    """
    given = dict(locals())
    del given["source"]
    return list(read_under(source, Settings.of(**given), lazily=False))


def read_lazily(
    source: Any,
    columns: Sequence[Column] | Column | None = None,
    time: Column | None = None,
    id: Column | None = None,
    labels: Column | None = None,
    **settings: Any,
) -> Sequence[Series]:
    """As `read`, but a large set of files goes, a file at a time, into a temporary cache."""
    given = Settings.of(columns=columns, time=time, id=id, labels=labels, **settings)
    return read_under(source, given, lazily=True)


def match_columns(
    source: Any,
    columns: Sequence[str],
    *,
    inputs: Sequence[str] | None = (),
    categories: Categories | None = None,
    **settings: Any,
) -> list[Series]:
    """Read exactly a checkpoint's channels and inputs, in its order and under its names.

    They are found by name, or by position where the data or the checkpoint has no names. The
    channels in `categories` are coded by its levels, and any other level becomes missing.
    """
    given = Settings.of(columns=list(columns), inputs=inputs or [], **settings)
    return list(read_under(source, given, lazily=False, categories=categories or {}))


def read_under(
    source: Any, settings: Settings, lazily: bool, categories: Categories | None = None
) -> Sequence[Series]:
    """With `categories`, the settings hold a checkpoint's names, and the runs take them."""
    if isinstance(source, CachedRuns) and settings == Settings():
        return source
    notes, unique = Notes(), UniqueNames()
    items = expand(source, notes)
    on_disk = lazily and any(isinstance(item, Path) for item, _ in items)
    places: list[str] = []
    headers: dict[str, None] = {}

    def each_run() -> Iterator[Series]:
        label_codes: dict[str, int] = {}
        room = float("inf") if on_disk else physical_memory() / 2
        shared, alone = settings, len(items) == 1
        for item, name in items:
            own = settings_for(item, shared)
            found = _runs_in(item, name, alone, own, notes, label_codes, headers, categories)
            for run, where, rate in found:
                run = timed(run, own, rate, where, notes)
                if own.columns != settings.columns:  # they are bands, which exist only now
                    run = select(run, settings, where, notes)
                shared = with_bands_of(run, shared) if own.spectrum else shared
                if categories is not None:
                    run = _as_asked(run, settings)
                room -= size_of(run) if isinstance(item, Path) else 0
                if room < 0:
                    raise MemoryError
                if (name := unique(run.name)) != run.name:
                    run = replace(run, name=name)
                if settings.max_segments != Settings.max_segments:
                    run = replace(run, _max_segments=settings.max_segments)
                places.append(where)
                yield run

    try:
        runs = hold(each_run()) if on_disk else list(each_run())
        if settings.known is not None and not any(run.known for run in runs):
            raise _nothing_known(settings.known, list(headers), places)
        runs = align(runs, places, settings.columns is not None, notes)
        runs = align_inputs(runs, places)
        if categories is None:
            runs = share_levels(runs, places, notes)
        else:
            runs = [
                recode(run, categories, at, notes) for run, at in zip(runs, places, strict=True)
            ]
    except MemoryError:
        raise SeamlineError(
            f"the data does not fit in memory (after {len(places):,} series). "
            "Give fewer or shorter files at a time."
        ) from None
    notes.say()
    return runs


def _as_asked(run: Series, settings: Settings) -> Series:
    """The run under the settings' own spelling of its names."""
    columns, inputs = ([*map(str, names or [])] for names in (settings.columns, settings.inputs))
    if (run.columns, run.input_columns) == (columns, inputs):
        return run
    return replace(renamed(run, columns), input_columns=inputs)


def _nothing_known(column: Column, headers: list[str], places: list[str]) -> SeamlineError:
    where = places[0] + (f" (and {len(places) - 1:,} more)" if places[1:] else "")
    if look_up(column, headers) is not None:
        return SeamlineError(
            f"{where}: column {quote(column)} names no row's regime. "
            "Fill some of it in, or leave data.known unset."
        )
    close = get_close_matches(str(column), headers, n=1, cutoff=0.5)
    remedy = f"Did you mean {quote(close[0])}?" if close else "Add it, or leave data.known unset."
    has = f"; it has {listing(headers)}" if headers else ""
    return SeamlineError(f"{where} has no column {quote(column)} for data.known{has}. {remedy}")


def _runs_in(
    item: Any,
    name: str,
    alone: bool,
    settings: Settings,
    notes: Notes,
    label_codes: dict[str, int],
    headers: dict[str, None],
    categories: Categories | None,
) -> Iterator[tuple[Series, str, float | None]]:
    """The series in one file or object, each with its place in a message and any stated rate.

    `headers` gathers the names of the tables' columns.
    """
    if isinstance(item, Series):
        yield from_series(item, settings, notes), item.name, None
        return
    where = printable(item) if isinstance(item, Path) else name
    if isinstance(item, Path):
        from seamline.data.files import load

        parts = load(item, settings, notes)
    else:
        parts = {"": item if is_frame(item) else as_array(item, where)}
    for key, whole in parts.items():
        stem, place = (f"{name}/{key}", f"{where}[{key}]") if key else (name, where)
        if isinstance(whole, Series):  # a recording, which may be in bands already
            own = replace(settings, columns=None) if whole._read_with.get("tops") else settings
            time = None if settings.time is False else whole.time
            yield from_series(replace(whole, name=name, time=time), own, notes), where, None
            continue
        rate = None
        if isinstance(whole, Stored):
            whole, settings, rate = whole
        plain = isinstance(whole, np.ndarray) and not whole.dtype.names
        pieces = [(whole, stem, place)]
        if plain and whole.ndim == 3 and len(whole):
            pieces = [(run, f"{stem} {at}", f"{place}[{at}]") for at, run in enumerate(whole)]
        for part, part_name, part_where in pieces:
            all_data = plain and not (settings.has_roles and part.ndim in (1, 2))
            if all_data and not holds_text(part):
                yield from_array(part, part_name, part_where, settings, notes), part_where, rate
                continue
            from seamline.data.split import from_table
            from seamline.data.table import as_table

            table = as_table(part, part_where, settings, notes)
            if all_data:
                table.bare = True
                if not (categories or any(map(table.is_categorical, table.frame.columns))):
                    raise not_numbers(part.reshape(len(part), -1), part_where)
            headers.update(dict.fromkeys(table.frame.columns))
            only = alone and len(parts) == len(pieces) == 1
            for run, at in from_table(table, part_name, only, label_codes, categories):
                yield run, at, rate
