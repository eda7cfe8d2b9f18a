"""What the user has said about the regimes: their names, their order, and some of their rows."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from jaxtyping import Float, Int

from seamline.config import TaskConfig
from seamline.data import Series, check_cycle, check_order, regime_names
from seamline.errors import SeamlineError
from seamline.init.labelled.known_rows import KnownRows
from seamline.words import counted, listing, quote


@dataclass(frozen=True)
class Labels:
    """The first `named` of `names` are the user's. `known` has the runs with labels, by index."""

    names: list[str]
    named: int
    order: tuple[int, ...]
    known: dict[int, KnownRows]

    @property
    def has_unnamed(self) -> bool:
        return self.named < len(self.names)

    @property
    def shows_every_regime(self) -> bool:
        shown = {regime for own in self.known.values() for regime in own.regimes.tolist()}
        return shown >= set(range(len(self.names)))

    @property
    def checksum(self) -> int:
        known = [
            (at, *(each.tolist() for each in vars(own).values())) for at, own in self.known.items()
        ]
        return zlib.crc32(repr((self.names, self.order, known)).encode())

    def one_hot(self, regimes: Int[np.ndarray, " time"]) -> Float[np.ndarray, "time regime"]:
        """All zeros where the regime is `UNKNOWN`."""
        return np.eye(len(self.names) + 1, len(self.names))[regimes]

    def as_task(self, task: TaskConfig) -> TaskConfig:
        """The task of an initialiser, whose paths count the entries of `order` if there is one."""
        counts = (len(self.order), None) if self.order else (None, len(self.names))
        return replace(task, segments=counts[0], regimes=counts[1], order=None, cycle=False)


def labels_of(runs: Sequence[Series], task: TaskConfig, names: list[str] | None = None) -> Labels:
    """Refuses what contradicts itself. `names` are those of a model that is already trained."""
    order = task.order or _order_shown(runs, task)
    if order and task.cycle:
        check_cycle(runs, order)
    elif order:
        check_order(runs, order, task.partial)
    given = regime_names(runs, order)
    if len(given) > (most := runs[0]._max_segments):
        raise SeamlineError(
            f"the labels have {len(given):,} names, over the limit of {most:,}: {listing(given)}. "
            "A label names a regime, not a row or a value. Give fewer, or raise data.max_segments."
        )
    names = names or _with_unnamed(given, task, bool(order))
    if new := [name for name in given if name not in names]:
        raise SeamlineError(
            f"this model has no regime called {quote(new[0])}, only {listing(names)}. "
            "For other names, train a new one."
        )
    number = {name: regime for regime, name in enumerate(names)}
    known = {
        index: KnownRows(
            *np.array([(start, end, number[name]) for start, end, name, _ in run.known]).T
        )
        for index, run in enumerate(runs)
        if run.known
    }
    entries = () if task.cycle else tuple(number[name] for name in order or ())
    return Labels(names, len(given), entries, known)


def _order_shown(runs: Sequence[Series], task: TaskConfig) -> list[str] | None:
    """With `segments`, regimes come in one order, which some run's labels must spell out."""
    if task.segments is None:
        return None
    orders = ([name for name, _ in groupby(each.name for each in run.known)] for run in runs)
    longest = max(orders, key=len)
    if task.segments not in (len(longest), "auto"):
        raise SeamlineError(
            f"segments={task.segments}, but the known regimes of a run go through "
            f"{counted(len(longest), 'segment')} at most. Give order=[...], or segments=null."
        )
    return longest


def _with_unnamed(names: list[str], task: TaskConfig, in_order: bool) -> list[str]:
    count = task.regimes if isinstance(task.regimes, int) else len(names)
    if count < len(names) or (in_order and count > len(names)):
        raise SeamlineError(
            f"regimes={count}, but {'order has' if in_order else 'there are'} "
            f"{counted(len(names), 'name')}: {listing(names)}. Leave regimes unset."
        )
    if count < 2:
        raise SeamlineError(
            f"the only regime with a name is {quote(names[0])}, so there is nothing to tell it "
            "from. Name another; or give the blank rows a name, as background=rest; or set "
            "regimes=2 or more to have the others found."
        )
    spare = (f"unnamed {number}" for number in range(1, count + 1))
    return list(dict.fromkeys([*names, *spare]))[:count]
