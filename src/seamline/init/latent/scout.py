"""A quick trial of `latent` for the contest: a state of two, seen linearly, on a few rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths, Problem
from seamline.init.latent.chains import Shape
from seamline.init.latent.pieces import PIECE_ROWS, Pieces
from seamline.init.latent.search import SAMPLED_ROWS, best_guess
from seamline.init.latent.spaces import Space, linear_space, predictive_states
from seamline.init.latent.splits import ordered_splits, recurring_splits
from seamline.model.dynamics.tied.system import Potentials, linear_potentials
from seamline.model.scaling import Run

_STATE = 2


def scouted(problem: Problem, runs: Sequence[Run], count: int) -> Iterator[Paths]:
    """The regimes of the `runs`, which are few.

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
    system = best_guess(space, guesses, shape, rng).system
    yield whole.unpadded(system.inferred(whole, rng)[1] // shape.ages)
