"""From the data and its labels to an untrained network of the right size, and its first targets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.config import ModelConfig, TaskConfig
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError
from seamline.init.build import (
    Initialised,
    built_network,
    dilated_sizes,
    initial_segmentation,
    learned_scaling,
    note_spikes_of,
    phase_count,
    phased,
    takes_raw_values,
)
from seamline.init.initialiser import (
    MOST_RUNS,
    InitialSegmentation,
    Paths,
    Problem,
    segment_lengths,
)
from seamline.init.labelled.anchors import anchors_in, gaussians_suffice
from seamline.init.labelled.blanks import warn_of_blanks
from seamline.init.labelled.each_run import choose_each_run
from seamline.init.labelled.known_rows import UNKNOWN, pieces
from seamline.init.labelled.labels import Labels, labels_of
from seamline.init.ring import ring_numbers
from seamline.init.variation import variation
from seamline.model.covariates import Covariates
from seamline.model.elbo import TEMPER
from seamline.model.scaling import EachRun, Scaling
from seamline.model.start import InitialPath

# With labels, an initialiser sees up to so many labelled runs, and so many cells of either kind.
_MOST_KNOWN_RUNS, _MOST_CELLS = 200, 10_000_000
# The Gaussians may speak for unlabelled segments if segments vary less than this. Recorded ones
# vary by 0.25 to 0.9.
_LITTLE_VARIATION = 0.15
# Phases of a named regime need a few rows each, and its chain costs the square of all codes.
# In an order they gained nothing.
_MOST_PHASES, _ROWS_A_PHASE, _MOST_CODES = 6, 4, 32


def labels_for(
    runs: Sequence[Series], task: TaskConfig, model: ModelConfig, trained: Initialised | None
) -> Labels:
    """What the labels and the order say, for a new model or one that is `trained` already."""
    if model.family != "dynamics":
        raise SeamlineError(
            f"model={model.family} cannot learn from known regimes or an order. Leave model unset."
        )
    if trained and not trained.names:
        raise SeamlineError(
            "this model was trained without known regimes or an order, and cannot take them now. "
            "Train a new one."
        )
    labels = labels_of(runs, task, trained.names if trained else None)
    warn_of_blanks(runs, labels)
    return labels


def labelled_start(
    runs: Sequence[Series], task: TaskConfig, model: ModelConfig, labels: Labels
) -> Initialised:
    """The initial paths are `UNKNOWN` wherever no label supports them."""
    chosen = _chosen(runs, labels)
    known = {at: labels.known[index] for at, index in enumerate(chosen) if index in labels.known}
    values = [runs[index].values for index in chosen]
    labels = replace(labels, known=known)
    scaling, problem, found, paths = aligned(values, task, model, labels)
    varies = variation(problem.runs, found.paths)
    # Where segments hardly vary there is no jitter, and a network would learn a few by heart. But
    # that is where one Gaussian a regime is right, so its answer for the other runs is an anchor.
    if max(varies) < _LITTLE_VARIATION and found.trusted and gaussians_suffice(problem, paths):
        paths = anchors_in(found, labels, everywhere=True)
    note_spikes_of(runs, scaling)

    lengths = segment_lengths(pieces(paths))
    phases = _phases(problem, lengths, min(map(len, runs)) // max(1, len(labels.order)))
    codes = [phased(path, phases) for path in paths]
    network = built_network(
        problem,
        replace(found, paths=codes),
        scaling,
        regimes=len(labels.names) * phases,
        prior="sequence" if labels.order else "cycle" if task.cycle else "phased",
        covariates=Covariates.of_inputs([runs[index] for index in chosen]),
        min_length=task.min_length or 1,
        phases=phases,
        order=_ring(task, labels, paths) if task.cycle else labels.order,
        **dilated_sizes(_lengths_to_resolve(lengths, runs, labels, found.gap), model),
    )
    network.temper.fill_(TEMPER / network.encoder.stride)
    network.prior.start_from(pieces(codes))
    anchors = {
        index: InitialPath.of(path)
        for index, path in zip(chosen, codes, strict=True)
        if (path != UNKNOWN).any()
    }
    choice = found.choice(model.start)
    return Initialised(network, anchors, {}, choice, labels.names, found.gap, varies)


class Aligned(NamedTuple):
    scaling: Scaling
    problem: Problem
    found: InitialSegmentation
    anchors: Paths


def aligned(
    values: Sequence[Float[np.ndarray, "time channel"]],
    task: TaskConfig,
    model: ModelConfig,
    labels: Labels,
) -> Aligned:
    """On one scale for all runs, and again if the labels then call for one scale each."""
    task = labels.as_task(task)

    def attempt(each_run: EachRun | None) -> Aligned:
        scaling = learned_scaling(values, task, model, each_run)
        problem = Problem([scaling(each) for each in values], task, model, labels)
        found = initial_segmentation(problem)
        return Aligned(scaling, problem, found, anchors_in(found, labels))

    first = attempt(None)
    if not labels.known or first.scaling.drifts.any() or takes_raw_values(model):
        return first
    each_run = choose_each_run(first.problem, first.anchors)
    return attempt(each_run) if each_run else first


def _ring(task: TaskConfig, labels: Labels, paths: Paths) -> tuple[int, ...]:
    """The given order, or else the one in which the labelled regimes mostly follow each other."""
    if task.order:
        return tuple(map(labels.names.index, task.order))
    return tuple(np.argsort(ring_numbers(pieces(paths), range(len(labels.names)))).tolist())


def _chosen(runs: Sequence[Series], labels: Labels) -> list[int]:
    """Runs with labels, and a sample of the others."""
    others = [index for index in range(len(runs)) if index not in labels.known]
    groups = (list(labels.known), _MOST_KNOWN_RUNS), (others, MOST_RUNS)
    return sorted(
        indices[at]
        for indices, most in groups
        if indices
        for at in spread_over([runs[index] for index in indices], most, _MOST_CELLS)
    )


def _lengths_to_resolve(
    lengths: Int[np.ndarray, " segment"], runs: Sequence[Series], labels: Labels, gap: int
) -> Int[np.ndarray, " segment"]:
    """Where nobody marked the boundaries, brief segments may be the alignment's errors."""
    if labels.order:
        return lengths.clip(int(np.median([len(run) for run in runs])) // len(labels.order))
    is_coarse = gap and any((own.ends - own.starts == 1).all() for own in labels.known.values())
    return (lengths[1:] + lengths[:-1]) // 2 if is_coarse else lengths


def _phases(problem: Problem, lengths: Int[np.ndarray, " segment"], room: int) -> int:
    """`room` is the rows that the shortest run has for each entry of an order."""
    assert problem.labels is not None
    if problem.model.phases or problem.labels.order:
        return min(phase_count(problem, 1), room)
    by_rows = int(np.median(lengths)) // _ROWS_A_PHASE
    by_cost = _MOST_CODES // len(problem.labels.names)
    return phase_count(problem, max(1, min(_MOST_PHASES, by_rows, by_cost)))
