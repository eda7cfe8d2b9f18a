"""The start `latent`: one regime first, then several ways to divide it, and the best of those."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from seamline.config import ModelConfig
from seamline.errors import SeamlineError
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, segment_lengths
from seamline.init.latent import em
from seamline.init.latent.chains import Shape
from seamline.init.latent.networks import network_of
from seamline.init.latent.pieces import Pieces
from seamline.init.latent.search import Candidate, divided, tried
from seamline.init.latent.spaces import Space, Spaces, spaces
from seamline.init.latent.splits import ordered_splits, recurring_splits
from seamline.init.ring import ring_numbers, ring_switches
from seamline.model.dynamics.emissions import CELL_EMISSIONS
from seamline.model.dynamics.tied.filter import MOST_AGES
from seamline.model.elbo import elbo_a_row
from seamline.model.inference import infer
from seamline.model.parts import part_class
from seamline.model.targets import target_of

#: The most runs and cells that it sees. Brief runs must be many, to make up its rows.
LATENT_SAMPLE = 256, 4_000_000
# The ages of all regimes together, if each can have two. They bound time and memory.
_MOST_STATES = 48
# Where the number of regimes is chosen: the most, and the nats a row that each must gain.
_MOST_REGIMES, _REGIME_PRICE = 12, 0.015
# Regimes add nothing unless they gain so many nats on the rows that are scored.
_LEAST_GAIN = 5.0
_FINAL_ROUNDS = 8


def latent_start(
    problem: Problem, guess: InitialSegmentation | None, explores: bool
) -> InitialSegmentation:
    """From `guess`, which also gives the number of regimes, and if it `explores` from its own."""
    rng, model = problem.rng, _with_built_in_parts(problem.model)
    pieces = Pieces.of(problem.runs, whole=not problem.recurs)
    embedding = partial(network_of, problem, model, embedding=None)
    found = spaces(pieces, model.state, part_class("emission", model.emission).raw, embedding, rng)

    def candidates(count: int, within: Sequence[Space]) -> list[Candidate]:
        def guesses(space: Space) -> Iterator[em.Paths]:
            yield from [pieces.labels(guess.paths)] if guess else []
            if explores and count > 1 and problem.recurs:
                yield from recurring_splits(pieces, space.states(space.pieces).mean, count, rng)
            elif explores:
                yield from ordered_splits(pieces, count, rng)

        return divided(within, found.price, _shape(problem, pieces, count, guess), guesses, rng)

    count, scores = problem.count, {}
    if guess:
        count = count or guess.regimes or 1 + max(int(path.max()) for path in guess.paths)
        scores = guess.count_scores
    elif count is None:
        count, scores = _counted(problem, found, lambda count: candidates(count, found.kept[:1])[0])
    best = max(candidates(count, found.kept), key=partial(_worth, problem, model, found.price))
    gain = (best.score - found.one_regime) * (pieces.held_out or pieces).lengths.sum()
    if ring := problem.task.ring(count):
        best = _on_ring(best, ring, rng)
    system = best.system.improved(best.space.pieces, _FINAL_ROUNDS, rng, timed=model.learn_w)
    drawn = _unpadded(pieces, Candidate(best.space, system, best.score).paths(rng))
    network = network_of(problem, model, system, best.space.network, drawn)
    paths = [each.path for each in infer(network, problem.series, problem.task.partial)]
    if problem.model.tied and problem.model != model:
        network = network_of(problem, problem.model, system, best.space.network, paths)
    seen = "through a network" if best.space.network else "linearly"
    return InitialSegmentation(
        paths,
        f"a state of {system.state}, seen {seen}, has the best {_SCORES[bool(pieces.held_out)]}",
        name="latent",
        regimes=count,
        count_scores=scores,
        supported=count == 1 or bool(gain > _LEAST_GAIN),
        state=system.state,
        network=network if problem.model.tied else None,
    )


_SCORES = {True: "held-out ELBO", False: "ELBO for its size"}


def _with_built_in_parts(model: ModelConfig) -> ModelConfig:
    """Those with which the start is found, whichever are then trained."""
    emission = model.emission if target_of(model.emission) in CELL_EMISSIONS else "gaussian"
    parts = replace(model, step="row", encoder="tied", transition="residual", emission=emission)
    return parts if model.tied else replace(parts, state=None)


def _shape(
    problem: Problem, pieces: Pieces, count: int, guess: InitialSegmentation | None
) -> Shape:
    task, model = problem.task, problem.model
    ages = int(np.clip(_MOST_STATES // count, 2, MOST_AGES)) if model.learn_w else 2
    if not problem.recurs:  # A segment then needs a row for each age.
        briefest = int(segment_lengths(guess.paths).min()) if guess else problem.fewest_rows
        room = min(problem.fewest_rows, int(pieces.lengths.min())) // count
        ages = min(ages, max(2, min(briefest // 2, room // 4)), max(room, 1))
    ages = (model.phases or ages) if model.tied else ages
    if ages > MOST_AGES:
        raise SeamlineError(f"the encoder 'tied' takes model.phases up to {MOST_AGES}. Lower it.")
    if count == 1 or (task.min_length or 1) > 1 or len(task.ring(count)) > count:
        ages = 1
    follows = ~np.eye(count, dtype=bool) if problem.recurs else np.eye(count, k=1, dtype=bool)
    visits_all = problem.prior.visits_all(task.partial)
    return Shape(
        follows, ages, not problem.recurs, visits_all, int(np.median(pieces.lengths)), ages > 1
    )


def _counted(problem: Problem, found: Spaces, best_of) -> tuple[int, dict[int, float]]:
    """More and more regimes, until two in a row do not pay. Also each number's gain, in nats."""
    space, price = found.kept[0], _REGIME_PRICE / problem.task.sensitivity
    gains, best = {1: 0.0}, 1
    for count in range(2, _MOST_REGIMES + 1):
        gains[count] = best_of(count).score - space.score
        best = max(gains, key=lambda count: gains[count] - price * count)
        if count > best + 1:
            break
    rows = int(space.pieces.lengths.sum())
    return max(best, 1 + problem.task.cycle), {at: float(gain * rows) for at, gain in gains.items()}


@torch.no_grad()
def _worth(problem: Problem, model: ModelConfig, price: float, found: Candidate) -> float:
    """The ELBO of its network on the held-out pieces, less the price of its state."""
    space, task = found.space, replace(problem.task, cycle=False, order=None, min_length=None)
    if problem.recurs:
        task = replace(task, regimes=found.system.shape.regimes)
    free = Problem(problem.runs, task, model, series=problem.series, scaling=problem.scaling)
    paths = _unpadded(space.pieces, found.paths(problem.rng))
    network = network_of(free, model, found.system, space.network, paths)
    batch = (space.pieces.held_out or space.pieces).batch(problem.recurs or task.partial)
    elbo = float(elbo_a_row(network, batch, task.seed)[0])
    return elbo - space.penalty(found.system) - price * space.size


def _on_ring(found: Candidate, ring: Sequence[int], rng: np.random.Generator) -> Candidate:
    paths = found.paths(rng)
    numbers = ring_numbers(_unpadded(found.space.pieces, paths), ring)
    shape = replace(found.system.shape, follows=ring_switches(ring))
    return tried(found.space, numbers[paths], shape, rng)


def _unpadded(pieces: Pieces, paths: em.Paths) -> Paths:
    return [path[:length] for path, length in zip(paths, pieces.lengths, strict=True)]
