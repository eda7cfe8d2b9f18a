"""A quick trial of `latent` for the contest: a state of two, seen linearly, on a few rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from seamline.init.blocks.diagnostics import BURST_LAGS, ranks_within
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths, Problem
from seamline.init.latent.chains import Shape
from seamline.init.latent.pieces import PIECE_ROWS, Pieces
from seamline.init.latent.search import LEAST_GAIN, SAMPLED_ROWS, best_guess
from seamline.init.latent.spaces import Space, linear_space, predictive_states
from seamline.init.latent.splits import ordered_splits, recurring_splits
from seamline.model.dynamics.tied.system import Potentials, linear_potentials
from seamline.model.scaling import Run

_STATE = 2
# Whiteness falls as this power of the squared autocorrelations, on this scale. It is steep, since
# a state of two also leaves plain steps nearly white.
_STEEPNESS, _DEPENDENCE = 8, 0.05


def scouted(problem: Problem, runs: Sequence[Run], count: int) -> tuple[Paths, float] | None:
    """The regimes of the `runs`, which are few, and the `_whiteness` of its errors.

    It is None if they add no held-out likelihood to a single one.

    Regimes with views of their own would share out a curved one. So where the channels are more
    than the state, all keep the view that one regime has.
    """
    rng, whole = problem.rng, Pieces.at(runs, list(enumerate(map(np.arange, map(len, runs)))))
    pieces = whole
    if problem.recurs:
        parts = excerpts(list(map(len, runs)), SAMPLED_ROWS, PIECE_ROWS)
        pieces = Pieces.of([runs[index][rows] for index, rows in parts], None)
    space = linear_space(pieces, predictive_states(pieces, _STATE), rng)
    if problem.channels > _STATE and (views := space.system.views):
        pieces, whole = (
            each.under(Potentials(*linear_potentials(each.values, each.seen, each.known, *views)))
            for each in (pieces, whole)
        )
        space = Space(pieces, replace(space.system, views=None))
    if problem.recurs:
        guesses = recurring_splits(pieces, space.states(pieces).mean, count, rng)
    else:
        guesses = ordered_splits(pieces, count, rng)
    shape = Shape.of(problem, count, 2, pieces.lengths)
    best = best_guess(space, guesses, shape, rng)
    if (best.score - space.score) * (pieces.held_out or pieces).lengths.sum() < LEAST_GAIN:
        return None
    system = best.system
    paths = system.inferred(whole, rng)[1] // shape.ages
    evidence = system.filtered(whole).evidence
    return whole.unpadded(paths), _whiteness(evidence[whole.inside], paths[whole.inside])


def _whiteness(evidence: Float[np.ndarray, " row"], path: Int[np.ndarray, " row"]) -> float:
    """1 if a row's surprise says nothing of the next ones', as under a true model; or down to 0."""
    ranks = ranks_within(evidence, path)
    products = np.array([ranks[lag:] @ ranks[:-lag] for lag in range(1, BURST_LAGS + 1)])
    dependence = ((products / (ranks @ ranks or 1)) ** 2).sum()
    return float((1 + dependence / _DEPENDENCE) ** -_STEEPNESS)
