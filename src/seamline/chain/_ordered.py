"""Kernels of the ordered chain, which visits its regimes once each, in order. No PyTorch here.

Call a segment *ripe* once it has `min_length` (L) rows, so that it may end. The mass of all paths
that are in a ripe segment of regime i at row t is

    mass[t, i] = lik[t, i] * mass[t-1, i]                          it was ripe already
               + prod(lik[t-L+1 .. t, i]) * w[t-L] * mass[t-L, i-1]  it ripens at this row

The forward sweep keeps only the `odds` of the second term against the first. They turn the
posterior into a Markov chain that runs backwards, from which probabilities, gradients, samples and
the best path all follow.

Each mass is held as mantissa * 2 ** exponent, both float64. That has the range of a logarithm, so a
regime may fall any distance behind and come back, but a sum needs no exp or log: the one exp of a
cell is of its input, and does not wait for the row before. Eight regimes go side by side.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline._compile import kernel
from seamline.chain._lanes import (
    WIDTH,
    Lanes,
    at_least,
    exponent_of,
    lane,
    lane_sum,
    load,
    multiply_add,
    nearest_integer,
    power_of_two,
    shift_down,
    shift_up,
    spread,
    store,
    zero_below,
)

_LOG_2 = math.log(2)
# The exponent of no mass at all. It is finite so that differences of exponents are never NaN.
_NEVER = -1e290
# The Taylor series of 2 ** x, highest power first: exact to float64 for |x| <= 1/2.
_SERIES = tuple(_LOG_2**power / math.factorial(power) for power in range(12, -1, -1))
# A mantissa changes by under 2 bits a row, so tidying up this rarely keeps it far from overflow.
_TIDY_EVERY = 64
# Smaller probabilities become 0: subnormal numbers are slow, here and in the caller's network.
NEGLIGIBLE = 1e-25


@kernel(forceinline=True)
def _exp(log_value: Lanes) -> tuple[Lanes, Lanes]:
    """exp(log_value) as a mantissa and an exponent."""
    power = at_least(log_value * (1 / _LOG_2), _NEVER)
    exponent = nearest_integer(power)
    fraction = power - exponent
    mantissa = spread(_SERIES[0])
    for coefficient in _SERIES[1:]:
        mantissa = multiply_add(mantissa, fraction, coefficient)
    return mantissa, exponent


@kernel(forceinline=True)
def _normalise(mantissa: Lanes, exponent: Lanes) -> tuple[Lanes, Lanes]:
    excess = exponent_of(mantissa)
    return mantissa * power_of_two(0.0 - excess), exponent + excess


@kernel(forceinline=True)
def _shrink(exponent: Lanes) -> Lanes:
    """2 ** exponent, for any whole exponent up to 0."""
    return power_of_two(at_least(exponent, -1023.0))


@kernel
def _forward_one(
    log_lik: Float[np.ndarray, "time regime"],
    log_w: Float[np.ndarray, " time_or_0"],
    rows: int,
    min_length: int,
    odds: Float[np.ndarray, "time regime"],
    log_ends: Float[np.ndarray, " regime"],
) -> None:
    """Fill in `odds`, and the log mass of the paths that end in each regime."""
    regimes = log_lik.shape[1]
    # What the last regime of one group of eight hands to the first of the next, row by row.
    handed = np.empty((rows if regimes > WIDTH else 0, 2))
    # For each of the last L rows: its mass, and the sum of log_lik from it to its block's end.
    MANTISSA, EXPONENT, TAIL = 0, WIDTH, 2 * WIDTH
    recent = np.empty((min_length + 1, 3 * WIDTH))
    for first in range(0, regimes, WIDTH):
        mantissa, exponent, head = spread(1.0), spread(_NEVER), spread(0.0)
        for slot in range(min_length + 1):
            store(recent, slot, MANTISSA, mantissa)
            store(recent, slot, EXPONENT, exponent)
            store(recent, slot, TAIL, head)
        slot = 0
        for row in range(rows):
            window = load(log_lik, row, first)
            stay_mantissa, stay_exponent = _exp(window)
            from_mantissa, from_exponent = mantissa, exponent
            if min_length > 1:
                # A window is the tail of one block of L rows and the head of the next. Unlike a
                # running sum this never subtracts, so -inf and huge entries leave no trace.
                head = head + window
                window = head + load(recent, slot + 1, TAIL)
                from_mantissa = load(recent, slot, MANTISSA)
                from_exponent = load(recent, slot, EXPONENT)

            if first:
                edge_mantissa, edge_exponent = handed[row, 0], handed[row, 1]
            else:
                edge_mantissa, edge_exponent = 1.0, 0.0 if row == min_length - 1 else _NEVER
            if first + WIDTH < regimes:
                handed[row, 0] = lane(from_mantissa, WIDTH - 1)
                handed[row, 1] = lane(from_exponent, WIDTH - 1)

            if len(log_w) and row >= min_length:
                enter_mantissa, enter_exponent = _exp(window + log_w[row - min_length])
            elif min_length > 1:
                enter_mantissa, enter_exponent = _exp(window)
            else:
                enter_mantissa, enter_exponent = stay_mantissa, stay_exponent

            stay_exponent = stay_exponent + exponent
            enter_exponent = enter_exponent + shift_up(from_exponent, edge_exponent)
            exponent = at_least(stay_exponent, enter_exponent)
            stay = stay_mantissa * _shrink(stay_exponent - exponent) * mantissa
            enter = enter_mantissa * _shrink(enter_exponent - exponent)
            enter = enter * shift_up(from_mantissa, edge_mantissa)
            mantissa = stay + enter
            store(odds, row, first, enter / stay)

            if row % _TIDY_EVERY == 0:
                mantissa, exponent = _normalise(mantissa, exponent)
            if min_length > 1:
                kept_mantissa, kept_exponent = _normalise(mantissa, exponent)
                store(recent, slot, MANTISSA, kept_mantissa)
                store(recent, slot, EXPONENT, kept_exponent)
                slot += 1
                if slot == min_length:
                    tail = spread(0.0)
                    for back in range(min_length):
                        tail = tail + load(log_lik, row - back, first)
                        store(recent, min_length - 1 - back, TAIL, tail)
                    slot, head = 0, spread(0.0)

        for index in range(min(WIDTH, regimes - first)):
            power = lane(exponent, index)
            scale = -np.inf if power < _NEVER / 2 else power * _LOG_2
            log_ends[first + index] = math.log(lane(mantissa, index)) + scale


@kernel
def to_probabilities(log_mass: Float[np.ndarray, " regime"]) -> float:
    """Softmax in place, returning the log of the total. No mass at all gives zeros and -inf."""
    top, total = -1e300, 0.0
    for value in log_mass:
        top = value if value > top else top
    for index in range(len(log_mass)):
        log_mass[index] = math.exp(log_mass[index] - top)
        total += log_mass[index]
    if total == 0:
        return -np.inf
    for index in range(len(log_mass)):
        log_mass[index] /= total
    return top + math.log(total)


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    log_w: Float[np.ndarray, "#batch time_or_0"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    odds: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
) -> None:
    """Sweep series `start` to `stop`, filling in `odds` and the log of the summed mass, `totals`.

    `ends` comes in as the log weight of ending in each regime, and leaves as its probability.
    """
    log_ends = np.empty((1, log_lik.shape[2]))[0]
    for series in range(start, stop):
        weights = log_w[series if len(log_w) > 1 else 0]
        rows, min_length = lengths[series], min_lengths[series]
        _forward_one(log_lik[series], weights, rows, min_length, odds[series], log_ends)
        for regime in range(len(log_ends)):
            ends[series, regime] += log_ends[regime]
        totals[series] = to_probabilities(ends[series])


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
) -> None:
    """Write scale * P(regime at a row) to `probs`; add scale * P(change after it) to `changes`.

    These are the gradients in `log_lik` and `log_w`. `probs` may be `odds` itself.
    """
    _, steps, regimes = odds.shape
    handed = np.empty((steps if regimes > WIDTH else 0, 1))
    for series in range(start, stop):
        rows, min_length, scale = lengths[series], min_lengths[series], scales[series]
        series_odds, series_probs = odds[series], probs[series]
        ripened = np.empty((min_length, WIDTH))  # At each of the last L rows.
        for first in range((regimes - 1) // WIDTH * WIDTH, -1, -WIDTH):
            ripe, unripe = load(ends, series, first), spread(0.0)
            for slot in range(min_length):
                store(ripened, slot, 0, unripe)
            for row in range(rows, steps):
                store(series_probs, row, first, unripe)
            slot = 0
            for row in range(rows - 1, -1, -1):
                stay_share = 1.0 / (1.0 + load(series_odds, row, first))
                store(series_probs, row, first, zero_below(ripe + unripe, NEGLIGIBLE) * scale)
                starting = ripe * (1.0 - stay_share)
                if min_length > 1:
                    # Rounded to multiples of 2 ** -50, so that the running sum is exact.
                    ripening = (starting + 4.0) - 4.0
                    store(ripened, slot, 0, ripening)
                    slot = slot + 1 if slot + 1 < min_length else 0
                    starting = load(ripened, slot, 0)
                    unripe = unripe + (ripening - starting)

                edge = handed[row, 0] if first + WIDTH < regimes else 0.0
                if first:
                    handed[row, 0] = lane(starting, 0)
                if changes.shape[1] and row:
                    changes[series, row - 1] += scale * lane_sum(zero_below(starting, NEGLIGIBLE))
                ripe = multiply_add(ripe, stay_share, shift_down(starting, edge))
                if row % _TIDY_EVERY == 0:
                    ripe = zero_below(ripe, NEGLIGIBLE)


@kernel
def segment_start(
    odds: Float[np.ndarray, "time regime"], last: int, regime: int, min_length: int, uniform: float
) -> int:
    """Draw the first row of the segment of `regime` whose last row is `last`."""
    row = last
    while row >= min_length:
        uniform *= 1.0 + odds[row, regime]
        if not uniform < 1:
            break
        row -= 1
    return row - min_length + 1


@kernel
def log_marginal_and_probs(
    log_lik: Float[np.ndarray, "time regime"], probs: Float[np.ndarray, "time regime"]
) -> float:
    """The log marginal of one series with every placing equally likely; its gradient in `probs`.

    For other kernels to call. Both arrays are contiguous, and regimes <= rows.
    """
    rows, regimes = log_lik.shape
    ends = np.empty((1, regimes))
    _forward_one(log_lik, np.empty(0), rows, 1, probs, ends[0])
    total = ends[0, -1]
    for regime in range(regimes):
        ends[0, regime] = regime == regimes - 1 and total != -np.inf
    batch = probs.reshape(1, rows, regimes)
    lengths, min_lengths = np.full(1, rows), np.full(1, 1)
    backward(0, 1, batch, ends, lengths, min_lengths, np.full(1, 1.0), batch, np.empty((1, 0)))
    return total - math.lgamma(rows) + math.lgamma(regimes) + math.lgamma(rows - regimes + 1)


@kernel
def sample_changepoints(
    log_lik: Float[np.ndarray, "time regime"],
    rng: np.random.Generator,
    changepoints: Int[np.ndarray, " regime-1"],
) -> None:
    """Fill `changepoints` with an exact draw from the posterior of `log_marginal_and_probs`."""
    rows, regimes = log_lik.shape
    odds = np.empty((rows, regimes))
    _forward_one(log_lik, np.empty(0), rows, 1, odds, np.empty(regimes))
    start = rows
    for regime in range(regimes - 1, 0, -1):
        start = segment_start(odds, start - 1, regime, 1, rng.random())
        changepoints[regime - 1] = start
