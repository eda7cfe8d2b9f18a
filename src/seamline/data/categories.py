"""Categorical channels: one numbering for all runs, and indicators for the engines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from seamline.data.cache import map_runs
from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.errors import RowError, SeamlineError
from seamline.words import listing, quote

#: The levels of each categorical channel, by its name.
Categories = Mapping[str, Sequence[str]]


def one_hot(run: Series) -> Series:
    """The run with a 0/1 channel `name=level` for each level. Missing cells are NaN in all."""
    if not run.categories:
        return run
    blocks = []
    for at, name in enumerate(run.columns):
        block = run.values[:, [at]]  # (time, 1)
        if name in run.categories:
            levels = run.categories[name]
            block = np.where(np.isnan(block), block, block == np.arange(len(levels)))
        blocks.append(block)
    names = indicator_names(run.columns, run.categories)
    return replace(run, values=np.hstack(blocks), columns=names, categories={})


def indicator_names(columns: Sequence[str], categories: Categories) -> list[str]:
    return [
        each
        for name in columns
        for each in ([f"{name}={level}" for level in categories.get(name, ())] or [name])
    ]


def share_levels(runs: Sequence[Series], places: list[str], notes: Notes) -> Sequence[Series]:
    """Give runs that have the same channels the same categories: all that any of them has."""
    if all(run.categories == runs[0].categories for run in runs):
        return runs
    found: dict[str, set[str]] = {}
    for run in runs:
        for name, levels in run.categories.items():
            found.setdefault(name, set()).update(levels)
    for run, where in zip(runs, places, strict=True):
        for name in found.keys() - run.categories.keys():
            numbers = _spelt_numbers(run, name)
            if numbers and not has_numbers(list(found[name])):
                raise SeamlineError(
                    f"{where}: column {quote(name)} holds numbers, but other series have text "
                    f"there, such as {quote(min(found[name]))}. Write them alike."
                )
            found[name].update(numbers)
    shared = {name: sorted(levels) for name, levels in found.items()}
    return map_runs(runs, lambda run: recode(run, shared, run.name, notes))


def recode(run: Series, categories: Categories, where: str, notes: Notes) -> Series:
    """The run with exactly these categories. A level that is not among them becomes missing."""
    wanted = {name: list(categories[name]) for name in run.columns if name in categories}
    if run.categories == wanted:
        return run
    if text := [name for name in run.categories if name not in wanted]:
        raise SeamlineError(
            f"{where}: column {listing(text)} holds text, but the model was trained on numbers "
            "there. Give numbers."
        )
    values = run.values.copy()
    for name, levels in wanted.items():
        column = values[:, run.columns.index(name)]  # A view.
        present = ~np.isnan(column)
        codes, rows = np.unique(column[present], return_inverse=True)
        if name in run.categories:
            written = [run.categories[name][int(code)] for code in codes]
        elif has_numbers(levels):
            written = _spelt_numbers(run, name)
        else:  # Codes already, as in an array of a series' values.
            check_codes(run, name, levels, where)
            continue
        code_of = {level: code for code, level in enumerate(levels)}
        if unseen := [level for level in written if level not in code_of]:
            said = f"read {listing(unseen, most=5)} in {quote(name)} as missing"
            notes.add(where, f"{said}: the model has no such category.", f"unseen {name}")
        column[present] = np.array([code_of.get(level, np.nan) for level in written])[rows]
    if np.isnan(values).all():
        raise SeamlineError(
            f"{where} has none of the categories that the model was trained on, such as "
            f"{listing(levels, most=5)}. Spell them alike, or train on these."
        )
    return replace(run, values=values, categories=wanted)


def check_codes(run: Series, name: str, levels: Sequence[str], where: str) -> None:
    """Refuse numbers in the channel `name` that stand for none of its levels."""
    column = run.values[:, run.columns.index(name)]
    if (wrong := ~np.isnan(column) & ~np.isin(column, np.arange(len(levels)))).any():
        raise RowError(
            where,
            wrong.argmax(),
            f"column {quote(name)}: {column[wrong][0]:.12g} is none of the categories "
            f"{listing(levels)}. Give one, or its position from 0.",
        )


def has_numbers(levels: Sequence[str]) -> bool:
    """As the stages "rest", "1" and "2" have, so that a run may hold nothing but numbers."""
    return any(level.isdigit() for level in levels)


def _spelt_numbers(run: Series, name: str) -> list[str]:
    column = run.values[:, run.columns.index(name)]
    return [f"{number:.12g}" for number in np.unique(column[~np.isnan(column)])]
