"""Long tables, whose rows take turns among tags or animals: telling them, and pivoting them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from seamline.data import roles
from seamline.data.cells import MONTHS, Kind
from seamline.data.grid import on_grid
from seamline.data.names import UniqueNames
from seamline.data.rates import elapsed, spelt
from seamline.data.resampling import Grid
from seamline.data.series import Series
from seamline.data.table import Table
from seamline.errors import SeamlineError
from seamline.words import listing, quote

Rows = Int[np.ndarray, " row"]

_SAMPLED_ROWS, _FEWEST_TURNS = 20_000, 5
# A stage or a mode lasts. Tags alternate: at more than this share of the rows.
_ALTERNATING = 0.15
# They are several series if, within a tag, some column moves by less than this share as much.
_SMOOTHER = 0.5
# And if they take turns: a tag follows itself less than this share as often as chance has it.
_TAKING_TURNS = 0.75
_CALENDAR = re.compile(rf"(?i)(mon|tue|wed|thu|fri|sat|sun|{MONTHS})[a-z]*\.?|[ap]m|q\d")
# In seconds: the steps from which a grid is chosen, beside powers of ten below them.
_STEPS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400)


def check_one_series(
    table: Table, free: Sequence[str], channels: list[str], values: np.ndarray, rows: Rows
) -> None:
    """Refuse rows, in time order, that take turns among the values of one of the `free` columns.

    Where that is only likely, or the user has named the channels, it is a note.
    """
    rows = rows[:_SAMPLED_ROWS]
    for name in free:
        is_text = table.kind(name) is Kind.TEXT and name not in channels
        if roles.is_label_name(name) or not (is_text or roles.is_key_name(name)):
            continue
        codes, cells = table.distinct(name)
        codes, tags = codes[rows], [str(cells[at]) for at in np.unique(codes[rows]) if at >= 0]
        stays = np.mean(codes[1:] == codes[:-1])
        if not 1 < len(tags) <= len(rows) / _FEWEST_TURNS or stays > 1 - _ALTERNATING:
            continue
        if all(map(_CALENDAR.fullmatch, tags)):
            continue
        chance = np.square(np.bincount(codes + 1) / len(codes)).sum()
        if stays >= _TAKING_TURNS * chance and (name in channels or not roles.is_key_name(name)):
            continue
        others = values[rows][:, [other != name for other in channels]]
        said = f"{quote(name)} alternates among {listing(tags, most=4)}"
        remedy = remedies(name, others)
        if not table.settings.columns and name not in channels and _are_apart(others, codes):
            raise SeamlineError(
                f"{table.where}: {said}, so this looks like several series or channels. {remedy} "
                "If it is one series, name its channels in data.columns."
            )
        if others.size:
            table.note(f"{said}, but the rows were read as one series. {remedy}", "alternates")


def remedies(name: str, values: Float[np.ndarray, "row channel"]) -> str:
    """The likelier first: tags have one column of values, and animals have many."""
    key = name if re.fullmatch(r"\w+", name) else quote(name)
    ways = [f"data.id={key} for a series of each", f"data.pivot={key} for a channel of each"]
    varying = np.count_nonzero(np.fmax.reduce(values) > np.fmin.reduce(values))
    return "Set {}, or {}.".format(*(ways if varying > 1 else ways[::-1]))


def _are_apart(values: Float[np.ndarray, "row channel"], codes: Rows) -> bool:
    order = np.argsort(codes, kind="stable")
    within = np.diff(values[order], axis=0)[np.diff(codes[order]) == 0]
    across = np.diff(values, axis=0)[np.diff(codes) != 0]
    inner, outer = (np.ma.masked_invalid(abs(moves)).mean(0) for moves in (within, across))
    return bool(np.ma.filled(inner < _SMOOTHER * outer, False).any())


def value_columns(table: Table, numeric: list[str]) -> list[str]:
    """Those that hold the tags' readings, as opposed to their quality."""
    kept = list(filter(roles.is_value_name, numeric))
    kept = kept or [name for name in numeric if not roles.is_quality_name(name)] or numeric
    if others := [name for name in numeric if name not in kept]:
        table.note(f"left out {listing(others)} (not the tags' values).")
    return kept


def pivoted(run: Series, codes: Rows, tags: list[str], table: Table, where: str) -> Series:
    """With a channel for each tag, or one for each of its columns if it fills several."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    if len(groups) > len(codes) / 2:
        raise SeamlineError(
            f"{where}: {quote(table.settings.pivot)} has {len(groups):,} values in {len(codes):,} "
            "rows, too many for tags. Set data.pivot to the column that names the channels."
        )
    unique, channels = UniqueNames(), {}
    for rows in sorted(groups, key=lambda rows: tags[codes[rows[0]]]):
        filled = np.flatnonzero(~np.isnan(run.values[rows]).all(0)).tolist() or [0]
        for at in filled:
            name = tags[codes[rows[0]]] + (f" {run.columns[at]}" if filled[1:] else "")
            channels[unique(name)] = rows, at
    settings, rate = table.settings, None
    settings.check_size(where, channels=len(channels))
    seconds = elapsed(run)
    ticks = turns(codes) if run.time is None else pd.factorize(run.time)[0]
    # Tags that share their times need no grid.
    is_shared = len(ticks) > 0.75 * len(groups) * (ticks.max() + 1)
    if seconds is not None and (settings.resample or not is_shared):
        rate = settings.resample or _usual_rate([seconds[rows] for rows in groups])
        grid = Grid.of(run, rate, len(channels), settings, where)
        if not settings.resample:
            table.note(f"put the tags on one grid, with {spelt(rate)}. data.resample sets another.")
    else:
        firsts = np.unique(ticks, return_index=True)[1]
        settings.check_size(where, size=8 * len(firsts) * len(channels))
        grid = Grid(ticks.astype(np.float64), firsts if run.time is None else run.time[firsts])
    values = np.column_stack(
        [
            on_grid(grid.at[rows], run.values[rows, at], len(grid.time), in_turn=not is_shared)
            if rate
            else _placed(ticks[rows], run.values[rows, at], len(grid.time))
            for rows, at in channels.values()
        ]
    )
    wide = replace(grid.carrying(run, values), columns=list(channels))
    time = None if run.time is None else grid.time
    return replace(wide, time=time, _read_with={"resample": rate} if rate else {})


def turns(codes: Rows) -> Rows:
    """How often each row's tag has come before, which is all the time that some tables have."""
    return pd.Series(codes).groupby(codes).cumcount().to_numpy()


def _placed(ticks: Rows, values: Float[np.ndarray, " row"], rows: int) -> np.ndarray:
    """Each row's reading; the mean, if a tag has several at one time."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(ticks[seen], values[seen], rows) / np.bincount(ticks[seen], None, rows)


def _usual_rate(times: list[Float[np.ndarray, " reading"]]) -> float:
    """A round one, at which the median tag has a reading for nearly every row."""
    waits = [np.quantile(own, 0.9) for each in times if len(own := np.diff(np.unique(each)))]
    wait = 0.9 * float(np.quantile(waits or [1.0], 0.5, method="lower"))
    scale = 10.0 ** np.floor(np.log10(wait)) if wait < 1 else 1.0
    days = 86_400 * np.ceil(wait / 86_400)
    return float(1 / next((step * scale for step in _STEPS if step * scale >= wait), days))
