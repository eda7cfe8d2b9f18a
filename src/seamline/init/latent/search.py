"""Dividing the dynamics among regimes: many guesses, of which fewer and fewer go on."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch

from seamline.init.latent.bases import in_common_basis
from seamline.init.latent.chains import Shape
from seamline.init.latent.em import Paths, System
from seamline.init.latent.spaces import Space

# Every guess gets a few rounds of EM on so many rows. The best few of each space get more rounds on
# all rows. Its best gets the last ones, in which changes may also depend on a segment's age.
SAMPLED_ROWS, _FIRST_ROUNDS = 6_000, 8
_BEST_FEW, _SECOND_ROUNDS, _LAST_ROUNDS = 3, 8, 20
# A space is given up if it is then behind by the price of so many dimensions.
_HOPELESS = 4
#: Regimes add nothing unless they gain so many nats on the rows that are scored.
LEAST_GAIN = 5.0

_Task = TypeVar("_Task")


@dataclass(frozen=True)
class Candidate:
    space: Space
    system: System
    score: float

    def without_jumps(self, rng: np.random.Generator) -> "Candidate":
        """As it is or, if that is better, with the regimes' states brought into line."""
        system, pieces = self.system, self.space.pieces.learned
        shape = replace(system.shape, jumps=False)
        kept = [replace(system, shape=shape)]
        if system.views:
            states, paths = system.inferred(pieces, rng)
            states = in_common_basis(system, pieces, states, paths // shape.ages)
            kept.append(System.first(shape, pieces, states, paths // shape.ages))
        tries = (improved(replace(self, system=each), _SECOND_ROUNDS, True, rng) for each in kept)
        return max(tries, key=lambda each: each.score)

    def paths(self, rng: np.random.Generator) -> Paths:
        """The regimes of one draw, for all the pieces."""
        return self.system.inferred(self.space.pieces, rng)[1] // self.system.shape.ages


def divided(
    spaces: Sequence[Space],
    price: float,
    shape: Shape,
    guesses: Callable[[Space], Iterable[Paths]],
    rng: np.random.Generator,
) -> list[Candidate]:
    """The best in each space. Each also gets to try the regimes of the best of all."""
    tasks = [(space, guess) for space in spaces for guess in guesses(space)]
    first = _each(lambda task, rng: tried(*task, shape, rng), tasks, rng)
    worth = {space: _best(first, space)[0].score - price * space.size for space in spaces}
    spaces = [space for space in spaces if worth[space] > max(worth.values()) - _HOPELESS * price]
    few = [each for space in spaces for each in _best(first, space)[:_BEST_FEW]]
    second = _each(lambda it, rng: improved(it, _SECOND_ROUNDS, False, rng), few, rng)
    leader = max(second, key=lambda each: each.score)
    paths, others = leader.paths(rng), [space for space in spaces if space is not leader.space]
    borrowed = _each(lambda space, rng: tried(space, paths, shape, rng), others, rng)
    second += _each(lambda it, rng: improved(it, _SECOND_ROUNDS, False, rng), borrowed, rng)
    best = [_best(second, space)[0] for space in spaces]
    # Jumps let a guess find its regimes. But where none are needed, they let the changes wander.
    best += _each(Candidate.without_jumps, best * shape.jumps, rng)
    return _each(lambda it, rng: improved(it, _LAST_ROUNDS, True, rng), best, rng)


def best_guess(
    space: Space, guesses: Iterable[Paths], shape: Shape, rng: np.random.Generator
) -> Candidate:
    """The short way, in one space and with only the leader going on."""
    first = _each(lambda guess, rng: tried(space, guess, shape, rng), list(guesses), rng)
    return improved(_best(first, space)[0], _SECOND_ROUNDS, False, rng)


def tried(space: Space, guess: Paths, shape: Shape, rng: np.random.Generator) -> Candidate:
    """`guess` has a regime for each row of all the pieces."""
    chosen = np.flatnonzero(space.pieces.is_learned)
    count = int(np.clip(SAMPLED_ROWS // space.pieces.lengths.mean(), 1, len(chosen)))
    chosen = chosen[np.arange(count) * len(chosen) // count]
    pieces = space.pieces[chosen]
    system = System.first(shape, pieces, space.first_states(pieces), guess[chosen])
    system = system.improved(pieces, _FIRST_ROUNDS, rng)
    return Candidate(space, system, space.score_of(system))


def improved(found: Candidate, rounds: int, timed: bool, rng: np.random.Generator) -> Candidate:
    system = found.system.improved(found.space.pieces.learned, rounds, rng, timed)
    return Candidate(found.space, system, found.space.score_of(system))


def _best(found: Sequence[Candidate], space: Space) -> list[Candidate]:
    return sorted((each for each in found if each.space is space), key=lambda each: -each.score)


def _each(
    work: Callable[[_Task, np.random.Generator], Candidate],
    tasks: Sequence[_Task],
    rng: np.random.Generator,
) -> list[Candidate]:
    """On PyTorch's number of threads. Each task has its own random numbers, whichever runs it."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(work, tasks, rng.spawn(len(tasks))))
