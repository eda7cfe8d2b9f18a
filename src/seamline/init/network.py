"""From the data to a network that already segments it roughly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch

from seamline.chain.priors import PRIORS
from seamline.config import ModelConfig, TaskConfig
from seamline.data.noise import note_spikes
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError
from seamline.init import constants as c
from seamline.init.initialiser import INITIALISERS, InitialSegmentation, Problem, usual_min_length
from seamline.init.window_fit import fit_windows
from seamline.model.architecture import Architecture
from seamline.model.families import FAMILIES
from seamline.model.network import Network
from seamline.model.parts import EMISSIONS, ENCODERS, TRANSITIONS
from seamline.model.scaling import Scaling
from seamline.model.start import InitialPath, Start
from seamline.result import InitialiserChoice


@dataclass
class Initialised:
    """`paths` holds the initial segmentation of the runs that the initialiser saw, by index."""

    network: Network
    paths: dict[int, InitialPath]
    count_scores: dict[int, float]
    initialiser: InitialiserChoice | None


def check_fit(runs: Sequence[Series], task: TaskConfig, model: ModelConfig) -> None:
    """Refuse names that nothing has, parts of the other family, and data that a part refuses."""
    INITIALISERS[model.start]
    names = {"encoder": model.encoder, "transition": model.transition, "emission": model.emission}
    parts = ENCODERS[model.encoder], TRANSITIONS[model.transition], EMISSIONS[model.emission]
    for (kind, name), part in zip(names.items(), parts, strict=True):
        if part.only_for not in (None, model.family):
            raise SeamlineError(
                f"the {kind} {name!r} belongs to model={part.only_for}. Choose that model too."
            )
    PRIORS[task.prior].check_runs(runs, task.count or 1, task.min_length or 1, task.partial)
    for run in runs:
        for part in parts:
            part.check_series(run)


def initialise(runs: Sequence[Series], task: TaskConfig, model: ModelConfig) -> Initialised:
    chosen = spread_over(runs, c.MOST_RUNS, c.MOST_CELLS)
    values = [runs[index].values for index in chosen]
    scaling, raw = Scaling(values[0].shape[1]), EMISSIONS[model.emission].raw
    # Only runs that all hold the same regimes can be put on one scale by their own figures.
    alike = PRIORS[task.prior].visits_all(task.partial)
    scaling.learn(values, outliers=None if raw else task.outliers, drift=alike and not raw)
    _note_spikes(runs, scaling)

    problem = Problem([scaling(each) for each in values], task, model)
    found = _checked(INITIALISERS[model.start](problem), problem)
    regimes = found.regimes or task.count or 1 + max(int(path.max()) for path in found.paths)
    window_fit = cache(partial(fit_windows, problem, found, regimes))
    start = Start(runs=problem.runs, paths=found.paths, scaling=scaling, window_fit=window_fit)
    architecture = Architecture(
        family=model.family,
        encoder=model.encoder,
        transition=model.transition,
        emission=model.emission,
        channels=problem.channels,
        regimes=regimes,
        state=model.state,
        hidden=model.hidden,
        history=model.history,
        prior=task.prior,
        min_length=task.min_length or found.min_length or usual_min_length(found.paths),
        learn_w=model.learn_w,
    )
    family = FAMILIES[model.family]
    network = family(replace(architecture, **family.sizes_from(start)))
    with torch.no_grad():
        network.initialise_from(start)
    paths = {}
    if found.trusted:
        network.prior.start_from(found.paths)
        paths = dict(zip(chosen, map(InitialPath.of, found.paths), strict=True))
    choice = InitialiserChoice(found.name or model.start, str(found.reason).rstrip("."))
    return Initialised(network, paths, found.count_scores, choice)


def _note_spikes(runs: Sequence[Series], scaling: Scaling) -> None:
    looked_at = spread_over(runs, len(runs), c.MOST_CELLS)
    note_spikes(
        [(runs[index].name, scaling.spikes(runs[index].values)) for index in looked_at],
        "the rows" + f" of {len(looked_at):,} sampled runs" * (len(looked_at) < len(runs)),
    )


def _checked(found: object, problem: Problem) -> InitialSegmentation:
    """What an initialiser returned, which may be a user's."""
    who = f"the initialiser {problem.model.start!r}"
    if not isinstance(found, InitialSegmentation):
        raise SeamlineError(f"{who} must return a seamline.init.InitialSegmentation.")
    paths = [np.asarray(path) for path in found.paths]
    if [path.shape for path in paths] != [(len(run),) for run in problem.runs]:
        raise SeamlineError(f"{who} must give a path for each run, with a regime for each row.")
    most = problem.count or sum(map(len, paths))
    if any(path.dtype.kind not in "iu" or path.min() < 0 or path.max() >= most for path in paths):
        raise SeamlineError(f"{who} must give regimes as integers from 0 to {most - 1}.")
    paths = [path.astype(np.int64, copy=False) for path in paths]
    if found.trusted and not problem.recurs and any((np.diff(path) < 0).any() for path in paths):
        raise SeamlineError(f"{who} gave regimes out of order. To let them recur, set regimes.")
    return replace(found, paths=paths)
