"""Samplers that alternate between the changepoints and the parameters, and every chain's start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.jit import kernel
from seamline.mcmc.chains import Advance, Draws
from seamline.mcmc.marginal import draw_changepoints, marginalise
from seamline.mcmc.relocate import propose_edges, relocate
from seamline.mcmc.segments import (
    Edges,
    Segments,
    Theta,
    draw_parameters,
    log_likelihood,
    log_likelihood_given,
    parameters_per_channel,
)

_STARTING_MOVES = 30
_SWEEPS_PER_RELOCATION = 2
# Uniform proposals are cheap and mostly refused, so it would be wasteful to store every step.
METROPOLIS_STEPS_PER_DRAW = 100
# Averaging the probabilities over more of a chain's draws than this adds nothing visible.
_MOST_AVERAGED = 2000


class State(NamedTuple):
    """Where a chain stands. Moves update the arrays in place."""

    theta: Theta
    edges: Edges
    rng: np.random.Generator


def start_chain(
    model: Segments, chances: Float[np.ndarray, " time"], segments: int, rng: np.random.Generator
) -> State:
    """Draw changepoints from their prior, then let relocations carry them to a likely placing.

    Chains share nothing but the data, so their agreement afterwards is evidence of convergence.
    """
    rows, channels = model.values.shape
    edges = uniform_edges(rows, segments, rng)
    for _ in range(_STARTING_MOVES):
        edges = propose_edges(model, chances, edges, rng)
    theta = np.zeros((segments, channels, parameters_per_channel(model)))
    for _ in range(_STARTING_MOVES):
        draw_parameters(model, theta, edges, rng)
    return State(theta, edges, rng)


def run_sweeps(
    model: Segments,
    chances: Float[np.ndarray, " time"],
    state: State,
    advance: Advance,
    *,
    metropolis: bool,
    relocating: bool,
    tune: int,
    draws: int,
) -> Draws:
    """Gibbs sampling, or Metropolis-within-Gibbs with uniform proposals."""
    total, segments = tune + draws, len(state.theta)
    points = np.empty((total, *state.theta.shape))
    changepoints = np.empty((total, segments - 1), dtype=np.int64)
    accepted = np.empty(total)
    # Compiled code cannot be interrupted, so it works in short batches.
    batch = _SWEEPS_PER_RELOCATION * min(200, 1 + 10**6 // (model.values.size * segments))
    for first in range(0, total, batch):
        part = slice(first, first + batch)
        if metropolis:
            _metropolis(model, *state, points[part], changepoints[part], accepted[part])
        else:
            _gibbs(model, chances, relocating, *state, points[part], changepoints[part])
        advance(len(points[part]))
    averaged = points[tune :: -(-draws // _MOST_AVERAGED)]
    regime_probs = np.zeros((len(model.values), segments))
    for theta in averaged:
        regime_probs += marginalise(log_likelihood(model, theta))[1]
        advance(0)
    stats = {"acceptance_rate": accepted[tune:]} if metropolis else {}
    return Draws(points[tune:], changepoints[tune:], regime_probs / len(averaged), stats)


@kernel
def _gibbs(
    model: Segments,
    chances: Float[np.ndarray, " time"],
    relocating: bool,
    theta: Theta,
    edges: Edges,
    rng: np.random.Generator,
    points: Float[np.ndarray, "draw segment channel parameter"],
    changepoints: Int[np.ndarray, "draw change"],
) -> None:
    for draw in range(len(points)):
        edges[1:-1] = draw_changepoints(log_likelihood(model, theta), rng)
        if relocating and draw % _SWEEPS_PER_RELOCATION == 0:
            relocate(model, chances, theta, edges, rng)
        else:
            draw_parameters(model, theta, edges, rng)
        points[draw], changepoints[draw] = theta, edges[1:-1]


@kernel
def _metropolis(
    model: Segments,
    theta: Theta,
    edges: Edges,
    rng: np.random.Generator,
    points: Float[np.ndarray, "draw segment channel parameter"],
    changepoints: Int[np.ndarray, "draw change"],
    accepted: Float[np.ndarray, " draw"],
) -> None:
    for draw in range(len(points)):
        accepted[draw] = 0.0
        for _ in range(METROPOLIS_STEPS_PER_DRAW):
            proposed = uniform_edges(len(model.values), len(theta), rng)
            log_ratio = log_likelihood_given(model, theta, proposed)
            log_ratio -= log_likelihood_given(model, theta, edges)
            if log_ratio > -rng.standard_exponential():
                edges[:] = proposed
                accepted[draw] += 1 / METROPOLIS_STEPS_PER_DRAW
            draw_parameters(model, theta, edges, rng)
        points[draw], changepoints[draw] = theta, edges[1:-1]


@kernel
def uniform_edges(rows: int, segments: int, rng: np.random.Generator) -> Edges:
    """Every placing is equally likely: Floyd's subset sampling, kept sorted by insertion."""
    edges = np.zeros(segments + 1, dtype=np.int64)
    edges[segments] = rows
    for index in range(1, segments):
        highest = rows - segments + index
        row = 1 + int(rng.random() * highest)
        for earlier in range(1, index):
            if edges[earlier] == row:
                row = highest
        place = index
        while edges[place - 1] > row:
            edges[place] = edges[place - 1]
            place -= 1
        edges[place] = row
    return edges
