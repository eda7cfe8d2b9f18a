"""Kernels of the free chain, whose regimes come in any order and recur. No PyTorch here.

The recursion is that of `_ordered`, but a ripe segment stays with probability switch[i, i] and
gives way to regime j with switch[i, j]. Where too few rows are left for another segment it stays
for certain, so the prior sums to 1 by itself.

Besides the `odds`, the forward sweep keeps `sources`: a segment of regime j that starts at row
t + 1 follows regime i with probability proportional to sources[t, i] * switch[i, j].
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline._compile import kernel
from seamline.chain._ordered import NEGLIGIBLE, to_probabilities

# No switch may be less likely than this, in nats. A regime that leads by _DECISIVE is then the
# source of every other to within rounding, and its lead can be capped to fit in float32.
LEAST_LOG_SWITCH = -40.0
_DECISIVE = 80.0


@kernel(forceinline=True)
def inflow(
    sources: Float[np.ndarray, "time regime"],
    row: int,
    switch: Float[np.ndarray, "regime regime"],
    target: int,
) -> float:
    """The sum of sources[row, i] * switch[i, target] over the other regimes."""
    total = 0.0
    for source in range(len(switch)):
        if source != target:
            total += sources[row, source] * switch[source, target]
    return total


@kernel
def forward(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    log_first: Float[np.ndarray, " regime"],
    switch: Float[np.ndarray, "regime regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    ends: Float[np.ndarray, "batch regime"],
    totals: Float[np.ndarray, " batch"],
) -> None:
    """Sweep series `start` to `stop`: `odds`, `sources`, P(last regime) and the log marginal."""
    regimes = len(switch)
    scratch = np.empty((3, regimes))
    head, log_stay, relative = scratch[0], scratch[1], scratch[2:]
    for series in range(start, stop):
        rows, min_length, mass = lengths[series], min_lengths[series], ends[series]
        # For each of the last L rows: the log mass that starts each regime just after it, and the
        # sum of log_lik from it to the end of its block of L rows.
        entering = np.empty((min_length, regimes))
        tail = np.empty((min_length + 1, regimes))
        for regime in range(regimes):
            mass[regime], head[regime] = -np.inf, 0.0
            log_stay[regime] = math.log(switch[regime, regime])
            for slot in range(min_length):
                entering[slot, regime], tail[slot + 1, regime] = -np.inf, 0.0
            entering[min_length - 1, regime] = log_first[regime]

        slot = 0
        for row in range(rows):
            leader, best, second = 0, -np.inf, -np.inf
            for regime in range(regimes):
                cell = log_lik[series, row, regime]
                head[regime] += cell
                stay = mass[regime] + cell + (log_stay[regime] if row + min_length <= rows else 0.0)
                enter = entering[slot, regime] + head[regime] + tail[slot + 1, regime]
                ratio = 0.0 if enter == -np.inf else math.exp(enter - stay)
                odds[series, row, regime] = ratio
                value = enter if ratio > 1e17 else stay + math.log(1.0 + ratio)
                mass[regime] = value
                if value > best:
                    leader, best, second = regime, value, best
                elif value > second:
                    second = value

            # Masses are scaled to the runner-up, since the leader cannot be its own source.
            lead = best - second if best - second < _DECISIVE else _DECISIVE
            for regime in range(regimes):
                gap = lead if regime == leader else mass[regime] - second
                relative[0, regime] = 0.0 if mass[regime] == -np.inf else math.exp(gap)
                sources[series, row, regime] = relative[0, regime]
            for regime in range(regimes):
                scale = second if regime == leader else best - lead
                entering[slot, regime] = scale + math.log(inflow(relative, 0, switch, regime))

            slot += 1
            if slot == min_length:
                slot = 0
                for regime in range(regimes):
                    head[regime] = 0.0
                    for place in range(min_length - 1, 0, -1):
                        cell = log_lik[series, row - min_length + 1 + place, regime]
                        tail[place, regime] = tail[place + 1, regime] + cell
        totals[series] = to_probabilities(mass)


@kernel
def backward(
    start: int,
    stop: int,
    odds: Float[np.ndarray, "batch time regime"],
    sources: Float[np.ndarray, "batch time regime"],
    switch: Float[np.ndarray, "regime regime"],
    ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
    scales: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time regime"],
    changes: Float[np.ndarray, "batch time_or_0"],
    moves: Float[np.ndarray, "batch regime regime"],
) -> None:
    """As `_ordered.backward`; also add scale * the expected count of each switch to `moves`."""
    _, steps, regimes = odds.shape
    scratch = np.empty((2, regimes))
    ripe, unripe = scratch[0], scratch[1]
    for series in range(start, stop):
        rows, min_length, scale = lengths[series], min_lengths[series], scales[series]
        series_sources = sources[series]
        ripened = np.empty((min_length, regimes))  # At each of the last L rows.
        for regime in range(regimes):
            ripe[regime], unripe[regime] = ends[series, regime], 0.0
            for slot in range(min_length):
                ripened[slot, regime] = 0.0
            for row in range(rows, steps):
                probs[series, row, regime] = 0.0

        slot = 0
        for row in range(rows - 1, -1, -1):
            oldest = slot + 1 if slot + 1 < min_length else 0
            for regime in range(regimes):
                probs[series, row, regime] = scale * (ripe[regime] + unripe[regime])
                staying = ripe[regime] / (1.0 + odds[series, row, regime])
                # Rounded to multiples of 2 ** -50, so that the running sum is exact.
                ripened[slot, regime] = (ripe[regime] - staying + 4.0) - 4.0
                unripe[regime] += ripened[slot, regime] - ripened[oldest, regime]
                ripe[regime] = 0.0 if staying < NEGLIGIBLE else staying
                if row + min_length <= rows:
                    moves[series, regime, regime] += scale * staying
            slot = oldest
            for target in range(regimes if row else 0):
                starting = ripened[oldest, target]
                if starting == 0:
                    continue
                if changes.shape[1]:
                    changes[series, row - 1] += scale * starting
                share = starting / inflow(series_sources, row - 1, switch, target)
                for source in range(regimes):
                    if source != target:
                        flow = share * series_sources[row - 1, source] * switch[source, target]
                        ripe[source] += flow
                        moves[series, source, target] += scale * flow
