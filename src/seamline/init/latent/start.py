"""The start `latent`: one regime first, then several ways to divide it, and the best of those."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from seamline.config import ModelConfig, TaskConfig
from seamline.init.counts import best_of
from seamline.init.initialiser import InitialSegmentation, Problem, segment_lengths
from seamline.init.latent.chains import Shape
from seamline.init.latent.em import Paths
from seamline.init.latent.networks import fit_other_parts, network_of
from seamline.init.latent.pieces import Pieces
from seamline.init.latent.search import LEAST_GAIN, Candidate, divided, improved, tried
from seamline.init.latent.spaces import Space, spaces
from seamline.init.latent.splits import ordered_splits, recurring_splits
from seamline.init.ring import ring_numbers, ring_switches
from seamline.model.covariates import Covariates
from seamline.model.dynamics.emissions import CELL_EMISSIONS
from seamline.model.dynamics.tied.filter import MOST_AGES
from seamline.model.dynamics.tied.network import Tied
from seamline.model.elbo import elbo_a_row
from seamline.model.inference import infer
from seamline.model.parts import part_class
from seamline.model.scaling import Run
from seamline.model.targets import target_of

#: The most runs and cells that it sees. Brief runs must be many, to make up its rows.
LATENT_SAMPLE = 256, 4_000_000
# The ages of all regimes together, if each can have two. They bound time and memory.
_MOST_STATES = 48
# Where the number of regimes is chosen: the most, and the nats a row that each must gain.
_MOST_REGIMES, _REGIME_PRICE = 12, 0.015
_FINAL_ROUNDS, _FITTED_ROWS = 8, 6000


def latent_start(
    problem: Problem, guess: InitialSegmentation | None, explores: bool
) -> InitialSegmentation:
    """From `guess`, which also gives the number of regimes, and if it `explores` from its own."""
    search, task, model = _Search(problem, guess, explores), problem.task, problem.model
    count, scores = search.counted()
    best = max(search.candidates(count, search.spaces.kept), key=search.worth)
    scored = search.pieces.held_out or search.pieces
    gain = (best.score - search.spaces.one_regime) * scored.lengths.sum()
    # With nothing held out, Schwarz's penalty is harsh on a large state, so a guess may vouch.
    is_vouched_for = guess and guess.supported and not search.pieces.held_out

    best = _conformed(best, task, problem.rng)
    system = best.system.improved(best.space.pieces, _FINAL_ROUNDS, problem.rng, model.learn_w)
    drawn = best.space.pieces.unpadded(replace(best, system=system).paths(problem.rng))

    def started(model: ModelConfig, paths: Sequence[np.ndarray] = ()) -> Tied:
        network = network_of(problem, task, model, system, best.space.network, paths)
        if system.shape.ages == 1:
            network.prior.start_from(drawn)
        return network

    built_in, network = started(search.model), None
    paths = [each.path for each in infer(built_in, problem.series, task.partial)]
    if model.tied:
        network, pieces = started(model, paths), search.pieces
        few = pieces[np.arange(0, len(pieces), 1 + pieces.lengths.sum() // _FITTED_ROWS)]
        fit_other_parts(network, built_in, few.batch(not system.shape.visits_all), task.seed)

    seen = "through a network" if best.space.network else "linearly"
    by = "held-out ELBO" if search.pieces.held_out else "ELBO for its size"
    return InitialSegmentation(
        paths,
        f"a state of {system.state}, seen {seen}, has the best {by}",
        name="latent",
        regimes=count,
        count_scores=scores,
        supported=count == 1 or bool(gain > LEAST_GAIN or is_vouched_for),
        state=system.state,
        network=network,
    )


class _Search:
    """It uses the built-in parts, whichever are then trained, and leaves a ring aside."""

    def __init__(self, problem: Problem, guess: InitialSegmentation | None, explores: bool) -> None:
        self.problem, self.guess, self.explores = problem, guess, explores
        asked, series = problem.model, problem.series
        self.model = replace(
            asked,
            step="row",
            encoder="tied",
            transition="residual",
            emission=asked.emission if target_of(asked.emission) in CELL_EMISSIONS else "gaussian",
            state=asked.state if asked.tied else None,
            phases=asked.phases if asked.tied else None,
        )
        runs = list(map(Run.beside, problem.runs, map(Covariates.of_inputs(series), series)))
        self.pieces = Pieces.of(runs, guess.paths if guess and not problem.recurs else None)
        embedding = partial(network_of, problem, TaskConfig(regimes=1), self.model, embedding=None)
        is_raw = part_class("emission", self.model.emission).raw
        self.spaces = spaces(self.pieces, self.model.state, is_raw, embedding, problem.rng)

    def counted(self) -> tuple[int, dict[int, float]]:
        """The number of regimes and, if it is chosen, what each number gains in nats."""
        task, guess = self.problem.task, self.guess
        if guess:
            most = 1 + max(int(path.max()) for path in guess.paths)
            return task.count or guess.regimes or most, guess.count_scores
        if task.count:
            return task.count, {}
        gains = {1: 0.0}

        def worth(count: int) -> float:
            if count > 1:
                found = self.candidates(count, self.spaces.kept[:2])
                gains[count] = max(each.score for each in found) - self.spaces.one_regime
            return gains[count] - _REGIME_PRICE / task.sensitivity * count

        best = best_of(worth, _MOST_REGIMES)
        rows = self.pieces.lengths.sum()
        return max(best, 1 + task.cycle), {at: float(gain * rows) for at, gain in gains.items()}

    def candidates(self, count: int, within: Sequence[Space]) -> list[Candidate]:
        pieces, rng = self.pieces, self.problem.rng

        def guesses(space: Space) -> Iterator[Paths]:
            if self.guess:
                yield pieces.labels(self.guess.paths)
            if self.explores and self.problem.recurs and count > 1:
                yield from recurring_splits(
                    space.pieces, space.states(space.pieces).mean, count, rng
                )
            elif self.explores:
                yield from ordered_splits(pieces, count, rng)

        return divided(within, self.spaces.price, self._shape(count), guesses, rng)

    @torch.no_grad()
    def worth(self, found: Candidate) -> float:
        """The ELBO of its network on the held-out pieces, less the price of its state."""
        problem, space, count = self.problem, found.space, found.system.shape.regimes
        task = TaskConfig(regimes=count) if problem.recurs else TaskConfig(segments=count)
        network = network_of(problem, task, self.model, found.system, space.network)
        batch = (space.pieces.held_out or space.pieces).batch(not found.system.shape.visits_all)
        elbo = float(elbo_a_row(network, batch, problem.task.seed)[0])
        return elbo - space.penalty(found.system) - self.spaces.price * space.size

    def _shape(self, count: int) -> Shape:
        problem, lengths = self.problem, self.pieces.lengths
        ages = int(np.clip(_MOST_STATES // count, 2, MOST_AGES)) if self.model.learn_w else 2
        if self.guess and not problem.recurs:  # A segment then needs a row for each age.
            room, briefest = lengths.min() // count, segment_lengths(self.guess.paths).min()
            ages = int(min(ages, max(2, min(briefest // 2, room // 4)), max(room, 1)))
        ages = (self.model.phases or ages) if count > 1 else 1
        return Shape.of(problem, count, ages, lengths)


def _conformed(found: Candidate, task: TaskConfig, rng: np.random.Generator) -> Candidate:
    """To a ring and to `min_length`. Neither that nor a ring with repeats goes with ages."""
    shape = found.system.shape
    paths, ring = found.paths(rng), task.ring(shape.regimes)
    if ring:
        paths = ring_numbers(found.space.pieces.unpadded(paths), ring)[paths]
        shape = replace(shape, follows=ring_switches(ring))
    if (task.min_length or 1) > 1 or len(ring) > shape.regimes:
        shape = replace(shape, ages=1, jumps=False)
    if shape is found.system.shape:
        return found
    return improved(tried(found.space, paths, shape, rng), _FINAL_ROUNDS, False, rng)
