"""From the data and its labels to an untrained network of the right size, and its first targets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.config import ModelConfig, TaskConfig
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError
from seamline.init import constants as c
from seamline.init.alignment import pieces
from seamline.init.anchors import gaussians_suffice, vouched_for
from seamline.init.each_run import choose_each_run
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, segment_lengths
from seamline.init.known_rows import UNKNOWN
from seamline.init.lesson import Lesson, lesson_of
from seamline.init.network import (
    Initialised,
    built_network,
    dilated_sizes,
    initial_segmentation,
    learned_scaling,
    note_spikes_of,
    phase_count,
    phased,
)
from seamline.init.ring import ring_numbers
from seamline.init.variation import variation
from seamline.model.covariates import Covariates
from seamline.model.parts import EMISSIONS
from seamline.model.scaling import EachRun, Scaling
from seamline.model.start import InitialPath
from seamline.model.teaching import TEMPER


def lesson_for(
    runs: Sequence[Series], task: TaskConfig, model: ModelConfig, trained: Initialised | None
) -> Lesson:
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
    return lesson_of(runs, task, trained.names if trained else None)


def initialise_taught(
    runs: Sequence[Series], task: TaskConfig, model: ModelConfig, lesson: Lesson
) -> Initialised:
    """The initial paths are `UNKNOWN` wherever no label vouches for them."""
    chosen = _chosen(runs, lesson)
    known = {at: lesson.known[index] for at, index in enumerate(chosen) if index in lesson.known}
    values = [runs[index].values for index in chosen]
    lesson = replace(lesson, known=known)
    scaling, problem, found, paths = aligned(values, task, model, lesson)
    varies = variation(problem.runs, found.paths)
    # Where segments hardly vary there is no jitter, and a network would learn a few by heart. But
    # that is where one Gaussian a regime is right, so its answer for the other runs can be taught.
    if max(varies) < c.LITTLE_VARIATION and found.trusted and gaussians_suffice(problem, paths):
        paths = vouched_for(found, lesson, everywhere=True)
    note_spikes_of(runs, scaling)

    lengths = segment_lengths(pieces(paths))
    phases = _phases(problem, lengths, min(map(len, runs)) // max(1, len(lesson.order)))
    codes = [phased(path, phases) for path in paths]
    network = built_network(
        problem,
        replace(found, paths=codes),
        scaling,
        regimes=len(lesson.names) * phases,
        prior="sequence" if lesson.order else "cycle" if task.cycle else "phased",
        covariates=Covariates.of_inputs([runs[index] for index in chosen]),
        min_length=task.min_length or 1,
        phases=phases,
        order=_ring(task, lesson, paths) if task.cycle else lesson.order,
        **dilated_sizes(_telling(lengths, runs, lesson, found.gap), model),
    )
    network.temper.fill_(TEMPER / network.encoder.stride)
    network.prior.start_from(pieces(codes))
    anchors = {
        index: InitialPath.of(path)
        for index, path in zip(chosen, codes, strict=True)
        if (path != UNKNOWN).any()
    }
    choice = found.choice(model.start)
    return Initialised(network, anchors, {}, choice, lesson.names, found.gap, varies)


class Aligned(NamedTuple):
    scaling: Scaling
    problem: Problem
    found: InitialSegmentation
    vouched_for: Paths


def aligned(
    values: Sequence[Float[np.ndarray, "time channel"]],
    task: TaskConfig,
    model: ModelConfig,
    lesson: Lesson,
) -> Aligned:
    """On one scale for all runs, and again if the labels then call for one scale each."""
    task = lesson.as_task(task)

    def attempt(each_run: EachRun | None) -> Aligned:
        scaling = learned_scaling(values, task, model, each_run)
        problem = Problem([scaling(each) for each in values], task, model, lesson)
        found = initial_segmentation(problem)
        return Aligned(scaling, problem, found, vouched_for(found, lesson))

    first = attempt(None)
    if not lesson.known or first.scaling.drifts.any() or EMISSIONS[model.emission].raw:
        return first
    each_run = choose_each_run(first.problem, first.vouched_for)
    return attempt(each_run) if each_run else first


def _ring(task: TaskConfig, lesson: Lesson, paths: Paths) -> tuple[int, ...]:
    """The given order, or else the one in which the labelled regimes mostly follow each other."""
    if task.order:
        return tuple(map(lesson.names.index, task.order))
    return tuple(np.argsort(ring_numbers(pieces(paths), range(len(lesson.names)))).tolist())


def _chosen(runs: Sequence[Series], lesson: Lesson) -> list[int]:
    """Runs with labels, and a sample of the others."""
    others = [index for index in range(len(runs)) if index not in lesson.known]
    groups = (list(lesson.known), c.MOST_KNOWN_RUNS), (others, c.MOST_RUNS)
    return sorted(
        indices[at]
        for indices, most in groups
        if indices
        for at in spread_over([runs[index] for index in indices], most, c.MOST_TAUGHT_CELLS)
    )


def _telling(
    lengths: Int[np.ndarray, " segment"], runs: Sequence[Series], lesson: Lesson, gap: int
) -> Int[np.ndarray, " segment"]:
    """Where nobody marked the boundaries, brief segments may be the alignment's errors."""
    if lesson.order:
        return lengths.clip(int(np.median([len(run) for run in runs])) // len(lesson.order))
    is_coarse = gap and any((own.ends - own.starts == 1).all() for own in lesson.known.values())
    return (lengths[1:] + lengths[:-1]) // 2 if is_coarse else lengths


def _phases(problem: Problem, lengths: Int[np.ndarray, " segment"], room: int) -> int:
    """`room` is the rows that the shortest run has for each entry of an order."""
    assert problem.lesson is not None
    if problem.model.phases or problem.lesson.order:
        return min(phase_count(problem, 1), room)
    by_rows = int(np.median(lengths)) // c.ROWS_A_PHASE
    by_cost = c.MOST_CODES // len(problem.lesson.names)
    return phase_count(problem, max(1, min(c.MOST_PHASES, by_rows, by_cost)))
