"""Kernels of the recurring chain without a minimum length, which is a hidden Markov model.

Since no switch is less likely than `LEAST_LOG_SWITCH`, every state gets a share of the leader's
mass at each row. None can fall far behind, so one scale for the whole row is exact, and the wide
masses of `recurring` are not needed. The `odds` and `sources` mean the same as there. All is
worked out in the precision of `log_lik`.

Most states of a chain of phases can only step to the next state, and have every other switch at
the floor. These *links* take a few operations each. Only the others, the *hubs*, take a row of the
matrix, so a row of the series costs states * hubs, and not the square of the states.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import (
    WIDTH,
    at_least,
    exponent_of,
    get,
    get_native,
    lane,
    lane_max,
    lane_sum,
    load,
    load_native,
    multiply_add,
    power_of_two,
    put,
    shift_down,
    shift_up,
    spread,
    spread_like,
    store,
    zero_below,
)
from seamline.chain.products import BLOCK, add_outer_products, row_times
from seamline.chain.recurring import LEAST_LOG_SWITCH, SHARE_SCALE, decisive_bits
from seamline.chain.wide import NEGLIGIBLE, filled, wide_exp, zeros_like
from seamline.jit import kernel

#: The rows of `states`, which says of each state: P(staying); 0, or -inf if it is padding; 1 if it
#: is a link; and then how far its step to the next lies above the floor.
STAY, PADDING, IS_LINK, STEP = range(4)

_FLOOR = math.exp(LEAST_LOG_SWITCH)
# Powers of two that keep all that matters within the range of float32: a row's masses usually sum
# to the first, and never to less than the second. Its largest likelihood is the third.
_USUAL_TOTAL, _LEAST_TOTAL, _LIK_BITS = 40.0, 32.0, 64.0
# Added where a term might be 0 or subnormal. It keeps the odds finite.
_LEAST_TERM = 2.0**-78


def structure(
    switch: Float[np.ndarray, "regime regime"],
) -> tuple[Int[np.ndarray, " hub"], Float[np.ndarray, "2 regime"]]:
    """The hubs, and the rows `IS_LINK` and `STEP` of `states`."""
    at_floor = abs(switch - _FLOOR) <= 1e-12 * _FLOOR
    links = np.zeros((2, len(switch)))
    if at_floor.any():
        steps = np.append(switch.diagonal(1), _FLOOR)
        beside = np.eye(len(switch), dtype=bool) | np.eye(len(switch), k=1, dtype=bool)
        links[0] = (at_floor | beside).all(1) & (steps >= _FLOOR) & at_floor.any(1)
        links[1] = (steps - _FLOOR) * links[0]
    return np.flatnonzero(links[0] == 0), links


@kernel
def _likelihoods(
    log_lik: Float[np.ndarray, "time regime"],
    start: int,
    count: int,
    states: Float[np.ndarray, "4 width"],
    tops: Float[np.ndarray, "1 block"],
    liks: Float[np.ndarray, "block width"],
) -> float:
    """Those of `count` rows, each over the row's largest. Returns the log of what that took out."""
    width, itemsize, nats = states.shape[1], log_lik.itemsize, 0.0
    # A state this far behind stays out of sight, even if it was the leader.
    hopeless = LEAST_LOG_SWITCH - (decisive_bits(itemsize) + 14) * math.log(2.0)
    for slot in range(count):
        top = spread_like(states, -np.inf)
        for first in range(0, width, WIDTH):
            entries = load_native(log_lik, start + slot, first) + get_native(states, PADDING, first)
            put(liks, slot, first, entries)
            top = at_least(entries, top)
        nats += lane_max(top)
        tops[0, slot] = lane_max(top) if lane_max(top) != -np.inf else 0.0
    for first in range(0, width, WIDTH):
        for slot in range(count):
            behind = at_least(get_native(liks, slot, first) - tops[0, slot], hopeless)
            mantissa, exponent = wide_exp(behind, itemsize)
            put(liks, slot, first, mantissa * power_of_two(exponent + _LIK_BITS))
    return nats


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    first_probs: Float[np.ndarray, "1 regime"],
    states: Float[np.ndarray, "4 width"],
    hubs: Int[np.ndarray, " hub"],
    from_hubs: Float[np.ndarray, "hubs width"],
    lengths: Int[np.ndarray, " batch"],
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
    narrow: bool | None,
) -> None:
    """Sweep series `start` to `stop`: `odds`, `sources`, P(last regime) and the log marginal."""
    regimes, width, one, block = log_lik.shape[2], states.shape[1], np.intp(1), np.intp(BLOCK)
    if narrow is not None and (width != WIDTH or from_hubs.shape[1] != WIDTH):
        raise AssertionError  # Lets the compiler drop the loops over groups.
    has_links = narrow is None and len(hubs) < regimes
    least = _LEAST_TOTAL - decisive_bits(log_lik.itemsize)
    liks, tops = zeros_like(states, block, width), zeros_like(states, one, block)
    of_hubs, inflows = zeros_like(states, one, width), zeros_like(states, one, width)
    unscaled, zero = zeros_like(states, one, width), spread_like(states, 0.0)
    for series in range(start, stop):
        entries, series_odds, series_sources = log_lik[series], odds[series], sources[series]
        masses = zeros_like(states, one, width)
        for first in range(0, width, WIDTH):
            put(inflows, 0, first, load(first_probs, 0, first) * 2.0**_USUAL_TOTAL)
        # What the rows have been divided by: in nats for the likelihood, and in bits for the rest.
        nats, bits, of_links, shift = 0.0, -_USUAL_TOTAL, zero, zero - _LIK_BITS
        for row in range(lengths[series]):
            slot = row & (BLOCK - 1)
            if slot == 0:
                count = min(BLOCK, lengths[series] - row)
                nats += _likelihoods(entries, row, count, states, tops, liks)

            # The scale is a guess from the row before, so that the next need not wait for the sum.
            scale, limit = power_of_two(shift), power_of_two(least - shift)
            total, before = zero, lane(zero, 0)
            for first in range(0, width, WIDTH):
                mass, inflow = get_native(masses, 0, first), get_native(inflows, 0, first)
                if has_links:
                    stepping = mass * get_native(states, STEP, first)
                    others = of_links - mass * get_native(states, IS_LINK, first)
                    inflow = inflow + multiply_add(_FLOOR, others, shift_up(stepping, before))
                    before = lane(stepping, WIDTH - 1)
                staying = multiply_add(mass, get_native(states, STAY, first), _LEAST_TERM)
                store(series_odds, row, first, (inflow + _LEAST_TERM) / staying)
                mass = (staying + inflow) * get_native(liks, slot, first)
                put(unscaled, 0, first, mass)
                total, mass = total + mass, zero_below(mass, limit) * scale
                put(masses, 0, first, mass)
                store(series_sources, row, first, mass)
            size = exponent_of(zero + lane_sum(total))
            if lane(size + shift, 0) < _LEAST_TOTAL:
                shift = _USUAL_TOTAL - size
                scale, limit = power_of_two(shift), power_of_two(least - shift)
                for first in range(0, width, WIDTH):
                    mass = zero_below(get_native(unscaled, 0, first), limit) * scale
                    put(masses, 0, first, mass)
                    store(series_sources, row, first, mass)
            bits -= lane(shift, 0) + _LIK_BITS
            shift = (_USUAL_TOTAL - _LIK_BITS - shift) - size

            if has_links:
                linked = zero
                for first in range(0, width, WIDTH):
                    is_link = get_native(states, IS_LINK, first)
                    linked = multiply_add(get_native(masses, 0, first), is_link, linked)
                of_links = zero + lane_sum(linked)
                for at in range(len(hubs)):
                    of_hubs[0, at] = masses[0, hubs[at]]
                row_times(of_hubs, 0, from_hubs, inflows, 0)
            else:
                row_times(masses, 0, from_hubs, inflows, 0)

        whole = 0.0
        for regime in range(regimes):
            whole += masses[0, regime]
        for regime in range(regimes):
            ends[series, regime] = masses[0, regime] / whole if nats != -np.inf else 0.0
        totals[series] = nats + bits * math.log(2.0) + math.log(whole)


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    states: Float[np.ndarray, "4 width"],
    hubs: Int[np.ndarray, " hub"],
    to_hubs: Float[np.ndarray, "regimes hubs"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
    moves: Float[np.ndarray, "batch regime regime"],
    narrow: bool | None,
) -> None:
    """As `recurring.backward`. `to_hubs` holds the hubs' rows of the switch matrix, transposed.

    A link's switches at the floor are not counted, since no parameter can move them.
    """
    (_, longest, regimes), width, one = odds.shape, states.shape[1], np.intp(1)
    if narrow is not None and (width != WIDTH or to_hubs.shape[1] != WIDTH):
        raise AssertionError  # Lets the compiler drop the loops over groups.
    has_links, block = narrow is None and len(hubs) < regimes, np.intp(BLOCK)
    # At each row of a block: the hubs' masses, and each state's probability over its mass before
    # the row was seen. The probability of a move is the one, times the other, times the switch.
    of_hubs = zeros_like(states, block, to_hubs.shape[1])
    shares, onward = zeros_like(states, block, width), zeros_like(states, one, width)
    zero = spread_like(states, 0.0)
    for series in range(start, stop):
        rows, scale = lengths[series], scales[series]
        series_odds, series_sources, series_probs = odds[series], sources[series], probs[series]
        later = zeros_like(states, one, width)  # P(state) at the row, times SHARE_SCALE.
        pairs = filled(len(hubs), width, 0.0)
        stays, steps = filled(one, width, 0.0), filled(one, width, 0.0)  # The same, for links.
        for first in range(0, width, WIDTH):
            put(later, 0, first, load(ends, series, first) * SHARE_SCALE)
            for row in range(rows, longest):
                store(series_probs, row, first, zero)

        slot = 0
        for row in range(rows - 1, 0, -1):
            change = all_shares = zero
            for first in range(0, width, WIDTH):
                mass = load_native(series_sources, row - 1, first)
                staying = mass * get_native(states, STAY, first)
                inflow = (staying + _LEAST_TERM) * load_native(series_odds, row, first)
                now = zero_below(get_native(later, 0, first), NEGLIGIBLE * SHARE_SCALE)
                share = now * (1.0 / (staying + _LEAST_TERM + inflow))
                store(series_probs, row, first, now * (1 / SHARE_SCALE) * scale)
                put(shares, slot, first, share)
                put(later, 0, first, multiply_add(share, staying, _LEAST_TERM))
                change = multiply_add(share, inflow, change + _LEAST_TERM)
                if has_links:
                    all_shares = all_shares + share
                else:
                    put(of_hubs, slot, first, mass)
            if changes.shape[1] and lane_sum(change) > NEGLIGIBLE * SHARE_SCALE:
                changes[series, row - 1] += scale / SHARE_SCALE * lane_sum(change)

            row_times(shares, slot, to_hubs, onward, 0)
            if has_links:
                summed = lane_sum(all_shares)
                for first in range(0, width, WIDTH):
                    mass = load_native(series_sources, row - 1, first)
                    mass = mass * get_native(states, IS_LINK, first)
                    share = get_native(shares, slot, first)
                    edge = shares[slot, first + WIDTH] if first + WIDTH < width else lane(zero, 0)
                    following = shift_down(share, edge)
                    put(stays, 0, first, multiply_add(mass, share, get(stays, 0, first)))
                    put(steps, 0, first, multiply_add(mass, following, get(steps, 0, first)))
                    onwards = _FLOOR * (summed - share)
                    onwards = multiply_add(following, get_native(states, STEP, first), onwards)
                    put(later, 0, first, multiply_add(mass, onwards, get_native(later, 0, first)))
                for at in range(len(hubs)):
                    of_hubs[slot, at] = series_sources[row - 1, hubs[at]]
                    later[0, hubs[at]] += np.float64(of_hubs[slot, at]) * onward[0, at]
            else:
                for first in range(0, width, WIDTH):
                    mass, onwards = get_native(of_hubs, slot, first), get_native(onward, 0, first)
                    put(later, 0, first, multiply_add(mass, onwards, get_native(later, 0, first)))

            slot += 1
            if slot == BLOCK or row == 1:
                add_outer_products(of_hubs, shares, slot, onward, pairs)
                # Rounding in float32 must not add up over a long series.
                slot, all_states = 0, spread(0.0)
                for first in range(0, width, WIDTH):
                    all_states = all_states + get(later, 0, first)
                mend = SHARE_SCALE / lane_sum(all_states) if lane_sum(all_states) > 1 else 1.0
                for first in range(0, width, WIDTH):
                    put(later, 0, first, get(later, 0, first) * mend)

        for first in range(0, width, WIDTH):
            now = zero_below(get(later, 0, first) * (1 / SHARE_SCALE), NEGLIGIBLE)
            store(series_probs, 0, first, now * scale)
        unit = scale / SHARE_SCALE
        for at in range(len(hubs)):
            stays[0, hubs[at]] = pairs[at, hubs[at]]
            for state in range(regimes):
                moves[series, hubs[at], state] = unit * pairs[at, state] * to_hubs[state, at]
        for state in range(regimes):
            moves[series, state, state] = unit * stays[0, state] * states[STAY, state]
            if state and states[IS_LINK, state - 1]:
                step = states[STEP, state - 1] + _FLOOR
                moves[series, state - 1, state] = unit * steps[0, state - 1] * step
