"""From a table to its series, each in time order."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int

from seamline.data.across import dated_columns, from_rows
from seamline.data.arrays import check_rows
from seamline.data.cells import Kind
from seamline.data.channels import by_position, check_one_role, select, text_input, two_roles
from seamline.data.columns import Columns
from seamline.data.known_column import as_text, row_names, stretches_of
from seamline.data.long import check_one_series, pivoted, remedies, turns, value_columns
from seamline.data.names import find, fold, look_up, tidy
from seamline.data.pose import mask_points
from seamline.data.rates import COUNTED, seconds_a_unit
from seamline.data.roles import is_flag_name, is_frame_name, is_whole
from seamline.data.series import Series
from seamline.data.settings import Column
from seamline.data.table import Table
from seamline.data.times import Times, show_time
from seamline.errors import SeamlineError
from seamline.words import counted, quote

#: A move of this many usual moves is a gap. Weekends in daily data are not.
_GAP = 10
#: So few levels are categories even if none of them repeats, as in a short run.
_FEW_LEVELS = 10


def from_table(
    table: Table, name: str, alone: bool, codes: dict[str, int], categorical: Collection[str] | None
) -> Iterator[tuple[Series, str]]:
    """Each series with the words that locate it. `codes` numbers text labels across tables.

    `categorical` names the channels that hold categories. Without it, their cells decide.
    """
    if dated := dated_columns(table):
        yield from from_rows(table, dated, name, alone)
        return
    check_rows(len(table.frame), table.where)
    names, settings = list(table.frame.columns), table.settings
    known_at = None if settings.known is None else look_up(settings.known, names)
    known = None if known_at is None else names[known_at]
    regimes = row_names(table, known) if known else None
    scored = settings.labels
    # People label a few of their files. The others have nothing to be scored against either.
    if settings.known is not None and fold(scored) == fold(settings.known):
        scored = scored if regimes is not None and any(regimes) else None
    time, key, labels = (
        named(column, names, table.where) for column in (settings.time, settings.id, scored)
    )
    key, pivot = key or _remembered_id(table), _pivot(table)
    wanted = settings.columns or [], settings.inputs or []
    # The channels of a long table are among its cells, so they too are chosen afterwards.
    positional = bool(pivot) or (
        bool(settings.columns) and by_position([*wanted[0], *wanted[1]], names)
    )
    chosen, inputs = (
        [] if positional else [names[at] for at in find(given, names, table.where)]
        for given in wanted
    )
    check_one_role([*chosen, *filter(None, (time, key, labels, known))], inputs, table.where)
    for column in inputs:
        if table.kind(column) in (Kind.TEXT, Kind.TIME):
            raise text_input(table.where, column)
    roles = {"time": time, "id": key, "labels": labels, "known": known, "pivot": pivot}
    for role, column in roles.items():
        if column is not None and [*chosen, time, key, pivot, *{labels, known}].count(column) > 1:
            raise two_roles(table.where, [column], role)
    groups = _groups(table, key) if key else None
    taken = {*chosen, *inputs, key, labels, known, pivot}
    free = [column for column in names if column not in taken]
    confidences = [] if table.bare else mask_points(table, free, [*chosen, *inputs])
    free = [column for column in free if column not in confidences]
    members = list(groups.values()) if groups else None
    columns = Columns(table, free, members, chosen, inputs)
    timing = None if settings.time is False else columns.take_time(time)
    channels = chosen or columns.take_channels()
    if pivot:
        channels, tags = value_columns(table, channels), _tags(table, pivot)
    categories = _categories(table, channels, categorical if chosen else None)
    values = table.matrix(channels)
    explaining = table.matrix(inputs) if inputs else None
    classes = _labels(table, labels, codes) if labels else None
    timed = _rows_with_time(table, *timing, values) if timing else None

    for group, rows in (groups or {"": np.arange(len(values))}).items():
        where = f"{table.where}, series {quote(group)}" if key else table.where
        if timed is not None:
            rows = rows[timed[rows]]
        check_rows(len(rows), where)
        if timing:
            rows = _in_time_order(rows, *timing, where, columns, None if pivot else values)
        elif pivot:
            rows = rows[np.argsort(turns(tags[0][rows]), kind="stable")]
        if not pivot:
            check_one_series(table, columns.free, channels, values, rows)
        whole = len(rows) == len(values) and (np.diff(rows) == 1).all()
        pick = slice(None) if whole else rows
        truth = None if classes is None else classes[pick]
        if truth is not None and is_flag_name(labels or "") and np.isin(truth, (0, 1)).all():
            truth = np.cumsum(truth)
        series = Series(
            values[pick],
            (group if alone else f"{name}/{group}") if key else name,
            channels,
            timing[1].shown[pick] if timing else None,
            truth,
            known=() if regimes is None else stretches_of(regimes, rows, table),
            inputs=None if explaining is None else explaining[pick],
            input_columns=inputs,
            categories=categories,
            _label_numbers=codes,
            _seconds=_seconds(timing[0], timing[1].shown[pick]) if timing else None,
        )
        if pivot:
            series = pivoted(series, tags[0][pick], tags[1], table, where)
        if positional:
            series = select(series, settings, where, table.notes)
        yield series, where


def named(column: Column | None, names: list[str], where: str) -> str | None:
    return None if column is None or column is False else names[find([column], names, where)[0]]


def _seconds(name: str, time: np.ndarray) -> float | None:
    return COUNTED if is_frame_name(name) else seconds_a_unit(name, time)


def _remembered_id(table: Table) -> str | None:
    """The column that told a model's own series apart, if it does so here too."""
    names, key = list(table.frame.columns), table.settings.remembered.get("id")
    at = look_up(key, names) if isinstance(key, str) else None
    return names[at] if at is not None and len(table.distinct(names[at])[1]) > 1 else None


def _pivot(table: Table) -> str | None:
    """A model that learned from a long table also takes one that is wide already."""
    names, settings = list(table.frame.columns), table.settings
    if settings.pivot is not None and settings.is_remembered("pivot"):
        is_wide = look_up((settings.columns or [""])[0], names) is not None or table.bare
        return None if is_wide else named(settings.pivot, names, table.where)
    return named(settings.pivot, names, table.where)


def _tags(table: Table, pivot: str) -> tuple[Int[np.ndarray, " row"], list[str]]:
    codes, texts = _distinct(table, pivot)
    _check_filled(table, pivot, codes == texts.index(""), "channel")
    return codes, texts


def _check_filled(table: Table, key: str, blank: np.ndarray, whole: str) -> None:
    if (stray := blank & table.frame.notna().any(axis=1).to_numpy()).any():
        raise SeamlineError(
            f"{table.locate(int(stray.argmax()), key)} is empty, so the row belongs to no "
            f"{whole}. Fill it in, or remove the row."
        )


def _distinct(table: Table, name: str) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Each row's index into the column's distinct texts. An empty cell has the empty text."""
    codes, cells = pd.factorize(as_text(table, name))
    merged, distinct = pd.factorize(np.array([*map(tidy, cells), ""], dtype=object))
    return merged[codes], list(distinct)


def _groups(table: Table, key: str) -> dict[str, Int[np.ndarray, " row"]]:
    """The rows of each series, in the order in which the series first appear."""
    codes, texts = _distinct(table, key)
    _check_filled(table, key, codes == texts.index(""), "series")
    ends = np.cumsum(np.bincount(codes, minlength=len(texts)))
    parts = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    return {text: rows for text, rows in zip(texts, parts, strict=True) if text}


def _categories(
    table: Table, channels: list[str], categorical: Collection[str] | None
) -> dict[str, list[str]]:
    """Encode the channels that hold text, and return their levels."""
    if categorical is not None:
        folded = set(map(fold, categorical))
        # What the numbers in such a column stand for is left to `recode`.
        text = [name for name in channels if table.frame[name].dtype.kind not in "biuf"]
        return {name: table.encode(name) for name in text if fold(name) in folded}
    categories = {}
    for name in filter(table.is_categorical, channels):
        levels = categories[name] = table.encode(name)
        many = len(levels) > table.settings.max_channels  # Each level becomes a channel.
        if many or (len(levels) > _FEW_LEVELS and table.is_free_text(name)):
            raise SeamlineError(
                f"{table.where}: column {quote(name)} looks like free text, not categories: it "
                f"has {len(levels):,} different values, such as {quote(levels[0])}, in "
                f"{len(table.frame):,} rows. Group them, or leave it out of data.columns."
            )
    return categories


def _labels(table: Table, name: str, known: dict[str, int]) -> Int[np.ndarray, " row"]:
    """Whole numbers stay as they are, other labels are numbered, and a blank is -1."""
    if table.kind(name) is Kind.MISSING and table.frame[name].isna().all():
        raise SeamlineError(
            f"{table.where}: every value of {quote(name)} is missing. Leave data.labels unset."
        )
    codes, texts = _distinct(table, name)
    truths = {"": "-1", "nan": "-1", "false": "0", "true": "1"}
    spelt = pd.Series([truths.get(text.lower(), text.replace(",", ".")) for text in texts])
    numbers = pd.to_numeric(spelt, errors="coerce").to_numpy(np.float64)
    if (abs(numbers) < 2**53).all() and is_whole(numbers):
        return numbers.astype(np.int64)[codes]
    return np.array([known.setdefault(text, len(known)) if text else -1 for text in texts])[codes]


def _rows_with_time(table: Table, name: str, times: Times, values: np.ndarray) -> np.ndarray:
    """Which rows have a time. One that has values but no time is refused."""
    timed = np.isfinite(times.instants)
    if not timed.all() and (stray := ~timed & ~np.isnan(values).all(axis=1)).any():
        raise SeamlineError(
            f"{table.locate(int(stray.argmax()), name)}: the time is missing or not valid. Fill "
            "it in, remove the row, or set data.time=false to keep the rows as they come."
        )
    return timed


def _in_time_order(
    rows: Int[np.ndarray, " row"],
    name: str,
    times: Times,
    where: str,
    columns: Columns,
    values: np.ndarray | None,
) -> Int[np.ndarray, " row"]:
    """Sort one series' rows, and report on repeats and gaps. A long table has no `values`."""
    notes, table = columns.table.notes, columns.table
    moves = np.diff(times.instants[rows])
    zero = np.zeros((), moves.dtype)
    rising, falling = (moves >= zero).all(), (moves <= zero).all()
    if not rising and not falling and _clocks_went_back(times.instants[rows]):
        notes.add(where, f"{quote(name)} goes back as summer time ends; kept the rows in order.")
        return rows
    if not rising:
        rows = rows[::-1] if falling else rows[np.argsort(times.instants[rows], kind="stable")]
        moves = np.diff(times.instants[rows])
        found = "newest first" if falling else "out of order"
        if values is not None:
            notes.add(where, f"rows were {found}; put them in time order by {quote(name)}.")
    if values is None:
        return rows

    if (repeats := moves == zero).any():
        row = rows[repeats.argmax() + 1]
        count = counted(int(repeats.sum()), "row")
        first = f"first {show_time(times.shown[row])} at {table.unit} {table.frame.index[row]}"
        said = f"time repeats in {quote(name)} ({count}, {first})"
        many = repeats.mean() > 0.2
        key = columns.series_id(times.instants) if many and not columns.groups else None
        remedy = "data.id to the column that names the series"
        # A clock coarser than the sampling repeats too, but it never goes back.
        if many and (key or not (rising or falling)):
            raise SeamlineError(
                f"{where}: {said}, so this looks like several series. "
                f"{remedies(key, values) if key else f'Set {remedy}.'} "
                "data.time=false keeps the rows as they come."
            )
        notes.add(where, f"{said}; kept every row. For several series, set {remedy}.", "repeats")
    if not repeats.all():
        ticks = moves[~repeats]
        usual = np.median(ticks[:: max(1, len(ticks) // 10_000)])
        if gaps := int(np.count_nonzero(moves > _GAP * usual)):
            is_gridded = table.settings.resample or (table.settings.rate and is_frame_name(name))
            kept = "Its rows are missing." if is_gridded else "Nothing is filled in."
            before, after = map(show_time, times.shown[rows[moves.argmax() :][:2]])
            said = f"{counted(gaps, 'large gap')} in {quote(name)}, the longest from {before}"
            notes.add(where, f"{said} to {after}. {kept}", "gaps")
    return rows


def _clocks_went_back(times: np.ndarray) -> bool:
    """Whether time only ever goes back by up to an hour, early on a Sunday in spring or autumn."""
    if times.dtype.kind != "M":
        return False
    moves = np.diff(times) / np.timedelta64(1, "h")
    landed = pd.DatetimeIndex(times[1:][moves < 0])
    night = (landed.day_of_week == 6) & (landed.hour <= 3) & landed.month.isin([3, 4, 10, 11])
    return bool(moves.min() >= -1 and night.all() and landed.normalize().is_unique)
