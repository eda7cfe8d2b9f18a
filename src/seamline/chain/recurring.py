"""Kernels of the recurring chain, whose regimes come in any order and recur. No PyTorch here.

The recursion is that of `ordered`, but a ripe segment goes on with probability stay[i] and
gives way to regime j with switch[i, j], whose diagonal is 0. Where too few rows are left for
another segment it goes on for certain, so the prior sums to 1 by itself.

Besides the `odds`, the forward sweep keeps `sources`: a segment of regime j that starts at row
t + 1 follows regime i with probability proportional to sources[t, i] * switch[i, j].

Most states of a chain of phases can only step to the next state, and have every other switch at
the floor `LEAST_LOG_SWITCH`. They take a few operations each. Only the others, the `hubs`, take a
row of the matrix, so a row of the series costs states * hubs, and not the square of the states.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import (
    WIDTH,
    Lanes,
    at_least,
    lane_sum,
    load,
    multiply_add,
    power_of_two,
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
    wide_exp,
    wide_log,
    window_sum,
)
from seamline.jit import kernel

# No start, stay or switch may be less likely than this, in nats. A regime that leads by _DECISIVE
# bits is then the source of every other to within rounding, and its lead can be capped for float32.
LEAST_LOG_SWITCH = -40.0
_DECISIVE = 120.0
_FLOOR = math.exp(LEAST_LOG_SWITCH)


def structure(
    switch: Float[np.ndarray, "regime regime"],
) -> tuple[Int[np.ndarray, " hub"], Float[np.ndarray, "hub regime"], Float[np.ndarray, "2 regime"]]:
    """The hubs, their rows of `switch`, and the `links` of the other states.

    links[0] is 1 for those, and links[1] is how far their step to the next lies above the floor.
    """
    at_floor = np.isclose(switch, _FLOOR, rtol=1e-12, atol=0)
    steps = np.append(switch.diagonal(1), _FLOOR)
    beside = np.eye(len(switch), dtype=bool) | np.eye(len(switch), k=1, dtype=bool)
    is_link = (at_floor | beside).all(1) & (steps >= _FLOOR) & at_floor.any(1)
    hubs = np.flatnonzero(~is_link)
    return hubs, switch[hubs], np.stack([is_link, (steps - _FLOOR) * is_link])


@kernel(forceinline=True)
def _mix(
    weights: Float[np.ndarray, "time regime"],
    row: int,
    matrix: Float[np.ndarray, "regime regime"],
    first: int,
) -> Lanes:
    """weights[row] @ matrix, for the group of columns that starts at `first`."""
    # In one running sum, each addition would wait for the one before.
    a = b = c = d = spread(0.0)
    whole = len(matrix) & ~3
    for at in range(0, whole, 4):
        a = multiply_add(weights[row, at], load(matrix, at, first), a)
        b = multiply_add(weights[row, at + 1], load(matrix, at + 1, first), b)
        c = multiply_add(weights[row, at + 2], load(matrix, at + 2, first), c)
        d = multiply_add(weights[row, at + 3], load(matrix, at + 3, first), d)
    for at in range(whole, len(matrix)):
        a = multiply_add(weights[row, at], load(matrix, at, first), a)
    return (a + b) + (c + d)


@kernel(forceinline=True)
def _split(
    weights: Float[np.ndarray, "time regime"],
    row: int,
    leader: int,
    hubs: Int[np.ndarray, " hub"],
    links: Float[np.ndarray, "2 regime"],
    of_hubs: Float[np.ndarray, "1 hub"],
    of_links: Float[np.ndarray, "1 regime"],
) -> tuple[float, float]:
    """Sort weights[row] by kind. Returns the sum of the links', and the leader's if it is one.

    That one is kept apart, since it could not be taken out of the sum again without cancelling.
    """
    for at in range(len(hubs)):
        of_hubs[0, at] = weights[row, hubs[at]]
    if len(hubs) == links.shape[1]:
        return 0.0, 0.0
    for first in range(0, links.shape[1], WIDTH):
        store(of_links, 0, first, load(weights, row, first) * load(links, 0, first))
    lead, total = of_links[0, leader], spread(0.0)
    of_links[0, leader] = 0.0
    for first in range(0, links.shape[1], WIDTH):
        total = total + load(of_links, 0, first)
    return lane_sum(total), lead


@kernel(forceinline=True)
def _from_links(
    of_links: Float[np.ndarray, "1 regime"],
    total: float,
    links: Float[np.ndarray, "2 regime"],
    first: int,
) -> Lanes:
    """What the links send to the group of states that starts at `first`."""
    own = load(of_links, 0, first)
    before = of_links[0, first - 1] * links[1, first - 1] if first else 0.0
    return multiply_add(_FLOOR, total - own, shift_up(own * load(links, 1, first), before))


@kernel(forceinline=True)
def _top_two(values: Float[np.ndarray, "time regime"], row: int) -> tuple[int, float, float]:
    """Where the row's largest value is, that value, and the second largest."""
    leader, best, second = 0, -np.inf, -np.inf
    for index in range(values.shape[1]):
        value = values[row, index]
        if value > best:
            leader, best, second = index, value, best
        elif value > second:
            second = value
    return leader, best, second


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    first_probs: Float[np.ndarray, " regime"],
    stay: Float[np.ndarray, "1 regime"],
    switch: Float[np.ndarray, "regime regime"],
    hubs: Int[np.ndarray, " hub"],
    from_hubs: Float[np.ndarray, "hub regime"],
    links: Float[np.ndarray, "2 regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
) -> None:
    """Sweep series `start` to `stop`: `odds`, `sources`, P(last regime) and the log marginal."""
    regimes, itemsize, one = len(switch), log_lik.itemsize, np.intp(1)
    relative, has_links = filled(one, regimes, 0.0), len(hubs) < regimes
    of_hubs, of_links = filled(one, len(hubs), 0.0), filled(one, regimes, 0.0)
    for series in range(start, stop):
        rows, min_length = lengths[series], min_lengths[series]
        entries, series_odds, series_sources = log_lik[series], odds[series], sources[series]
        mantissas, exponents = filled(one, regimes, 1.0), filled(one, regimes, NEVER)
        sums = filled(min_length + 1, regimes, 0.0)
        # For each of the last L rows, the mass that starts each regime just after it.
        inflow_mantissas = filled(min_length, regimes, 1.0)
        inflow_exponents = filled(min_length, regimes, NEVER)
        for regime in range(regimes):
            inflow_mantissas[-1, regime], inflow_exponents[-1, regime] = first_probs[regime], 0.0

        slot = 0
        for row in range(rows):
            for first in range(0, regimes, WIDTH):
                stay_factor = enter_factor = wide_exp(load(entries, row, first), itemsize)
                if min_length > 1:
                    enter_factor = wide_exp(window_sum(entries, row, first, slot, sums), itemsize)
                if row + min_length <= rows:
                    stay_factor = stay_factor[0] * load(stay, 0, first), stay_factor[1]
                mass = load(mantissas, 0, first), load(exponents, 0, first)
                inflow = load(inflow_mantissas, slot, first), load(inflow_exponents, slot, first)
                mass, row_odds = combine(stay_factor, mass, enter_factor, inflow)
                mantissa, exponent = normalise(mass)
                store(series_odds, row, first, row_odds)
                store(mantissas, 0, first, mantissa)
                store(exponents, 0, first, exponent)

            # Masses are scaled to the runner-up, since the leader cannot be its own source.
            leader, best, second = _top_two(exponents, 0)
            for first in range(0, regimes, WIDTH):
                behind = at_least(second - load(exponents, 0, first), -_DECISIVE)
                scaled = load(mantissas, 0, first) * power_of_two(at_least(0.0 - behind, -1023.0))
                store(relative, 0, first, scaled)
                store(series_sources, row, first, scaled)
            total, lead = _split(relative, 0, leader, hubs, links, of_hubs, of_links)
            for first in range(0, regimes, WIDTH):
                mixed = _mix(of_hubs, 0, from_hubs, first)
                if has_links:
                    mixed = mixed + _from_links(of_links, total, links, first)
                    mixed = multiply_add(lead, load(switch, leader, first), mixed)
                store(inflow_mantissas, slot, first, mixed)
                store(inflow_exponents, slot, first, at_least(second, best - _DECISIVE))
            inflow_exponents[slot, leader] = second
            slot = slot + 1 if slot + 1 < min_length else 0

        for regime in range(regimes):
            ends[series, regime] = wide_log(mantissas[0, regime], exponents[0, regime])
        totals[series] = to_probabilities(ends[series])


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    switch: Float[np.ndarray, "regime regime"],
    hubs: Int[np.ndarray, " hub"],
    from_hubs: Float[np.ndarray, "hub regime"],
    links: Float[np.ndarray, "2 regime"],
    transposed: Float[np.ndarray, "regime hub"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
    moves: Float[np.ndarray, "batch regime regime"],
) -> None:
    """As `ordered.backward`. To `moves`, add scale * the expected number of each switch.

    `transposed` is from_hubs.T. The diagonal of `moves` gets the number of stays. A link's
    switches at the floor are not counted, since no parameter can move them.
    """
    (_, longest, regimes), one = odds.shape, np.intp(1)
    ripe, shares = filled(one, regimes, 0.0), filled(one, regimes + 1, 0.0)
    of_hubs, of_links = filled(one, len(hubs), 0.0), filled(one, regimes, 0.0)
    outflows, has_links = filled(one, len(hubs), 0.0), len(hubs) < regimes
    for series in range(start, stop):
        rows, min_length, scale = lengths[series], min_lengths[series], scales[series]
        series_odds, series_sources, series_probs = odds[series], sources[series], probs[series]
        unripe, stays = filled(one, regimes, 0.0), filled(one, regimes, 0.0)
        ripened = filled(min_length, regimes, 0.0)  # At each of the last L rows.
        # The number of each switch over its probability: from hubs, and from links to the next.
        pairs, steps = filled(len(hubs), regimes, 0.0), filled(one, regimes, 0.0)
        for first in range(0, regimes, WIDTH):
            store(ripe, 0, first, load(ends, series, first))
            for row in range(rows, longest):
                store(series_probs, row, first, spread(0.0))

        slot = 0
        for row in range(rows - 1, -1, -1):
            oldest, change = slot + 1 if slot + 1 < min_length else 0, 0.0
            for first in range(0, regimes, WIDTH):
                now, waiting = zero_below(load(ripe, 0, first), NEGLIGIBLE), load(unripe, 0, first)
                staying = now * (1.0 / (1.0 + load(series_odds, row, first)))
                ripening = summable(now - staying)
                store(series_probs, row, first, (now + waiting) * scale)
                store(ripened, slot, first, ripening)
                starting = load(ripened, oldest, first)
                store(unripe, 0, first, waiting + (ripening - starting))
                store(ripe, 0, first, staying)
                if row + min_length <= rows:
                    store(stays, 0, first, load(stays, 0, first) + staying)
                change += lane_sum(starting)
            slot = oldest
            if row == 0 or change == 0:
                continue

            if changes.shape[1]:
                changes[series, row - 1] += scale * change
            leader = _top_two(series_sources, row - 1)[0] if has_links else 0
            total, lead = _split(series_sources, row - 1, leader, hubs, links, of_hubs, of_links)
            all_shares = of_leader = spread(0.0)
            for first in range(0, regimes, WIDTH):
                inflow, leaving = _mix(of_hubs, 0, from_hubs, first), load(switch, leader, first)
                if has_links:
                    inflow = inflow + _from_links(of_links, total, links, first)
                    inflow = multiply_add(lead, leaving, inflow)
                share = load(ripened, oldest, first) / at_least(inflow, 1e-300)
                store(shares, 0, first, share)
                all_shares, of_leader = all_shares + share, multiply_add(share, leaving, of_leader)
                for at in range(len(hubs)):
                    so_far = load(pairs, at, first)
                    store(pairs, at, first, multiply_add(of_hubs[0, at], share, so_far))
            for first in range(0, len(hubs), WIDTH):
                outflow = load(of_hubs, 0, first) * _mix(shares, 0, transposed, first)
                store(outflows, 0, first, outflow)
            for at in range(len(hubs)):
                ripe[0, hubs[at]] += outflows[0, at]
            if not has_links:
                continue

            summed = lane_sum(all_shares)
            for first in range(0, regimes, WIDTH):
                own = load(of_links, 0, first)
                stepping = own * load(shares, 0, first + 1)
                outflow = own * (_FLOOR * at_least(summed - load(shares, 0, first), 0.0))
                outflow = multiply_add(stepping, load(links, 1, first), outflow)
                store(ripe, 0, first, load(ripe, 0, first) + outflow)
                store(steps, 0, first, load(steps, 0, first) + stepping)
            ripe[0, leader] += lead * lane_sum(of_leader)
            steps[0, leader] += lead * shares[0, leader + 1]

        for state in range(regimes):
            moves[series, state, state] += scale * stays[0, state]
            if state:
                count = steps[0, state - 1] * switch[state - 1, state]
                moves[series, state - 1, state] += scale * count
            for at in range(len(hubs)):
                moves[series, hubs[at], state] += scale * pairs[at, state] * from_hubs[at, state]
