"""Which of a file's named arrays are the series, and what the others say of it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seamline.data import roles
from seamline.data.formats import Stored
from seamline.data.names import column_names, default_names, fold, look_up, tidy
from seamline.data.notes import Notes
from seamline.data.settings import Column, Settings, as_rate
from seamline.errors import SeamlineError
from seamline.words import listed, listing, quote

_RATE = re.compile(r"(fs|sr|srate|sfreq|fps|(sampl(e|ing)|frame)?(rate|freq(uency)?))(hz)?")
_STEP = re.compile(r"dt|deltat|sampl(e|ing)(interval|period)")
_NAMES = re.compile(r"(ch|chan|channel|col|column|signal)?(name|label)s?|channels|columns")
_ABOUT = re.compile(r"info|header|hdr|meta(data)?|param(eter)?s|settings|config|startingtime")
# An array of fewer rows than this, and than a tenth of the longest, is a setting and no series.
_FEW_ROWS = 100


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. Its `path` has slashes between any groups."""

    path: str
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def rows(self) -> int:
        return max(self.shape, default=0)

    @property
    def width(self) -> int:
        return math.prod(self.shape) // max(1, self.rows)


def one_of(
    about: Mapping[str, str], having: list[str], noun: str, where: str, settings: Settings
) -> str:
    """The candidate that `sheet` names, or the only one `having` the columns, or the only one."""
    names = list(about)
    if not names:
        raise SeamlineError(f"{where} holds no array of numbers. Check the export.")
    if settings.sheet is not None and (at := look_up(settings.sheet, names)) is not None:
        return names[at]
    if settings.sheet is None and len(having or names) == 1:
        return (having or names)[0]
    each = listed([f"{quote(name)} ({about[name]})" for name in names], 20)
    fault = f"several {noun}s:" if settings.sheet is None else f"no {quote(settings.sheet)}, only"
    raise SeamlineError(f"{where} holds {fault} {each}. Name one in data.sheet.")


def chosen(
    variables: Sequence[Variable],
    facts: Mapping[str, Any],
    where: str,
    settings: Settings,
    notes: Notes,
) -> Stored:
    """Arrays of one group and length are the columns of a table, if at most one is a matrix.

    `facts` has the file's single numbers and lists of text, by their paths.
    """
    longest = max((each.rows for each in variables), default=0)
    variables = [each for each in variables if each.rows >= max(2, min(_FEW_ROWS, longest / 10))]
    data = [each for each in variables if not _is_beside(each, settings)] or variables
    picked = _picked(data, facts, where, settings)
    first = picked[0]
    if len({each.rows for each in picked}) > 1:
        lengths = listed([f"{quote(each.path)} ({each.rows:,} rows)" for each in picked])
        raise SeamlineError(f"{where}: {lengths} differ in length. Name those of one length.")
    beside = [each for each in variables if each.rows == first.rows and each not in data]
    group = first.path.removesuffix(first.name)
    beside = [each for each in beside if each.path == group + each.name] or beside
    width = sum(each.width for each in [*picked, *beside])
    settings.check_size(where, rows=first.rows, size=8 * first.rows * width)
    rate = _rate(first, facts)
    if sum(size > 1 for size in first.shape) > 2:
        return Stored(_runs(first, where, notes), settings, rate)
    settings.check_size(where, channels=width)
    if len(variables) == 1 and not _names(first, facts):
        array = _upright(first, where, notes)
        return Stored(array.ravel() if array.dtype.names else array, settings, rate)
    frames = [_frame(each, facts, where, notes) for each in [*beside, *picked]]
    # A matrix's own name stands for all its columns.
    whole = {
        fold(name): list(frame)
        for each, frame in zip(picked, frames[len(beside) :], strict=True)
        for name in (each.name, each.path)
    }
    columns: list[Column] = [
        it for at in settings.columns or [] for it in whole.get(fold(at), [at])
    ]
    return Stored(pd.concat(frames, axis=1), replace(settings, columns=columns or None), rate)


def _is_beside(variable: Variable, settings: Settings) -> bool:
    """Whether it is the time or the labels of another."""
    given = (settings.time, settings.id, settings.labels, settings.known, *(settings.inputs or []))
    name = variable.name
    named = roles.is_time_name(name.removesuffix("s")) or name == "t" or roles.is_label_name(name)
    return variable.width == 1 and (named or fold(name) in map(fold, filter(None, given)))


def _picked(
    data: list[Variable], facts: Mapping[str, Any], where: str, settings: Settings
) -> list[Variable]:
    if isinstance(sheet := settings.sheet, str):
        inside = f"{fold(sheet).strip('/')}/"
        found = [each for each in data if f"{fold(each.path)}/".startswith(inside)]
        if found := found or [each for each in data if fold(each.name) == fold(sheet)]:
            data, settings = found, settings.without("sheet")
    wanted = {fold(name) for name in settings.columns or [] if isinstance(name, str)}
    named = [
        each
        for each in data
        if wanted & set(map(fold, [each.path, each.name, *_columns(each, facts)[:10_000]]))
    ]
    if settings.sheet is None and named and len({each.name for each in named}) == len(named):
        return named
    groups = {(each.path.removesuffix(each.name), each.rows) for each in data}
    if settings.sheet is None and len(groups) == 1 and sum(each.width > 1 for each in data) < 2:
        return data
    about = {each.path: " × ".join(f"{size:,}" for size in each.shape) for each in data}
    path = one_of(about, [], "array", where, settings)
    return [each for each in data if each.path == path]


def _nearest(variable: Variable, facts: Mapping[str, Any], pattern: re.Pattern[str]) -> list[Any]:
    """The facts of such a name that lie nearest to the variable, in the tree of groups."""
    own = variable.path.split("/")
    depths = {}
    for path in facts:
        *groups, name = path.split("/")
        # That of another array or group says nothing of this one, unless that holds only facts.
        holder = [group for group in groups if not _ABOUT.fullmatch(fold(group))]
        if pattern.fullmatch(fold(name)) and own[: len(holder)] == holder:
            depths[path] = len(holder)
    return [facts[path] for path, depth in depths.items() if depth == max(depths.values())]


def _rate(variable: Variable, facts: Mapping[str, Any]) -> float | None:
    rates = {as_rate(it) for it in _nearest(variable, facts, _RATE)} - {None}
    steps = {as_rate(it) for it in _nearest(variable, facts, _STEP) if isinstance(it, float)}
    rates = rates or {1 / step for step in steps if step}
    return rates.pop() if len(rates) == 1 else None


def _names(variable: Variable, facts: Mapping[str, Any]) -> list[str] | None:
    lists = (it for it in _nearest(variable, facts, _NAMES) if isinstance(it, list))
    return next((column_names(names) for names in lists if len(names) == variable.width), None)


def _columns(variable: Variable, facts: Mapping[str, Any]) -> list[str]:
    if variable.width == 1:
        return [tidy(variable.name)]
    numbered = (f"{tidy(variable.name)} {at}" for at in range(min(variable.width, 10**6)))
    return _names(variable, facts) or list(numbered)


def _upright(variable: Variable, where: str, notes: Notes) -> np.ndarray:
    """With time along its longest axis, whichever way it was saved."""
    array = np.asarray(variable.read()).squeeze()
    if array.ndim == 2 and len(array) < array.shape[1]:
        notes.add(
            where, f"{quote(variable.path)} is wider than long, so took its rows for channels."
        )
        array = np.ascontiguousarray(array.T)
    return array.reshape(len(array), -1)


def _frame(variable: Variable, facts: Mapping[str, Any], where: str, notes: Notes) -> pd.DataFrame:
    array = _upright(variable, where, notes)
    if array.dtype.names:
        return pd.DataFrame(array.ravel())
    return pd.DataFrame(array, columns=_columns(variable, facts))


def _runs(variable: Variable, where: str, notes: Notes) -> np.ndarray:
    shape = " × ".join(map(str, variable.shape))
    if sum(size > 1 for size in variable.shape) > 3:
        raise SeamlineError(
            f"{where}: {quote(variable.path)} is {shape}. Give (rows, channels) or (runs, rows, "
            "channels); a tracker's poses can be exported as CSV."
        )
    array = np.asarray(variable.read()).squeeze()
    array = np.moveaxis(array, int(np.argmax(array.shape)), 1)
    names = listing(default_names(array.shape[2]), most=1)
    said = f"read {quote(variable.path)} as {len(array):,} runs of {array.shape[1]:,} rows"
    notes.add(where, f"{said}, with the channels {names}.")
    return array
