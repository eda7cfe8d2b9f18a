"""Kernels that read whole paths from what a forward sweep kept, for either chain.

An ordered chain passes an empty `switch`: each regime's source is then the one before it.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.ordered import segment_start
from seamline.jit import kernel

_STAYED = -1


@kernel(forceinline=True)
def _inflow(
    sources: Float[np.ndarray, "time regime"],
    row: int,
    switch: Float[np.ndarray, "regime regime"],
    target: int,
) -> float:
    total = 0.0
    for source in range(len(switch)):
        total += sources[row, source] * switch[source, target]
    return total


@kernel
def best_path(
    odds: Float[np.ndarray, "time regime"],
    sources: Float[np.ndarray, "time regime"],
    switch: Float[np.ndarray, "regime regime"],
    ends: Float[np.ndarray, " regime"],
    min_length: int,
    came_from: Int[np.ndarray, "time regime"],
    path: Int[np.ndarray, " time"],
) -> float:
    """Write the most probable path, and return its log posterior. `came_from` is scratch space."""
    rows, regimes = odds.shape
    # best[t % L, i]: the log probability of the best way back from an eligible segment of i at t.
    best = np.empty((min_length, regimes))
    scratch = np.empty((2, regimes))
    latest, leaving = scratch[0], scratch[1]
    for regime in range(regimes):
        latest[regime] = 0.0 if len(switch) or regime == 0 else -np.inf
        for slot in range(min_length):
            best[slot, regime] = latest[regime] if slot == min_length - 1 else -np.inf

    for row in range(min_length, rows):
        slot, before = row % min_length, row - min_length
        for regime in range(regimes):
            leaving[regime] = best[slot, regime]
            if len(switch):
                leaving[regime] += math.log(np.float64(sources[before, regime]))
        for regime in range(regimes):
            ratio = np.float64(odds[row, regime])
            value, choice = latest[regime] - math.log(1.0 + ratio), _STAYED
            source, enter = regime - 1, leaving[regime - 1] if regime else -np.inf
            if len(switch) and ratio > 0:
                enter = -np.inf
                for other in range(regimes):
                    # A log probability is at most 0, so most candidates need no logarithm.
                    if leaving[other] > enter:
                        candidate = leaving[other] + math.log(switch[other, regime])
                        if candidate > enter:
                            source, enter = other, candidate
                enter -= math.log(_inflow(sources, before, switch, regime))
            if ratio > 0:
                enter -= math.log(1.0 + 1.0 / ratio)
                if enter > value:
                    value, choice = enter, source
            latest[regime] = best[slot, regime] = value
            came_from[row, regime] = choice

    regime, top = 0, -np.inf
    for last in range(regimes):
        if latest[last] + math.log(ends[last]) > top:
            regime, top = last, latest[last] + math.log(ends[last])
    ineligible, following = 0, regime
    for row in range(rows - 1, -1, -1):
        if ineligible == 0:
            regime = following
            if row >= min_length and came_from[row, regime] != _STAYED:
                ineligible, following = min_length, came_from[row, regime]
        path[row] = regime
        ineligible -= ineligible > 0
    return top


@kernel
def draw_path(
    odds: Float[np.ndarray, "time regime"],
    sources: Float[np.ndarray, "time regime"],
    switch: Float[np.ndarray, "regime regime"],
    regime: int,
    min_length: int,
    rng: np.random.Generator,
    path: Int[np.ndarray, " time"],
) -> None:
    """Write an exact draw from the paths that end in `regime`."""
    stop = len(odds)
    while True:
        start = segment_start(odds, stop - 1, regime, min_length, rng.random())
        for row in range(start, stop):
            path[row] = regime
        if start == 0:
            return
        stop, target = start, regime
        if len(switch) == 0:
            regime -= 1
            continue
        left = rng.random() * _inflow(sources, start - 1, switch, target)
        for source in range(len(switch)):
            weight = sources[start - 1, source] * switch[source, target]
            if weight > 0 and left >= 0:
                regime, left = source, left - weight
