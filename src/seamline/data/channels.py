"""Choosing channels: those asked for, those that all runs share, and those that vary."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from seamline.data.cache import CachedRuns
from seamline.data.names import find, look_up, place, unnamed
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Column
from seamline.errors import SeamlineError, log
from seamline.words import counted, listing


def extremes(values: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, "2 channel"]:
    """Each channel's least and greatest value, NaN if it has none, without a copy."""
    rows, channels = values.shape
    bulk = rows - rows % 256
    if bulk > 256 and values.flags.c_contiguous:
        # NumPy reduces a tall, narrow array slowly, so lay many rows side by side first.
        wide = values[:bulk].reshape(-1, 256 * channels)
        ends = [bound.reduce(wide).reshape(256, channels) for bound in (np.fmin, np.fmax)]
        values = np.concatenate([*ends, values[bulk:]])
    return np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])


def drop_constant(runs: Sequence[Series]) -> Sequence[Series]:
    """Leave out channels that have one value over all runs, unless none would remain."""
    if not runs:
        return runs
    names = runs[0].columns
    low = high = np.full(len(names), np.nan)
    for run in runs:
        least, greatest = extremes(run.values)
        low, high = np.fmin(low, least), np.fmax(high, greatest)
        if (low < high).all():
            return runs
    varies = low < high
    if not varies.any():
        return runs
    constant = [name for name, kept in zip(names, varies, strict=True) if not kept]
    where = runs[0].name + (f" (and {len(runs) - 1:,} more)" if len(runs) > 1 else "")
    log.warning("%s: left out %s (constant).", where, listing(constant, most=30))
    return _each(runs, lambda run: _take(run, np.flatnonzero(varies).tolist()))


def by_position(wanted: Sequence[Column], names: list[str]) -> bool:
    """Whether names cannot match because one side has none."""
    return (
        (unnamed(wanted) or unnamed(names))
        and all(isinstance(column, str) for column in wanted)
        and not set(wanted) <= set(names)
    )


def select(run: Series, wanted: Sequence[Column], where: str, notes: Notes) -> Series:
    """The wanted channels in the order given: by name, or by position where names are lacking."""
    if list(wanted) == run.columns:
        return run
    if not by_position(wanted, run.columns):
        return _take(run, find(wanted, run.columns, where))
    names, width = [str(column) for column in wanted], len(run.columns)
    places = [spot for name in names if (spot := place(name))]
    if len(places) == len(names) and all(of == width for _, of in places):
        return _take(run, [at for at, _ in places], names)
    if width == len(names):
        return replace(run, columns=names)
    # Training leaves out constant channels, so a bare copy of its data is wider by just those.
    low, high = extremes(run.values)
    varying = np.flatnonzero(low < high).tolist()
    if len(varying) == len(names) and not places:
        notes.add(where, f"took the columns that vary, {varying}, for {listing(names)}.")
        return _take(run, varying, names)
    needed = counted(places[0][1] if len(places) == len(names) else len(names), "channel")
    raise SeamlineError(
        f"{where} has {counted(width, 'channel')} where {needed} ({listing(names)}) "
        "must be matched by position. Give just those, in that order, with time down the rows."
    )


def align(runs: Sequence[Series], places: list[str], asked: bool, notes: Notes) -> Sequence[Series]:
    """Give all runs the same channels in the same order, without those that are always empty.

    `places` says where each run came from. A channel that was `asked` for may not be left out.
    """
    filled = []
    for run, where in zip(runs, places, strict=True):
        low, _ = extremes(run.values)
        filled.append([name for name, x in zip(run.columns, low, strict=True) if not np.isnan(x)])
        if not filled[-1]:
            raise SeamlineError(
                f"{where}: every value of {listing(run.columns)} is missing. "
                "Check the export, or leave this series out."
            )
    # The first run with names of its own lends them to those without.
    leader = next((at for at, run in enumerate(runs) if not unnamed(run.columns)), 0)
    names = runs[leader].columns
    sources: dict[tuple[str, ...], list[int | None]] = {}
    seen = np.zeros((len(runs), len(names)), dtype=bool)
    for index, (run, where) in enumerate(zip(runs, places, strict=True)):
        key = tuple(run.columns)
        if key not in sources:
            positional = len(key) == len(names) and (unnamed(key) or unnamed(names))
            sources[key] = [
                at if positional else look_up(name, run.columns) for at, name in enumerate(names)
            ]
        present = set(filled[index])
        seen[index] = [at is not None and key[at] in present for at in sources[key]]
        if extra := present - {key[at] for at in sources[key] if at is not None}:
            raise _mismatch(places[leader], [name for name in key if name in extra], where)
    kept = np.flatnonzero(seen.any(axis=0)).tolist()
    if empty := [names[at] for at in np.flatnonzero(~seen.any(axis=0))]:
        if asked:
            raise SeamlineError(
                f"{places[0]}: every value of {listing(empty)} is missing. "
                "Fill it in, or do without it (data.columns chooses the channels to train on)."
            )
        for where in places:
            notes.add(where, f"left out {listing(empty)} (empty: every value is missing).")
    for index, (run, where) in enumerate(zip(runs, places, strict=True)):
        source = sources[tuple(run.columns)]
        if absent := [at for at in kept if source[at] is None]:
            other = places[int(seen[:, absent[0]].argmax())]
            raise _mismatch(where, [names[at] for at in absent], other)
        if dead := [names[at] for at in kept if not seen[index, at]]:
            notes.add(where, f"every value of {listing(dead)} is missing.", "dead channel")
    if not empty and len(sources) == 1:
        return runs

    def arrange(run: Series) -> Series:
        source = sources[tuple(run.columns)]
        return _take(run, [source[at] or 0 for at in kept], [names[at] for at in kept])

    return _each(runs, arrange)


def _mismatch(lacking: str, names: list[str], having: str) -> SeamlineError:
    if unnamed(names):
        return SeamlineError(
            f"{lacking} and {having} do not have the same channels. "
            "Give only runs of one kind, with time down the rows."
        )
    return SeamlineError(
        f"{lacking} has no channel {listing(names)}, which {having} has. "
        "Name the channels that all runs share in data.columns, or leave one of the two out."
    )


def _take(run: Series, positions: list[int], names: list[str] | None = None) -> Series:
    whole = positions == list(range(len(run.columns)))
    values = run.values if whole else run.values.take(positions, axis=1)
    return replace(run, values=values, columns=names or [run.columns[at] for at in positions])


def _each(runs: Sequence[Series], change: Callable[[Series], Series]) -> Sequence[Series]:
    changed = map(change, runs)
    return CachedRuns(changed) if isinstance(runs, CachedRuns) else list(changed)
