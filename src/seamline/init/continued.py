"""The start that `init_from` gives: a trained network, with room for any new names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from seamline.config import TaskConfig
from seamline.data import Series, regime_names
from seamline.data.series import spread_over
from seamline.errors import SeamlineError
from seamline.init.build import Initialised
from seamline.init.initialiser import MOST_CELLS, MOST_RUNS
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.labelled.labels import Labels, labels_of
from seamline.model.families import network_for
from seamline.model.inference import infer
from seamline.model.network import Network
from seamline.model.start import InitialPath
from seamline.torch_state import own_generator
from seamline.words import counted


def task_of(start: Initialised, task: TaskConfig, labelled: bool, where: object) -> TaskConfig:
    """What the user has left unsaid is as the network has it. The rest must agree with that."""
    sizes, recurs = start.shown.architecture, start.shown.prior.recurs
    cycle, count = "cycle" in sizes.prior, sizes.shown_regimes
    order = [start.names[at] for at in sizes.order] if start.names and sizes.order else None
    if task.min_length not in (None, sizes.min_length):
        raise SeamlineError(f"{where} has min_length={sizes.min_length}. Leave min_length unset.")
    if labelled:
        return task if task.order or task.segments else replace(task, order=order, cycle=cycle)
    own: dict[str, Any] = {
        "segments": None if recurs else count,
        "regimes": count if recurs else None,
        "cycle": cycle,
        "order": order,
    }
    for key, value in own.items():
        if getattr(task, key) not in (None, False, "auto", value):
            raise SeamlineError(
                f"{where} has {counted(count, 'regime')} {start.shown.prior.order}, which "
                f"{key}={getattr(task, key)} would change. Leave that out, or init_from."
            )
    return replace(task, **own)


def with_names(start: Initialised, runs: Sequence[Series], task: TaskConfig) -> Initialised:
    """For a network that learned from labels. Its names keep their numbers, and new ones follow."""
    sizes = start.network.architecture
    names = list(dict.fromkeys([*(start.names or ()), *regime_names(runs, task.order)]))
    if task.regimes not in (None, "auto", len(names)):
        raise SeamlineError(
            f"regimes={task.regimes}, but init_from and the labels have {len(names)} names "
            "between them. Leave regimes unset."
        )
    labels = labels_of(runs, task, names)
    start = replace(start, paths=_anchors(start.network, runs, labels, task))
    ring = tuple(map(names.index, task.order or names)) if task.cycle else ()
    wanted = replace(
        sizes,
        regimes=len(names) * sizes.phases,
        order=labels.order or ring,
        prior="sequence" if labels.order else "cycle" if ring else "phased",
    )
    if wanted == sizes:
        return start
    with own_generator(task.seed):
        network = network_for(wanted)
    _take_over(start.network, network)
    return replace(start, network=network, names=names)


def _anchors(
    earlier: Network, runs: Sequence[Series], labels: Labels, task: TaskConfig
) -> dict[int, InitialPath]:
    """Where the network finds the names that no label shows now, lest the others take over."""
    shown = {*labels.order, *(regime for own in labels.known.values() for regime in own.regimes)}
    left_out = [it for it in range(earlier.architecture.shown_regimes) if it not in shown]
    if not left_out:
        return {}
    sample, phases = spread_over(runs, MOST_RUNS, MOST_CELLS), earlier.architecture.phases
    found = infer(earlier, [runs[index] for index in sample], task.partial)
    return {
        index: InitialPath.of(np.where(np.isin(each.path, left_out), each.path * phases, UNKNOWN))
        for index, each in zip(sample, found, strict=True)
    }


@torch.no_grad()
def _take_over(earlier: Network, network: Network) -> None:
    """Each tensor as far as it reaches. A chain in another order has nothing to pass on."""
    weights = earlier.state_dict()
    keeps_chain = not (earlier.architecture.order or network.architecture.order)
    for name, own in network.state_dict().items():
        if keeps_chain or not name.startswith("prior."):
            shared = tuple(map(slice, map(min, own.shape, weights[name].shape)))
            own[shared] = weights[name][shared]
