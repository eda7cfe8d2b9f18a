"""From an initial segmentation to a network's first weights, for every kind of start."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int

from seamline.chain.priors import PRIORS
from seamline.config import ModelConfig, TaskConfig
from seamline.data.noise import note_spikes
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError, log
from seamline.init.blocks.window_fit import fit_windows
from seamline.init.initialiser import (
    INITIALISERS,
    MOST_CELLS,
    USUAL_STATE,
    ChannelKind,
    InitialSegmentation,
    Problem,
)
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.plain.trend_fit import covariates_for, fit_trends
from seamline.model.architecture import Architecture
from seamline.model.covariates import Covariates
from seamline.model.dynamics.tied.filter import MOST_AGES
from seamline.model.families import FAMILIES, network_for
from seamline.model.inference import evaluating
from seamline.model.network import Network
from seamline.model.parts import PARTS, part_class
from seamline.model.scaling import EachRun, Run, Scaling
from seamline.model.start import InitialPath, Start
from seamline.model.targets import target_of
from seamline.registry import is_built_in
from seamline.result import InitialiserChoice, Standing
from seamline.torch_state import own_generator

# For `dilated`: strides in a usual and in a brief segment; a longer stride would make a
# batch too many rows. Fewer layers learn too little, and more learn where in a run a row lies.
_STRIDES_A_SEGMENT, _STRIDES_A_BRIEF_SEGMENT, _LONGEST_STRIDE, _LAYERS = 18, 3, 64, (5, 7)

#: `windows` gives way to `trends` where the start needs it.
HOLD_SEASONS = ("windows", "trends")


@dataclass
class Initialised:
    """`paths` holds the initial segmentation of the runs that the initialiser saw, by index."""

    network: Network
    paths: dict[int, InitialPath]
    count_scores: dict[int, float]
    initialiser: InitialiserChoice | None
    #: With labels: each regime's name, `InitialSegmentation.gap`, and what `variation` found.
    names: list[str] | None = None
    gap: int = 0
    variation: tuple[float, float] = (0.0, 0.0)
    #: An earlier or simpler network, and whether the user gets it in place of `network`.
    fallback: Network | None = None
    falls_back: bool = False
    #: As in `InitialSegmentation`.
    supported: bool = True
    standings: Sequence[Standing] = ()

    @property
    def shown(self) -> Network:
        return self.fallback if self.fallback and self.falls_back else self.network


def check_fit(runs: Sequence[Series], task: TaskConfig, model: ModelConfig, labelled: bool) -> None:
    """Refuse names that nothing has, parts of the other family, and data that a part refuses."""
    INITIALISERS[model.start]
    parts = [part_class(kind, getattr(model, kind)) for kind in PARTS]
    for kind, part in zip(PARTS, parts, strict=True):
        if part.only_for not in (None, model.family):
            name = target_of(getattr(model, kind))
            raise SeamlineError(
                f"the {kind} {name!r} belongs to model={part.only_for}. Choose that model too."
            )
    if model.self_teaching and (model.family != "dynamics" or not PRIORS[task.prior].recurs):
        raise SeamlineError(
            "only dynamics has self-training, and only regimes that recur. Set regimes, or leave "
            "model unset."
        )
    if model.tied and (labelled or model.self_teaching):
        raise SeamlineError(
            "the encoder 'tied' learns by the ELBO alone, without labels or self-training. Leave "
            "model and model.encoder unset."
        )
    if model.tied and (model.phases or 1) > MOST_AGES:
        raise SeamlineError(f"the encoder 'tied' takes model.phases up to {MOST_AGES}. Lower it.")
    if model.tied and parts[2].reach:
        raise SeamlineError(
            f"the encoder 'tied' needs an emission that scores each row by itself, and "
            f"{parts[2].__name__} has reach={parts[2].reach}. Leave model.encoder unset."
        )
    takes_inputs = model.emission == "windows" or any(part.takes_inputs for part in parts)
    if runs[0].input_columns and (model.self_teaching or not takes_inputs):
        raise SeamlineError("this model cannot use inputs. Leave model unset, or the inputs out.")
    if task.periods and model.emission not in HOLD_SEASONS:
        raise SeamlineError(
            "only model=shapes has seasons, and it takes no known regimes. Leave out periods."
        )
    PRIORS[task.prior].check_runs(runs, task.count or 1, task.min_length or 1, task.partial)
    for run in runs:
        for part in parts:
            part.check_series(run)


def takes_raw_values(model: ModelConfig) -> bool:
    return part_class("emission", model.emission).raw


def learned_scaling(
    values: Sequence[Float[np.ndarray, "time channel"]],
    task: TaskConfig,
    model: ModelConfig,
    each_run: EachRun | None = None,
) -> Scaling:
    scaling, raw = Scaling(values[0].shape[1]), takes_raw_values(model)
    # Only runs that all hold the same regimes can be put on one scale by their own figures.
    drift = PRIORS[task.prior].visits_all(task.partial) and not raw
    scaling.learn(values, outliers=None if raw else task.outliers, drift=drift, each_run=each_run)
    return scaling


def posed(
    series: Sequence[Series], task: TaskConfig, model: ModelConfig, each_run: EachRun | None = None
) -> Problem:
    values = [run.values for run in series]
    scaling = learned_scaling(values, task, model, each_run)
    return Problem([scaling(each) for each in values], task, model, series=series, scaling=scaling)


def initial_segmentation(problem: Problem) -> InitialSegmentation:
    return _checked(INITIALISERS[problem.model.start](problem), problem)


def built_network(
    problem: Problem, found: InitialSegmentation, scaling: Scaling, **sizes: Any
) -> Network:
    """`sizes` are the fields of its architecture that are not settings."""
    model = problem.model
    window_fit = cache(partial(fit_windows, problem, found, sizes["regimes"]))
    start = Start(runs=problem.runs, paths=found.paths, scaling=scaling, window_fit=window_fit)
    if model.emission == "trends":
        kinds = found.kinds or [ChannelKind()] * problem.channels
        start = replace(
            start, trend_fit=fit_trends(problem, found.paths, sizes["regimes"], kinds)[0]
        )
        sizes["covariates"] = covariates_for(problem, kinds)
    sizes.setdefault("covariates", Covariates.of_inputs(problem.series))
    architecture = Architecture(
        family=model.family,
        encoder=model.encoder,
        transition=model.transition,
        emission=model.emission,
        channels=problem.channels,
        state=model.state or found.state or USUAL_STATE,
        hidden=model.hidden,
        history=model.history,
        learn_w=model.learn_w,
        **sizes,
    )
    network = network_for(replace(architecture, **FAMILIES[model.family].sizes_from(start)))
    with torch.no_grad():
        network.initialise_from(start)
        _check_states(network, problem.runs[0])
    return network


def _check_states(network: Network, run: Run) -> None:
    """A user's encoder beside a built-in part, which would fail deep inside on another size."""
    encoder, *others = map(type, network.parts)
    if is_built_in(encoder) or not any(map(is_built_in, others)):
        return
    sizes, given = network.architecture, network.observe(run, torch.arange(min(len(run), 256)))
    with own_generator(), evaluating(network):
        found = tuple(network.encoder(given.values, given.seen)[0].shape)
    wanted = 1, given.values.shape[1], sizes.state * max(1, 2 * len(sizes.widths))
    if found != wanted:
        advice = " If it is written for rows, choose model=dynamics." * bool(sizes.widths)
        raise SeamlineError(
            f"{encoder.__name__} gives states of the shape {found}, but model={sizes.family} needs "
            f"{wanted}: batch, time, state.{advice}"
        )


def as_built(model: ModelConfig, architecture: Architecture) -> ModelConfig:
    """The settings with the parts and sizes that the start, or a checkpoint, has settled."""
    keys = *PARTS, "state", "hidden", "history", "phases", "learn_w"
    return replace(model, **{key: getattr(architecture, key) for key in keys})


def note_unapplied(asked: ModelConfig, built: ModelConfig, given: Collection[str]) -> None:
    for key in sorted(given):
        if (wanted := getattr(asked, key)) not in (None, "auto", actual := getattr(built, key)):
            log.warning(
                "model.%s is %s and not %s, as the task, the data or the checkpoint require.",
                key,
                actual,
                wanted,
            )


def dilated_sizes(
    lengths: Int[np.ndarray, " segment"], model: ModelConfig, strided: bool = True
) -> dict[str, int]:
    """A stride that resolves the brief segments, and layers that reach across the long ones."""
    if model.encoder != "dilated":
        return {}
    brief, usual, long = np.quantile(lengths, [0.1, 0.5, 0.9])
    stride = round(min(usual / _STRIDES_A_SEGMENT, brief / _STRIDES_A_BRIEF_SEGMENT))
    # A transition that looks back must see the same spacing in training as in segmenting.
    stride = min(max(stride, 1), _LONGEST_STRIDE) if strided and not model.history else 1
    layers = np.clip(np.ceil(np.log2(long / stride)), *_LAYERS)
    return {"stride": stride, "layers": int(layers)}


def phase_count(problem: Problem, usual: int) -> int:
    """As many as were asked for, or else the `usual` number; but one with a `min_length`."""
    asked = problem.model.phases
    if (problem.task.min_length or 1) > 1:
        if (asked or 1) > 1:
            raise SeamlineError("min_length does not go with model.phases above 1. Leave one out.")
        return 1
    return asked or usual


def phased(path: Int[np.ndarray, " time"], phases: int) -> Int[np.ndarray, " time"]:
    """Each row's code, with every segment cut into equal phases."""
    firsts = np.flatnonzero(np.diff(path, prepend=UNKNOWN - 1))
    lengths = np.diff(firsts, append=len(path))
    along = (np.arange(len(path)) - np.repeat(firsts, lengths) + 0.5) / np.repeat(lengths, lengths)
    return np.where(path == UNKNOWN, UNKNOWN, path * phases + (along * phases).astype(np.int64))


def note_spikes_of(runs: Sequence[Series], scaling: Scaling) -> None:
    looked_at = spread_over(runs, len(runs), MOST_CELLS)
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
