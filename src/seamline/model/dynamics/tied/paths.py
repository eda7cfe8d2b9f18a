"""Paths drawn backwards through what the switching filter believed at each row. No PyTorch here.

A hidden state is drawn along with each row's regime, and carries the evidence of later rows back.
Without it changes are drawn late, and learning then moves them later still.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.jit import kernel
from seamline.model.dynamics.tied.filter import Filtered
from seamline.model.dynamics.tied.system import FRESH, JUMP, MOVE, Chain, Steps

Paths = Int[np.ndarray, "batch time"]
Matrix = Float[np.ndarray, "state state"]
Vector = Float[np.ndarray, " state"]

# A source with less than this share of the likeliest one's weight is not looked at.
_NEGLIGIBLE, _LEAST_PIVOT = 1e-12, 1e-12
_FAST = {"contract", "reassoc", "nsz"}


def drawn_paths(
    found: Filtered,
    steps: Steps,
    chain: Chain,
    lengths: Int[np.ndarray, " batch"],
    fresh: Bool[np.ndarray, "batch time"],
    ends_last: bool,
    rng: np.random.Generator,
) -> Paths:
    """Through the chain's states, from a filter that kept its `history`. The padding is 0."""
    shape, size = found.evidence.shape, steps.matrix.shape[1]
    paths, ages = np.zeros(shape, np.int64), len(chain.first) * 3 // len(steps.matrix)
    states = np.arange(len(chain.first))
    _draw(
        found.sources,
        found.history,
        *map(np.ascontiguousarray, (*steps, np.linalg.cholesky(steps.covariance), chain.switch.T)),
        step_codes(states, np.zeros(len(states), bool), len(states) // ages, ages),
        lengths,
        np.ascontiguousarray(fresh),
        ends_last,
        rng.random(shape),
        rng.standard_normal((*shape, 2, size)),
        np.empty((3, size, size)),
        np.empty((4, max(size, len(states)))),
        paths,
    )
    return paths


def step_codes(
    paths: Paths, fresh: Bool[np.ndarray, "batch time"], regimes: int, ages: int
) -> Paths:
    """The code of each row's step. With one age, a segment begins by a usual move."""
    regime, age = np.divmod(paths, ages)
    kind = np.where(fresh, FRESH, np.where((age == 0) & (ages > 1), JUMP, MOVE))
    return kind * regimes + regime


@kernel(allocates=False, fastmath=_FAST)
def _draw(
    sources: Float[np.ndarray, "batch time regime_age"],
    history: Float[np.ndarray, "batch time regime_moment lane"],
    matrix: Float[np.ndarray, "code state state"],
    offset: Float[np.ndarray, "batch time code state"],
    covariance: Float[np.ndarray, "code state state"],
    noise_root: Float[np.ndarray, "code state state"],
    arriving: Float[np.ndarray, "regime_age regime_age"],
    codes: Int[np.ndarray, " regime_age"],
    lengths: Int[np.ndarray, " batch"],
    fresh: Bool[np.ndarray, "batch time"],
    ends_last: bool,
    uniform: Float[np.ndarray, "batch time"],
    normal: Float[np.ndarray, "batch time 2 state"],
    matrices: Float[np.ndarray, "3 state state"],
    vectors: Float[np.ndarray, "4 longest"],
    paths: Paths,
) -> None:
    states, size = len(arriving), matrix.shape[1]
    ages, moments = 3 * states // len(matrix), 1 + size + size * size
    root, cross, spread = matrices[0], matrices[1], matrices[2]
    following, drawn, error, weights = vectors[0], vectors[1], vectors[2], vectors[3]
    for run in range(len(lengths)):
        later = states - 1
        for row in range(lengths[run] - 1, -1, -1):
            is_last, code, most, count = row == lengths[run] - 1, codes[later], 0.0, 0
            linked, believed = not (is_last or fresh[run, row + 1]), history[run, row]
            for state in range(states):
                allowed = (
                    1.0 * (state == later or not ends_last) if is_last else arriving[later, state]
                )
                weights[state] = sources[run, row, state] * allowed
                most = max(most, weights[state])
            for state in range(states):
                weights[state] *= weights[state] > _NEGLIGIBLE * most
                count += weights[state] > 0

            # Each source is weighed by how well it leads to the state that follows.
            top, total = -1e300, 0.0
            for state in range(states if linked and count > 1 else 0):
                if weights[state] > 0:
                    at, age = state // ages * moments + 1, state % ages
                    _predict(believed, at, age, matrix[code], covariance[code], cross, spread)
                    for i in range(size):
                        error[i] = following[i] - offset[run, row + 1, code, i]
                        for k in range(size):
                            error[i] -= matrix[code, i, k] * believed[at + k, age]
                    log_density = -_whiten(spread, error)
                    for i in range(size):
                        log_density += math.log(spread[i, i])
                    for other in range(state if log_density > top else 0):
                        if weights[other] > 0:
                            weights[other] *= math.exp(max(top - log_density, -300.0))
                    top = max(top, log_density)
                    weights[state] *= math.exp(max(log_density - top, -300.0))
            for state in range(states):
                total += weights[state]
            left = uniform[run, row] * total
            for state in range(states):
                if weights[state] > 0 and left >= 0:
                    later, left = state, left - weights[state]
            paths[run, row] = later

            # A draw from the chosen Gaussian, moved by what it and drawn noise leave of the next.
            at, age = later // ages * moments + 1, later % ages
            for i in range(size):
                for j in range(i + 1):
                    root[i, j] = believed[at + size + i * size + j, age]
            _factor(root)
            for i in range(size):
                drawn[i] = believed[at + i, age] + normal[run, row, 0, i] / root[i, i]
                for k in range(i):
                    drawn[i] += root[i, k] * normal[run, row, 0, k]
            if linked:
                _predict(believed, at, age, matrix[code], covariance[code], cross, spread)
                for i in range(size):
                    error[i] = following[i] - offset[run, row + 1, code, i]
                    for k in range(size):
                        error[i] -= matrix[code, i, k] * drawn[k]
                        error[i] -= noise_root[code, i, k] * normal[run, row, 1, k]
                _whiten(spread, error)
                for i in range(size - 1, -1, -1):
                    for k in range(i + 1, size):
                        error[i] -= spread[k, i] * error[k]
                    error[i] *= spread[i, i]
                    for k in range(size):
                        drawn[k] += cross[i, k] * error[i]
            for i in range(size):
                following[i] = drawn[i]


@kernel(forceinline=True)
def _predict(
    believed: Float[np.ndarray, "regime_moment lane"],
    at: int,
    age: int,
    matrix: Matrix,
    noise: Matrix,
    cross: Matrix,
    spread: Matrix,
) -> None:
    """The next state's covariance with this one, and its own as `_factor` leaves it."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += matrix[i, k] * believed[at + size + k * size + j, age]
            cross[i, j] = total
        for j in range(i + 1):
            total = noise[i, j]
            for k in range(size):
                total += cross[i, k] * matrix[j, k]
            spread[i, j] = total
    _factor(spread)


@kernel(forceinline=True)
def _factor(matrix: Matrix) -> None:
    """Its lower triangle becomes its Cholesky factor, with reciprocals on the diagonal."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = (
                total * matrix[j, j] if j < i else 1 / math.sqrt(max(total, _LEAST_PIVOT))
            )


@kernel(forceinline=True)
def _whiten(factor: Matrix, vector: Vector) -> float:
    """Solve in place. Returns half of the result's squared length."""
    squares = 0.0
    for i in range(len(factor)):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] *= factor[i, i]
        squares += vector[i] * vector[i]
    return squares / 2
