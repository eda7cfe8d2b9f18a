"""Kernels of the ordered chain, which visits its regimes once each, in order. No PyTorch here.

A segment *qualifies* when it has `min_length` (L) rows, and is then *eligible* to end. The mass of
all paths that are in an eligible segment of regime i at row t is

    mass[t, i] = lik[t, i] * mass[t-1, i]                           it was eligible already
               + prod(lik[t-L+1 .. t, i]) * w[t-L] * mass[t-L, i-1]  it qualifies at this row

The forward sweep keeps only the `odds` of the second term against the first. They turn the
posterior into a Markov chain that runs backwards, from which probabilities, gradients, samples and
the best path all follow. Eight regimes go side by side, one such group after another.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import (
    WIDTH,
    get,
    lane,
    lane_sum,
    load,
    put,
    shift_down,
    shift_up,
    spread,
    store,
    zero_below,
)
from seamline.chain.wide import (
    NEGLIGIBLE,
    NEVER,
    combine,
    filled,
    normalise,
    summable,
    to_probabilities,
    whole_groups,
    wide_exp,
    wide_log,
    window_sum,
)
from seamline.jit import kernel

# A mantissa changes by under 2 bits a row, so tidying up this rarely keeps it far from overflow.
_TIDY_EVERY = 64


@kernel(forceinline=True)
def forward_one(
    log_lik: Float[np.ndarray, "time regime"],
    log_w: Float[np.ndarray, " time_or_0"],
    log_starts: Float[np.ndarray, "1 regime"] | None,
    rows: int,
    min_length: int,
    odds: Float[np.ndarray, "time regime"],
    log_ends: Float[np.ndarray, " regime"],
) -> None:
    """Fill in `odds`, and add to `log_ends` the log mass of the paths that end in each regime.

    Paths start in regime 0 or, given `log_starts`, in each regime with that log weight.
    """
    regimes, itemsize = log_lik.shape[1], log_lik.itemsize
    # What the last regime of one group hands to the first of the next, row by row.
    handed = np.empty((rows if regimes > WIDTH else 0, 2))
    sums = filled(min_length + 1, whole_groups(regimes), 0.0)
    recent = np.empty((min_length, 2 * WIDTH))  # The mass at each of the last L rows.
    for first in range(0, regimes, WIDTH):
        mass = spread(1.0), spread(NEVER)
        for slot in range(min_length):
            put(recent, slot, 0, mass[0])
            put(recent, slot, WIDTH, mass[1])
        slot = min_length * 0  # A literal 0 would compile `window_sum` a second time.
        for row in range(rows):
            window = load(log_lik, row, first)
            stay_factor = wide_exp(window, itemsize)
            earlier = mass
            if min_length > 1:
                window = window_sum(log_lik, row, first, slot, sums)
                earlier = get(recent, slot, 0), get(recent, slot, WIDTH)
            if len(log_w) and row >= min_length:
                enter_factor = wide_exp(window + log_w[row - min_length], itemsize)
            else:
                enter_factor = wide_exp(window, itemsize) if min_length > 1 else stay_factor

            if first:
                edge = handed[row, 0], handed[row, 1]
            else:
                edge = 1.0, 0.0 if row == min_length - 1 else NEVER
            if first + WIDTH < regimes:
                handed[row, 0] = lane(earlier[0], WIDTH - 1)
                handed[row, 1] = lane(earlier[1], WIDTH - 1)
            inflow = shift_up(earlier[0], edge[0]), shift_up(earlier[1], edge[1])
            if log_starts is not None and row == min_length - 1:
                inflow = wide_exp(load(log_starts, 0, first), np.intp(8))

            mass, row_odds = combine(stay_factor, mass, enter_factor, inflow)
            store(odds, row, first, row_odds)
            if row % _TIDY_EVERY == 0:
                mass = normalise(mass)
            if min_length > 1:
                mantissa, exponent = normalise(mass)
                put(recent, slot, 0, mantissa)
                put(recent, slot, WIDTH, exponent)
                slot = slot + 1 if slot + 1 < min_length else 0

        for index in range(WIDTH):
            if first + index < regimes:
                log_ends[first + index] += wide_log(lane(mass[0], index), lane(mass[1], index))


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    log_w: Float[np.ndarray, "#batch time_or_0"],
    log_starts: Float[np.ndarray, "batch regime"] | None,
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"] | None,
    odds: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
) -> None:
    """Sweep series `start` to `stop`, filling in `odds` and the log of the summed mass, `totals`.

    `ends` comes in as the log weight of ending in each regime, and leaves as its probability.
    Without `min_lengths` there is no minimum and no w, and the inner loop is compiled without them.
    """
    for series in range(start, stop):
        weights = log_w[series if len(log_w) > 1 else 0]
        min_length = np.intp(1) if min_lengths is None else min_lengths[series]
        if min_lengths is None and len(weights):
            raise AssertionError  # Lets the compiler drop the weights.
        rest = lengths[series], min_length, odds[series], ends[series]
        if log_starts is None:
            forward_one(log_lik[series], weights, None, *rest)
        else:
            forward_one(log_lik[series], weights, log_starts[series : series + 1], *rest)
        totals[series] = to_probabilities(ends[series])


@kernel(forceinline=True)
def _backward_one(
    odds: Float[np.ndarray, "time regime"],
    ends: Float[np.ndarray, "1 regime"],
    rows: int,
    min_length: int,
    scale: float,
    probs: Float[np.ndarray, "time regime"],
    changes: Float[np.ndarray, " time_or_0"],
) -> None:
    longest, regimes = odds.shape
    handed = np.empty((rows if regimes > WIDTH else 0, 1))
    qualified = np.empty((min_length, WIDTH))  # At each of the last L rows.
    for first in range((regimes - 1) // WIDTH * WIDTH, -1, -WIDTH):
        eligible, ineligible = load(ends, 0, first), spread(0.0)
        for slot in range(min_length):
            put(qualified, slot, 0, ineligible)
        for row in range(rows, longest):
            store(probs, row, first, ineligible)
        slot = 0
        # Divided a row early, so that the recursion never waits for it.
        upcoming = 1.0 / (1.0 + load(odds, rows - 1, first))
        for row in range(rows - 1, -1, -1):
            stay_share, upcoming = upcoming, 1.0 / (1.0 + load(odds, row - (row > 0), first))
            store(probs, row, first, zero_below(eligible + ineligible, NEGLIGIBLE) * scale)
            starting = eligible * (1.0 - stay_share)
            if min_length > 1:
                qualifying = summable(starting)
                put(qualified, slot, 0, qualifying)
                slot = slot + 1 if slot + 1 < min_length else 0
                starting = get(qualified, slot, 0)
                ineligible = ineligible + (qualifying - starting)

            edge = handed[row, 0] if first + WIDTH < regimes else 0.0
            if first:
                handed[row, 0] = lane(starting, 0)
            if len(changes) and row:
                changes[row - 1] += scale * lane_sum(zero_below(starting, NEGLIGIBLE))
            eligible = eligible * stay_share + shift_down(starting, edge)
            if row % _TIDY_EVERY == 0:
                eligible = zero_below(eligible, NEGLIGIBLE)


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"] | None,
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
) -> None:
    """Write scale * P(regime at a row) to `probs`; add scale * P(change after it) to `changes`.

    These are the gradients in `log_lik` and `log_w`. `probs` may be `odds` itself. Without
    `min_lengths` there is no minimum and no room for `changes`, as in `forward`.
    """
    for series in range(start, stop):
        kept = odds[series], ends[series : series + 1], lengths[series]
        wanted = scales[series], probs[series], changes[series]
        if min_lengths is None and changes.shape[1]:
            raise AssertionError  # Lets the compiler drop `changes`.
        min_length = np.intp(1) if min_lengths is None else min_lengths[series]
        _backward_one(*kept, min_length, *wanted)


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
    ends, nothing, one = filled(1, regimes, -np.inf), np.empty((1, 0))[0], np.intp(1)
    ends[0, -1] = 0.0
    forward_one(log_lik, nothing, None, rows, one, probs, ends[0])
    total = to_probabilities(ends[0])
    _backward_one(probs, ends, rows, one, 1.0, probs, nothing)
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
    one = np.intp(1)  # A literal 1 would compile the sweep afresh.
    forward_one(log_lik, np.empty((1, 0))[0], None, rows, one, odds, np.empty((1, regimes))[0])
    start = rows
    for regime in range(regimes - 1, 0, -1):
        start = segment_start(odds, start - 1, regime, one, rng.random())
        changepoints[regime - 1] = start
