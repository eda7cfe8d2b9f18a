"""Choosing channels: those asked for, those that all runs share, and those that vary."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from jaxtyping import Float

from seamline.data.cache import map_runs
from seamline.data.names import Lacking, find, look_up, place, unnamed
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.data.settings import Column, Settings
from seamline.errors import SeamlineError, log
from seamline.words import counted, listing, quote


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
    return map_runs(runs, lambda run: _take(run, np.flatnonzero(varies).tolist()))


def by_position(wanted: Sequence[Column], names: list[str]) -> bool:
    """Whether names cannot match because one side has none."""
    return (
        (unnamed(wanted) or unnamed(names))
        and all(isinstance(column, str) for column in wanted)
        and not set(wanted) <= set(names)
    )


def select(run: Series, settings: Settings, where: str, notes: Notes) -> Series:
    """The channels and inputs that the settings name. What they leave unset stays as it is."""
    columns, inputs = settings.columns, settings.inputs
    if inputs is None or inputs == run.input_columns:
        if columns and run.input_columns:
            check_one_role(columns, run.input_columns, where)
        return run if columns is None else _select(run, columns, where, notes)
    own = run.columns
    if run.inputs is not None:  # Either kind of column may now be wanted as the other.
        values, names = np.hstack([run.values, run.inputs]), [*own, *run.input_columns]
        run = replace(run, values=values, columns=names, inputs=None, input_columns=[])
    if columns and by_position([*columns, *inputs], run.columns):
        if inputs and not unnamed(inputs):
            notes.add(where, f"took the last columns for the inputs, {listing(inputs)}.")
        run = _select(run, [*columns, *inputs], where, notes)
        given, kept = list(range(len(columns), len(run.columns))), list(range(len(columns)))
    else:
        given = find(inputs, run.columns, where)
        rest = [at for at in range(len(own)) if at not in given]
        kept = find(columns, run.columns, where) if columns else rest
    channels, explaining = _take(run, kept), _take(run, given)
    check_one_role(channels.columns, explaining.columns, where)
    if not kept:
        raise no_channel_left(where)
    if explaining.categories:
        raise text_input(where, next(iter(explaining.categories)))
    if not given:
        return channels
    return replace(channels, inputs=explaining.values, input_columns=explaining.columns)


def check_one_role(channels: Sequence[Column], inputs: Sequence[str], where: str) -> None:
    if both := [name for name in inputs if name in channels]:
        raise two_roles(where, both, "inputs")


def two_roles(where: str, names: list[str], role: str) -> SeamlineError:
    return SeamlineError(
        f"{where}: column {listing(names)} is given in data.{role} and also as a channel or "
        "in another role. Give it one role."
    )


def no_channel_left(where: str) -> SeamlineError:
    return SeamlineError(
        f"{where} has no channel left to segment beside data.inputs. "
        "Take a column out of it, or name the channels in data.columns."
    )


def text_input(where: str, name: str) -> SeamlineError:
    return SeamlineError(
        f"{where}: column {quote(name)} is in data.inputs, but does not hold numbers. "
        "Turn it into numbers, such as a 0/1 column for each category, or take it out."
    )


def _select(run: Series, wanted: Sequence[Column], where: str, notes: Notes) -> Series:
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
        return renamed(run, names)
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
    filled = [set(compress(run.columns, ~np.isnan(extremes(run.values)[0]))) for run in runs]
    if not all(filled):
        at = filled.index(set())
        raise SeamlineError(
            f"{places[at]}: every value of {listing(runs[at].columns)} is missing. "
            "Check the export, or leave this series out."
        )
    for run, present in zip(runs, filled, strict=True):
        present.update(run._read_with.get("absent", ()))  # the user has chosen to do without them
    # The first run with names of its own lends them to those without.
    leader = next((at for at, run in enumerate(runs) if not unnamed(run.columns)), 0)
    names = runs[leader].columns
    sources: dict[tuple[str, ...], list[int | None]] = {}
    seen = np.zeros((len(runs), len(names)), dtype=bool)
    for index, (run, where, present) in enumerate(zip(runs, places, filled, strict=True)):
        key = tuple(run.columns)
        if key not in sources:
            sources[key] = _sources(names, run.columns)
        seen[index] = [at is not None and key[at] in present for at in sources[key]]
        if extra := present - {key[at] for at in sources[key] if at is not None}:
            raise _mismatch(places[leader], [name for name in key if name in extra], where)
    kept = np.flatnonzero(seen.any(axis=0)).tolist()
    if empty := [names[at] for at in np.flatnonzero(~seen.any(axis=0))]:
        if asked:
            said = f"{places[0]}: every value of {listing(empty)} is missing"
            raise Lacking(f"{said}. Fill it in, or leave it out of data.columns.", empty)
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

    return map_runs(runs, arrange)


def align_inputs(runs: Sequence[Series], places: list[str]) -> Sequence[Series]:
    """Give all runs the same inputs in the same order, and refuse one that has no value."""
    leader = next((at for at, run in enumerate(runs) if not unnamed(run.input_columns)), 0)
    names = runs[leader].input_columns
    for run, where in zip(runs, places, strict=True):
        if len(run.input_columns) != len(names) or None in _sources(names, run.input_columns):
            raise SeamlineError(
                f"{where} has the inputs [{listing(run.input_columns)}], but {places[leader]} has "
                f"[{listing(names)}]. Name those that all runs share in data.inputs."
            )
        if run.inputs is not None and (empty := np.isnan(extremes(run.inputs)[0])).any():
            raise SeamlineError(
                f"{where}: every value of the input {quote(run.input_columns[empty.argmax()])} "
                "is missing. Fill it in, or take it out of data.inputs."
            )
    if all(run.input_columns == names for run in runs):
        return runs

    def arrange(run: Series) -> Series:
        assert run.inputs is not None
        order = [at or 0 for at in _sources(names, run.input_columns)]
        return replace(run, inputs=run.inputs[:, order], input_columns=names)

    return map_runs(runs, arrange)


def _sources(names: list[str], own: list[str]) -> list[int | None]:
    """Where each name is among a run's `own`: by position if either side has no names."""
    positional = len(own) == len(names) and (unnamed(own) or unnamed(names))
    return [at if positional else look_up(name, own) for at, name in enumerate(names)]


def renamed(run: Series, names: list[str]) -> Series:
    return _take(run, list(range(len(names))), names)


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
    taken = [run.columns[at] for at in positions]
    pairs = zip(taken, names or taken, strict=True)
    categories = {new: run.categories[old] for old, new in pairs if old in run.categories}
    return replace(run, values=values, columns=names or taken, categories=categories)
