"""Kernels of the recurring chain, whose regimes come in any order and recur. No PyTorch here.

The recursion is that of `ordered`, but an eligible segment goes on with probability stay[i] and
gives way to regime j with switch[i, j], whose diagonal is 0. Where too few rows are left for
another segment it goes on for certain, so the prior sums to 1 by itself.

Besides the `odds`, the forward sweep keeps `sources`: a segment of regime j that starts at row
t + 1 follows regime i with probability proportional to sources[t, i] * switch[i, j].

A chain without a minimum length has the quicker kernels of `markov`.
"""

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import (
    WIDTH,
    at_least,
    at_most,
    get,
    if_above,
    lane_sum,
    load,
    load_native,
    multiply_add,
    power_of_two,
    put,
    spread,
    store,
    top_two,
    zero_below,
)
from seamline.chain.products import BLOCK, add_outer_products, row_times
from seamline.chain.wide import (
    NEGLIGIBLE,
    NEVER,
    combine,
    filled,
    normalise,
    summable,
    to_probabilities,
    wide_exp,
    wide_log,
    window_sum,
    zeros_like,
)
from seamline.jit import kernel

# No start, stay or switch may be less likely than this, in nats, which is 58 bits.
LEAST_LOG_SWITCH = -40.0
# The backward sweeps' shares are this much too large, to keep within the range of float32.
SHARE_SCALE = 2.0**60


@kernel(forceinline=True)
def decisive_bits(itemsize: int) -> float:
    """A regime that leads another by this much leaves it nothing to add, to within rounding."""
    return 120.0 if itemsize > 4 else 84.0


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    first_probs: Float[np.ndarray, "1 regime"],
    states: Float[np.ndarray, "2 width"],
    switch: Float[np.ndarray, "regimes width"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
    narrow: bool | None,
) -> None:
    """Sweep series `start` to `stop`: `odds`, `sources`, P(last regime) and the log marginal.

    states[0] is P(staying), and states[1] is 0, or -inf in the padding.
    """
    regimes, width, itemsize = log_lik.shape[2], states.shape[1], log_lik.itemsize
    if narrow is not None and (width != WIDTH or switch.shape[1] != WIDTH):
        raise AssertionError  # Lets the compiler drop the loops over groups.
    decisive = decisive_bits(itemsize)
    for series in range(start, stop):
        rows, min_length = lengths[series], min_lengths[series]
        entries, series_odds, series_sources = log_lik[series], odds[series], sources[series]
        # For each of the last L rows: the eligible mass, and the mass that starts just after it.
        mantissas, exponents = filled(min_length, width, 1.0), filled(min_length, width, NEVER)
        inflows = zeros_like(switch, min_length, width)
        inflow_exponents = filled(min_length, width, NEVER)
        relative, sums = zeros_like(switch, min_length, width), filled(min_length + 1, width, 0.0)
        for slot in range(min_length):
            for first in range(0, width, WIDTH):
                put(inflows, slot, first, spread(1.0))
        for regime in range(regimes):
            inflows[-1, regime], inflow_exponents[-1, regime] = first_probs[0, regime], 0.0

        # What flows in was settled L rows before. So a block of L rows takes one short loop after
        # another, in which the processor can work on several rows at once.
        count = min_length
        for earliest in range(0, rows, min_length):
            count = rows - earliest if rows - earliest < min_length else min_length
            for first in range(0, width, WIDTH):
                mass = get(mantissas, min_length - 1, first), get(exponents, min_length - 1, first)
                for slot in range(count):
                    row = earliest + slot
                    stay_factor = wide_exp(load(entries, row, first), itemsize)
                    enter_factor = wide_exp(window_sum(entries, row, first, slot, sums), itemsize)
                    if row + min_length <= rows:
                        stay_factor = stay_factor[0] * get(states, 0, first), stay_factor[1]
                    inflow = get(inflows, slot, first), get(inflow_exponents, slot, first)
                    mass, row_odds = combine(stay_factor, mass, enter_factor, inflow)
                    mass = normalise(mass)
                    store(series_odds, row, first, row_odds)
                    put(mantissas, slot, first, mass[0])
                    put(exponents, slot, first, at_least(mass[1] + get(states, 1, first), NEVER))

            # Masses are scaled to the runner-up, since the leader cannot be its own source.
            for slot in range(count):
                best = second = spread(NEVER)
                for first in range(0, width, WIDTH):
                    exponent = get(exponents, slot, first)
                    second = at_least(second, at_most(best, exponent))
                    best = at_least(best, exponent)
                best, second = top_two(best, second)
                scale = at_least(second, best - decisive)
                for first in range(0, width, WIDTH):
                    exponent = get(exponents, slot, first)
                    lead = if_above(second - exponent, decisive, -1023.0, exponent - second)
                    scaled = get(mantissas, slot, first) * power_of_two(at_most(lead, decisive))
                    put(relative, slot, first, scaled)
                    store(series_sources, earliest + slot, first, scaled)
                    put(inflow_exponents, slot, first, if_above(exponent, second, second, scale))
            for slot in range(count):
                row_times(relative, slot, switch, inflows, slot)

        for regime in range(regimes):
            last = count - 1, regime
            ends[series, regime] = wide_log(mantissas[last], exponents[last])
        totals[series] = to_probabilities(ends[series])


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    switch: Float[np.ndarray, "regimes width"],
    transposed: Float[np.ndarray, "regimes width"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
    moves: Float[np.ndarray, "batch regime regime"],
    narrow: bool | None,
) -> None:
    """As `ordered.backward`. To `moves`, write scale * the expected number of each switch.

    Its diagonal gets the number of stays.
    """
    (_, longest, regimes), width, one = odds.shape, switch.shape[1], np.intp(1)
    if narrow is not None and (width != WIDTH or transposed.shape[1] != WIDTH):
        raise AssertionError  # Lets the compiler drop the loops over groups.
    # At each row of a block: the sources, and the probability that each regime starts over the
    # mass that flows into it. That of a switch is the one, times the other, times `switch`.
    block = np.intp(BLOCK)
    masses, shares = zeros_like(switch, block, width), zeros_like(switch, block, width)
    mixed = zeros_like(switch, block, width)
    starts = filled(one, block, 0.0)  # P(a segment starts just after the row).
    for series in range(start, stop):
        rows, min_length, scale = lengths[series], min_lengths[series], scales[series]
        series_odds, series_sources, series_probs = odds[series], sources[series], probs[series]
        arriving = filled(block, width, 0.0)
        eligible, ineligible = filled(one, width, 0.0), filled(one, width, 0.0)
        qualified = filled(min_length, width, 0.0)  # At each of the last L rows.
        stays, pairs = filled(one, width, 0.0), filled(regimes, width, 0.0)
        for first in range(0, width, WIDTH):
            put(eligible, 0, first, load(ends, series, first))
            for row in range(rows, longest):
                store(series_probs, row, first, spread(0.0))

        # A segment starts L rows before it qualifies, so up to L rows' switches are known ahead.
        latest, slot, held = rows - 1, 0, 0
        while latest >= 0:
            count, switched = min(min(min_length - slot, BLOCK - held), latest + 1), False
            for back in range(count):
                starting = spread(0.0)
                for first in range(0, width, WIDTH):
                    starting = starting + get(qualified, slot + back, first)
                starts[0, back] = lane_sum(starting)
                switched |= starts[0, back] != 0
                if changes.shape[1]:
                    changes[series, latest - back] += scale * starts[0, back]

            if switched:
                for back in range(count):
                    for first in range(0, width, WIDTH):
                        mass = load_native(series_sources, latest - back, first)
                        put(masses, held + back, first, mass)
                    row_times(masses, held + back, switch, mixed, back)
                for first in range(0, width, WIDTH):
                    for back in range(count):
                        starting = get(qualified, slot + back, first) * SHARE_SCALE
                        put(shares, held + back, first, starting / get(mixed, back, first))
                for back in range(count):
                    row_times(shares, held + back, transposed, mixed, back)
                for back in range(count):
                    total = spread(1e-300)
                    for first in range(0, width, WIDTH):
                        leaving = get(masses, held + back, first) * get(mixed, back, first)
                        put(arriving, back, first, leaving)
                        total = total + leaving
                    # Nearly 1 / SHARE_SCALE; but rounding in float32 must not add up.
                    starts[0, back] /= lane_sum(total)
                held += count
                if held == BLOCK:
                    add_outer_products(masses, shares, held, mixed, pairs)
                    held = 0

            for first in range(0, width, WIDTH):
                staying, waiting = get(eligible, 0, first), get(ineligible, 0, first)
                stayed = get(stays, 0, first)
                for back in range(count):
                    row = latest - back
                    now = multiply_add(get(arriving, back, first), starts[0, back], staying)
                    now = zero_below(now, NEGLIGIBLE)
                    waiting = waiting - get(qualified, slot + back, first)
                    staying = now * (1.0 / (1.0 + load(series_odds, row, first)))
                    qualifying = summable(now - staying)
                    store(series_probs, row, first, (now + waiting) * scale)
                    put(qualified, slot + back, first, qualifying)
                    waiting = waiting + qualifying
                    if row + min_length <= rows:
                        stayed = stayed + staying
                put(eligible, 0, first, staying)
                put(ineligible, 0, first, waiting)
                put(stays, 0, first, stayed)
            latest, slot = latest - count, slot + count if slot + count < min_length else 0

        add_outer_products(masses, shares, held, mixed, pairs)
        for source in range(regimes):
            for target in range(regimes):
                switches = pairs[source, target] / SHARE_SCALE * switch[source, target]
                moves[series, source, target] = scale * switches
            moves[series, source, source] = scale * stays[0, source]
