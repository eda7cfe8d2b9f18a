"""A switching Kalman filter: how likely each row is, given those before it, in each regime and age.

It keeps one Gaussian for each state of the chain, and merges those that flow into the same state
by matching moments (interacting multiple models). A regime's ages keep a change that is a few rows
old apart from one that is fresh, so evidence that comes late still dates it. They are the lanes of
one vector. No PyTorch here.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.chain.lanes import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    exponent_of,
    get,
    if_above,
    lane_max,
    lane_sum,
    multiply_add,
    power_of_two,
    put,
    shift_up,
    spread,
)
from seamline.chain.wide import wide_exp
from seamline.jit import kernel
from seamline.model.dynamics.tied.system import FRESH, JUMP, MOVE, Chain, Potentials, Steps

MOST_AGES = WIDTH
#: For each regime: its ages' probabilities, then their means, then their covariances. All zeros
#: before a run's first row.
Belief = Float[np.ndarray, "batch regime_moment lane"]
Table = Float[np.ndarray, "entry lane"]

# A state that can be reached keeps this much, so that an ordered chain can still finish.
_LEAST_WEIGHT, _HOPELESS = 1e-120, -300.0
_LEAST_PIVOT = 1e-14
# In a long gap, dynamics that are unstable take the mean and the variance no further than this.
_WIDEST = 1e3


class Filtered(NamedTuple):
    #: log P(row | earlier rows).
    evidence: Float[np.ndarray, "batch time"]
    #: The same, given the chain's state at the row, less `evidence`.
    scores: Float[np.ndarray, "batch time regime_age"]
    #: E(state | rows so far).
    means: Float[np.ndarray, "batch time state"]
    #: The same of the state's square, for its spread.
    squares: Float[np.ndarray, "batch time state"]
    #: E(state | rows so far, and the row's regime).
    regime_means: Float[np.ndarray, "batch time regime state"]
    #: The next row's chain state follows each of this row's in proportion to these times `switch`.
    sources: Float[np.ndarray, "batch time regime_age"]
    #: The belief after each row, if it was asked for.
    history: Float[np.ndarray, "batch time regime_moment lane"]


def no_belief(batch: int, regimes: int, state: int) -> Belief:
    return np.zeros((batch, regimes * (1 + state + state * state), WIDTH))


def believed_mean(belief: Belief, state: int) -> Float[np.ndarray, "batch state"]:
    moments = belief.reshape(len(belief), -1, 1 + state + state * state, WIDTH)
    return (moments[:, :, :1] * moments[:, :, 1 : 1 + state]).sum((1, 3))


def filtered(
    potentials: Potentials,
    steps: Steps,
    chain: Chain,
    lengths: Int[np.ndarray, " batch"],
    fresh: Bool[np.ndarray, "batch time"],
    log_w: Float[np.ndarray, "batch time regime"] | None = None,
    belief: Belief | None = None,
    keep: int = 0,
    history: bool = False,
) -> Filtered:
    """`log_w` weighs the beginning of each regime at each row, against staying.

    The filter goes on from `belief`, and leaves in it the belief after `keep` rows.
    """
    (batch, time, regimes), state = potentials.constant.shape, steps.matrix.shape[1]
    ages, padding = len(chain.first) // regimes, WIDTH - len(chain.first) // regimes

    def lanes(table: np.ndarray) -> Table:
        return np.hstack([table.reshape(-1, ages), np.zeros((table.size // ages, padding))])

    def by_age(table: np.ndarray) -> Table:
        kinds = table.reshape(-1, regimes * state * state).T
        return kinds[:, [JUMP] + [MOVE] * (WIDTH - 1)]

    older = np.append(chain.switch.diagonal(1), 0) * (np.arange(1, regimes * ages + 1) % ages > 0)
    entering = chain.switch[:, ::ages].T * (np.arange(regimes)[:, None] * ages != range(len(older)))
    found = Filtered(
        np.zeros((batch, time)),
        np.zeros((batch, time, regimes * ages), np.float32),
        np.zeros((batch, time, state)),
        np.zeros((batch, time, state)),
        np.zeros((batch, time, regimes, state)),
        np.zeros((batch, time, regimes * ages)),
        np.empty((batch, time * history, *no_belief(0, regimes, state).shape[1:]), np.float32),
    )
    tables = map(lanes, (chain.first, chain.switch.diagonal(), older, entering))
    w = np.ones((batch, time, regimes)) if log_w is None else np.exp(log_w, dtype=np.float64)
    given = *potentials, *steps[1:], *map(by_age, (steps.matrix, steps.covariance)), *tables, w
    _filter(
        *(np.ascontiguousarray(each, np.float64) for each in given),  # so that it compiles once
        lengths,
        np.ascontiguousarray(fresh),
        no_belief(batch, regimes, state) if belief is None else belief,
        keep,
        no_belief(5, regimes, state),
        *found,
    )
    return found


@kernel(allocates=False)
def _filter(
    precision: Float[np.ndarray, "batch time #regime state state"],
    shift: Float[np.ndarray, "batch time #regime state"],
    constant: Float[np.ndarray, "batch time regime"],
    offset: Float[np.ndarray, "batch time code state"],
    covariance: Float[np.ndarray, "code state state"],
    matrices: Table,
    noises: Table,
    first: Table,
    stay: Table,
    older: Table,
    entering: Table,
    w: Float[np.ndarray, "batch time regime"],
    lengths: Int[np.ndarray, " batch"],
    fresh: Bool[np.ndarray, "batch time"],
    belief: Belief,
    keep: int,
    scratch: Float[np.ndarray, "5 regime_moment lane"],
    evidence: Float[np.ndarray, "batch time"],
    scores: Float[np.ndarray, "batch time regime_age"],
    means: Float[np.ndarray, "batch time state"],
    squares: Float[np.ndarray, "batch time state"],
    regime_means: Float[np.ndarray, "batch time regime state"],
    sources: Float[np.ndarray, "batch time regime_age"],
    history: Float[np.ndarray, "batch time regime_moment lane"],
) -> None:
    regimes, size = constant.shape[2], shift.shape[3]
    ages, moments = scores.shape[2] // regimes, 1 + size + size * size
    # `held` is the belief. At each row it is weighted, mixed, predicted and updated.
    held, weighted, mixed = scratch[0], scratch[1], scratch[2]
    half, log_lik = scratch[3], scratch[4]
    for run in range(len(lengths)):
        total = 0.0
        for entry in range(regimes * moments):
            put(held, entry, 0, get(belief[run], entry, 0))
            total += lane_sum(get(held, entry, 0)) if entry % moments == 0 else 0.0
        for row in range(lengths[run]):
            begins = row == 0 and total == 0
            # w tilts each state's moves, which must then sum to 1 again.
            for regime in range(0 if begins else regimes):
                onward = get(stay, regime, 0) + get(older, regime, 0)
                for to in range(regimes):
                    leaving = get(entering, to * regimes + regime, 0)
                    onward = multiply_add(leaving, w[run, row, to], onward)
                weight = get(held, regime * moments, 0) / at_least(onward, _LEAST_WEIGHT)
                _weigh(held, regime * moments, size, weight, weighted)
                for age in range(ages if row else 0):
                    sources[run, row - 1, regime * ages + age] = weighted[regime * moments, age]

            top = spread(-np.inf)
            for regime in range(regimes):
                at, own = regime * moments, min(regime, shift.shape[2] - 1)
                afresh = begins or fresh[run, row]
                # What stays at its age, what grows older, and at the first age what enters.
                for moment in range(0 if begins else 1 if afresh else moments):
                    inflow = spread(0.0)
                    for source in range(regimes):
                        leaving = get(entering, regime * regimes + source, 0)
                        inflow = multiply_add(
                            leaving, get(weighted, source * moments + moment, 0), inflow
                        )
                    mass = get(weighted, at + moment, 0)
                    aged = shift_up(
                        mass * get(older, regime, 0), lane_sum(inflow) * w[run, row, regime]
                    )
                    put(mixed, moment, 0, multiply_add(mass, get(stay, regime, 0), aged))
                put(held, at, 0, get(first, regime, 0) if begins else get(mixed, 0, 0))

                if afresh:
                    code = FRESH * regimes + regime
                    for i in range(size):
                        put(held, at + 1 + i, 0, spread(offset[run, row, code, i]))
                        for j in range(size):
                            cell = at + 1 + size + i * size + j
                            put(held, cell, 0, spread(covariance[code, i, j]))
                else:
                    for i in range(size):
                        usual = spread(offset[run, row, MOVE * regimes + regime, i])
                        jump = offset[run, row, JUMP * regimes + regime, i]
                        put(held, at + 1 + i, 0, shift_up(usual, jump))
                    _predict(mixed, matrices, noises, regime * size * size, size, half, held, at)
                fit = _update(held, at, precision[run, row, own], shift[run, row, own], half)
                fit = fit + constant[run, row, regime]
                put(log_lik, regime, 0, fit)
                top = at_least(top, if_above(get(held, at, 0), 0.0, fit, -np.inf))

            # Bayes' rule, over the chain's states.
            best, masses = lane_max(top), spread(0.0)
            for regime in range(regimes):
                at, fit = regime * moments, get(log_lik, regime, 0)
                # A regime's ages are weighed among themselves, before any floor makes them equal.
                mass = get(held, at, 0)
                within = _times_exp(mass, fit - lane_max(if_above(mass, 0.0, fit, -np.inf)))
                share = max(lane_sum(within), 1e-300)
                for i in range(size):
                    part = lane_sum(within * get(held, at + 1 + i, 0))
                    regime_means[run, row, regime, i] = part / share
                put(held, at, 0, _times_exp(mass, fit - best))
                masses = masses + get(held, at, 0)
            evidence[run, row] = best + math.log(lane_sum(masses))
            for regime in range(regimes):
                at = regime * moments
                mass = get(held, at, 0) * (1 / lane_sum(masses))
                mass = if_above(mass, 0.0, at_least(mass, _LEAST_WEIGHT), 0.0)
                put(held, at, 0, mass)
                for age in range(ages):
                    scores[run, row, regime * ages + age] = (
                        log_lik[regime, age] - evidence[run, row]
                    )
                    sources[run, row, regime * ages + age] = held[at, age]
                for i in range(size):
                    mean = get(held, at + 1 + i, 0)
                    square = multiply_add(mean, mean, get(held, at + 1 + size + i * size + i, 0))
                    means[run, row, i] += lane_sum(mass * mean)
                    squares[run, row, i] += lane_sum(mass * square)
            for entry in range(regimes * moments if history.shape[1] else 0):
                put(history[run, row], entry, 0, get(held, entry, 0))
            for entry in range(regimes * moments if row + 1 == keep else 0):
                put(belief[run], entry, 0, get(held, entry, 0))


@kernel(forceinline=True)
def _times_exp(mass: Lanes, behind: Lanes) -> Lanes:
    mantissa, exponent = wide_exp(at_most(at_least(behind, _HOPELESS), 0.0), 8)
    return mass * mantissa * power_of_two(exponent)


@kernel(forceinline=True)
def _weigh(held: Table, at: int, size: int, weight: Lanes, weighted: Table) -> None:
    """The moments about zero, times the weight. In that form, Gaussians merge by adding."""
    put(weighted, at, 0, weight)
    for i in range(size):
        mean = get(held, at + 1 + i, 0)
        put(weighted, at + 1 + i, 0, weight * mean)
        for j in range(size):
            cell = at + 1 + size + i * size + j
            square = multiply_add(mean, get(held, at + 1 + j, 0), get(held, cell, 0))
            put(weighted, cell, 0, weight * square)


@kernel(forceinline=True)
def _predict(
    mixed: Table,
    matrices: Table,
    noises: Table,
    own: int,
    size: int,
    half: Table,
    held: Table,
    at: int,
) -> None:
    """Move the merged Gaussians on by a row. `held` has the offsets as its means already."""
    scale, trace = 1.0 / at_least(get(mixed, 0, 0), 1e-300), spread(0.0)
    for i in range(size):
        put(mixed, 1 + i, 0, get(mixed, 1 + i, 0) * scale)
        for j in range(i + 1):
            square = get(mixed, 1 + size + i * size + j, 0) * scale
            square = square - get(mixed, 1 + i, 0) * get(mixed, 1 + j, 0)
            put(mixed, 1 + size + i * size + j, 0, square)
            put(mixed, 1 + size + j * size + i, 0, square)
        trace = trace + get(mixed, 1 + size + i * size + i, 0)
    narrowing = _WIDEST / at_least(trace, _WIDEST)
    for i in range(size):
        mean = get(held, at + 1 + i, 0)
        for j in range(size):
            mean = multiply_add(get(matrices, own + i * size + j, 0), get(mixed, 1 + j, 0), mean)
            total = spread(0.0)
            for k in range(size):
                entry = get(matrices, own + i * size + k, 0)
                total = multiply_add(entry, get(mixed, 1 + size + k * size + j, 0), total)
            put(half, j, 0, total)
        put(held, at + 1 + i, 0, at_most(at_least(mean, -_WIDEST), _WIDEST))
        for j in range(i + 1):
            total = spread(0.0)
            for k in range(size):
                total = multiply_add(get(half, k, 0), get(matrices, own + j * size + k, 0), total)
            total = multiply_add(total, narrowing, get(noises, own + i * size + j, 0))
            put(held, at + 1 + size + i * size + j, 0, total)
            put(held, at + 1 + size + j * size + i, 0, total)


@kernel(forceinline=True)
def _update(
    held: Table,
    at: int,
    precision: Float[np.ndarray, "state state"],
    shift: Float[np.ndarray, " state"],
    slope: Table,
) -> Lanes:
    """Take in a potential. Returns the log of its expectation, without its constant."""
    size, fit = len(shift), spread(0.0)
    cells = at + 1 + size
    volume = _invert(held, cells, size)
    for i in range(size):
        total = spread(shift[i])
        for j in range(size):
            total = total - get(held, at + 1 + j, 0) * precision[i, j]
            put(held, cells + i * size + j, 0, get(held, cells + i * size + j, 0) + precision[i, j])
        put(slope, i, 0, total)
        fit = multiply_add(get(held, at + 1 + i, 0), total + shift[i], fit)
    volume = volume * _invert(held, cells, size)
    for i in range(size):
        total = spread(0.0)
        for j in range(size):
            total = multiply_add(get(held, cells + i * size + j, 0), get(slope, j, 0), total)
        put(held, at + 1 + i, 0, get(held, at + 1 + i, 0) + total)
        fit = multiply_add(total, get(slope, i, 0), fit)
    return (fit - _log(volume)) * 0.5


@kernel(forceinline=True)
def _log(value: Lanes) -> Lanes:
    """To within 1e-9, by the series of artanh."""
    exponent = exponent_of(value * math.sqrt(2.0))
    unit = power_of_two(exponent)
    ratio = (value - unit) / (value + unit)
    square = ratio * ratio
    series = multiply_add(multiply_add(square, 2 / 9, 2 / 7), square, 2 / 5)
    series = multiply_add(multiply_add(series, square, 2 / 3), square, 2.0)
    return multiply_add(exponent, math.log(2.0), series * ratio)


@kernel(forceinline=True)
def _invert(table: Table, at: int, size: int) -> Lanes:
    """A positive definite matrix, in place, by Gauss-Jordan. Returns its determinant."""
    determinant = spread(1.0)
    for pivot in range(size):
        line = at + pivot * size
        value = at_least(get(table, line + pivot, 0), _LEAST_PIVOT)
        determinant, scale = determinant * value, 1.0 / value
        put(table, line + pivot, 0, spread(1.0))
        for j in range(size):
            put(table, line + j, 0, get(table, line + j, 0) * scale)
        for i in range(size):
            if i != pivot:
                factor = 0.0 - get(table, at + i * size + pivot, 0)
                put(table, at + i * size + pivot, 0, spread(0.0))
                for j in range(size):
                    cell = at + i * size + j
                    entry = multiply_add(factor, get(table, line + j, 0), get(table, cell, 0))
                    put(table, cell, 0, entry)
    return determinant
