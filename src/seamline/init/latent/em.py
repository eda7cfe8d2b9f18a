"""Stochastic EM for a switching linear dynamical system.

Each round draws one path from the switching filter, smooths the states exactly along it, and
regresses. Probabilities in place of the path would blur every jump into the rows around it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.init.latent.chains import Shape
from seamline.init.latent.pieces import Pieces
from seamline.model.dynamics.tied.filter import Filtered, filtered
from seamline.model.dynamics.tied.paths import drawn_paths, step_codes
from seamline.model.dynamics.tied.smoother import Smoother
from seamline.model.dynamics.tied.system import (
    FRESH,
    JUMP,
    KINDS,
    MOVE,
    Chain,
    Potentials,
    Steps,
    linear_potentials,
)

# Each regression is lent so many rows of what it would otherwise be: a regime those of all
# regimes, a jump those of its regime's moves with this much more variance, a first row any state.
_LENT_ROWS, _JUMP_VARIANCE = 4.0, 0.1
# A first guess has its changes in the wrong rows, so its jumps are left this wide.
_FIRST_JUMP_VARIANCE = 0.3
# The share of its last step by which EM looks ahead.
_MOMENTUM = 0.7
_RIDGE, _LEAST_STATE_VARIANCE, _LEAST_CELL_VARIANCE = 1e-6, 1e-6, 1e-4

Paths = Int[np.ndarray, "piece time"]


@dataclass(frozen=True)
class States:
    """Each row's mean, its covariance, and that of the row before with it."""

    mean: Float[np.ndarray, "piece time state"]
    own: Float[np.ndarray, "piece time state state"]
    lagged: Float[np.ndarray, "piece time state state"]

    def whitened(self, pieces: Pieces) -> "States":
        """The same in a basis in which they are standard and uncorrelated."""
        mean = self.mean[pieces.inside]
        centred = mean - mean.mean(0)
        total = centred.T @ centred / len(mean) + self.own[pieces.inside].mean(0)
        basis = np.linalg.inv(np.linalg.cholesky(total + _RIDGE * np.eye(len(total))))
        pair = np.kron(basis, basis).T
        own, lagged = (
            (each.reshape(-1, len(pair)) @ pair).reshape(each.shape)
            for each in (self.own, self.lagged)
        )
        return States((self.mean - mean.mean(0)) @ basis.T, own, lagged)


class Views(NamedTuple):
    """A row's cells are `weights` @ [its state, 1, inputs], plus noise."""

    weights: Float[np.ndarray, "regime channel state_known"]
    log_variance: Float[np.ndarray, "regime channel"]


@dataclass(frozen=True)
class System:
    """A state is `steps` @ [the state before, 1, inputs], plus noise."""

    shape: Shape
    chain: Chain
    steps: Float[np.ndarray, "code state state_known"]
    covariance: Float[np.ndarray, "code state state"]
    #: None where the pieces bring their own potentials.
    views: Views | None = None

    @property
    def state(self) -> int:
        return self.steps.shape[1]

    @staticmethod
    def first(shape: Shape, pieces: Pieces, states: States, regimes: Paths) -> "System":
        """From a guess at the states, and at each row's regime."""
        begins = np.diff(regimes, prepend=-1) != 0
        paths = regimes * shape.ages + ~begins * (shape.ages > 1)
        found = System._fitted(shape, pieces, states, paths, timed=False)
        jumps = slice(JUMP * shape.regimes, (JUMP + 1) * shape.regimes)
        found.covariance[jumps] += shape.jumps * _FIRST_JUMP_VARIANCE * np.eye(found.state)
        return found

    def improved(
        self, pieces: Pieces, rounds: int, rng: np.random.Generator, timed: bool = False
    ) -> "System":
        """With `timed`, the chance of a change may depend on a segment's age."""
        system = earlier = self
        for turn in range(rounds):
            ahead = system._beyond(earlier) if turn > 1 else system
            found = System._fitted(self.shape, pieces, *ahead.inferred(pieces, rng), timed)
            system, earlier = found, system
        return system

    def _beyond(self, earlier: "System") -> "System":
        """Further on the way from `earlier`. Where the noise is small, plain EM only creeps."""

        def on(now: np.ndarray, then: np.ndarray) -> np.ndarray:
            return now + _MOMENTUM * (now - then)

        logs = (_of_eigenvalues(np.log, each.covariance) for each in (self, earlier))
        covariance = _of_eigenvalues(np.exp, on(*logs))
        found = replace(self, steps=on(self.steps, earlier.steps), covariance=covariance)
        if self.views is None or earlier.views is None:
            return found
        return replace(found, views=Views(*map(on, self.views, earlier.views)))

    def inferred(self, pieces: Pieces, rng: np.random.Generator) -> tuple[States, Paths]:
        """A drawn path through the chain's states, and the hidden states given it."""
        (potentials, steps), shape = self._given(pieces), self.shape
        paths = np.zeros(pieces.rows.shape, np.int64)
        if shape.regimes > 1:
            given = steps, self.chain, pieces.lengths, pieces.fresh
            found = filtered(potentials, *given, history=True)
            paths = drawn_paths(found, *given, shape.visits_all, rng)
        codes = step_codes(paths, pieces.fresh, shape.regimes, shape.ages).ravel()
        own = np.minimum(paths // shape.ages, potentials.shift.shape[2] - 1).ravel()
        rows = np.arange(len(codes))
        precision, shift, offset = (
            each.reshape(len(rows), *each.shape[2:])[rows, at]
            for each, at in (
                (potentials.precision, own),
                (potentials.shift, own),
                (steps.offset, codes),
            )
        )
        stiffness = np.linalg.inv(self.covariance)
        smoother = Smoother.of(precision, shift, offset, steps.matrix, stiffness, codes)
        moments = smoother.mean, *smoother.covariances()
        return States(*(each.reshape(*paths.shape, *each.shape[1:]) for each in moments)), paths

    def filtered(self, pieces: Pieces) -> Filtered:
        return filtered(*self._given(pieces), self.chain, pieces.lengths, pieces.fresh)

    def _given(self, pieces: Pieces) -> tuple[Potentials, Steps]:
        offset = pieces.known @ self.steps[..., self.state :].reshape(-1, pieces.known.shape[2]).T
        offset = offset.reshape(*pieces.rows.shape, -1, self.state)
        steps = Steps(self.steps[..., : self.state].copy(), offset, self.covariance)
        if pieces.potentials:
            constant = pieces.potentials.constant.repeat(self.shape.regimes, 2)
            return pieces.potentials._replace(constant=constant), steps
        assert self.views is not None
        cells = pieces.values, pieces.seen, pieces.known
        return Potentials(*linear_potentials(*cells, *self.views)), steps

    @staticmethod
    def _fitted(
        shape: Shape, pieces: Pieces, states: States, paths: Paths, timed: bool
    ) -> "System":
        if pieces.potentials is None:
            states = states.whitened(pieces)
        chain = shape.chain(paths, pieces.lengths, timed)
        found = System(shape, chain, *_steps(shape, pieces, states, paths))
        if pieces.potentials:
            return found
        return replace(found, views=_views(shape.regimes, pieces, states, paths // shape.ages))


def _of_eigenvalues(function: np.ufunc, matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[:, None]) @ vectors.swapaxes(1, 2)


def _steps(
    shape: Shape, pieces: Pieces, states: States, paths: Paths
) -> tuple[Float[np.ndarray, "code state state_known"], Float[np.ndarray, "code state state"]]:
    """Each code's regression, from expected products of [the state before, known, the state]."""
    size, count = states.mean.shape[2], len(KINDS) * shape.regimes
    codes = step_codes(paths, pieces.fresh, shape.regimes, shape.ages)
    codes = np.where(pieces.inside, codes, count).ravel()
    points = np.concatenate([np.roll(states.mean, 1, 1), pieces.known, states.mean], 2)
    points, given = points.reshape(len(codes), -1), size + pieces.known.shape[2]
    sums = np.stack([(own := points[codes == code]).T @ own for code in range(count)])
    members = (codes == np.arange(count)[:, None]).astype(float)
    own, lagged = (each.reshape(len(codes), -1) for each in (states.own, states.lagged))
    sums[:, given:, given:] += (members @ own).reshape(-1, size, size)
    sums[:, :size, :size] += (members[:, 1:] @ own[:-1]).reshape(-1, size, size)
    sums[:, :size, given:] += (members @ lagged).reshape(-1, size, size)
    sums[:, given:, :size] = sums[:, :size, given:].swapaxes(1, 2)

    # The entry (size, size) is that of the known 1, and so counts the rows.
    sums, unit = sums.reshape(len(KINDS), shape.regimes, *sums.shape[1:]), np.eye(given + size)
    every = sums.sum((0, 1))
    sums[MOVE] += sums[JUMP] * (not shape.jumps)
    sums[MOVE] += _LENT_ROWS * (sums[MOVE].sum(0) + unit) / (sums[MOVE, :, size, size].sum() + 1)
    sums[JUMP] += _LENT_ROWS * sums[MOVE] / sums[MOVE, :, size, size, None, None]
    sums[JUMP, :, given:, given:] += _LENT_ROWS * _JUMP_VARIANCE * np.eye(size)
    sums[JUMP] = sums[JUMP if shape.jumps else MOVE]
    sums[FRESH] += _LENT_ROWS * every / every[size, size]
    sums[FRESH, :, :size] = sums[FRESH, :, :, :size] = 0

    sums = sums.reshape(count, *unit.shape)
    sums /= sums[:, size, size, None, None].copy()
    square = sums[:, :given, :given] + _RIDGE * np.eye(given)
    steps = np.linalg.solve(square, sums[:, :given, given:]).swapaxes(1, 2)
    left = sums[:, given:, given:] - steps @ sums[:, :given, given:]
    return steps, (left + left.swapaxes(1, 2)) / 2 + _LEAST_STATE_VARIANCE * np.eye(size)


def _views(count: int, pieces: Pieces, states: States, regimes: Paths) -> Views:
    """A regression for each regime and channel, over the rows at which that is seen."""
    size, points = states.mean.shape[2], np.concatenate([states.mean, pieces.known], 2)
    given, channels = points.shape[2], pieces.values.shape[2]
    sums = np.zeros((count, channels, given + 1, given + 1))
    for regime in range(count):
        rows = (regimes == regime) & pieces.inside
        own, values, seen = points[rows], pieces.values[rows], pieces.seen[rows]
        squares = own[:, :, None] * own[:, None]
        squares[:, :size, :size] += states.own[rows]
        sums[regime, :, :-1, :-1] = np.tensordot(seen.T, squares, 1)
        sums[regime, :, :-1, -1] = values.T @ own
        sums[regime, :, -1, -1] = np.einsum("tc,tc->c", values, values)
    every = sums.sum(0) + np.eye(given + 1)
    sums += _LENT_ROWS * every / every[:, size, size, None, None]
    sums /= sums[..., size, size, None, None].copy()
    square = sums[..., :-1, :-1] + _RIDGE * np.eye(given)
    view = np.linalg.solve(square, sums[..., :-1, -1:])[..., 0]
    variance = sums[..., -1, -1] - (view * sums[..., :-1, -1]).sum(2)
    return Views(view, np.log(variance + _LEAST_CELL_VARIANCE))
