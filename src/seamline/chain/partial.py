"""The ordered chain on a run that may start and end in any regime. No PyTorch here.

A path's prior depends on its number of changes, so the chain would have to remember where it
began: a sweep for each first regime. But a prior whose logarithm is a straight line in that number
needs no memory. One sweep under this *stand-in* gives the `odds`, which are right for any pair of
first and last regime. Each first regime then takes two passes of plain products to put the true
prior in its place, and one that the stand-in rules out takes none.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import (
    WIDTH,
    at_least,
    at_most,
    get,
    load,
    multiply_add,
    put,
    shift_down,
    shift_up,
    spread,
    store,
    zero_below,
)
from seamline.chain.ordered import forward_one
from seamline.chain.wide import NEGLIGIBLE, filled, to_probabilities
from seamline.jit import kernel

#: The true prior may lie at most this many nats under the stand-in, or `_TINY` would matter.
WIDEST_GAP = 250.0
# No factor is smaller, so that no product is subnormal.
_TINY = 1e-150


def stand_in(
    log_priors: Float[np.ndarray, "batch change"],
) -> tuple[Float[np.ndarray, "batch change"], Float[np.ndarray, "batch change"]]:
    """A line from 0 through the numbers of changes, and the log priors less that line.

    They are convex, so the line along their chord leaves the largest at no change.
    """
    most = np.isfinite(log_priors).sum(1, keepdims=True) - 1
    rise = np.take_along_axis(log_priors, most, 1) - log_priors[:, :1]
    line = rise / np.maximum(most, 1) * np.arange(log_priors.shape[1])
    return line, log_priors - line


def widest_gap(rest: Float[np.ndarray, "batch change"]) -> Float[np.ndarray, " batch"]:
    """How far the true prior can lie under the stand-in, from what `stand_in` leaves of it."""
    return rest[:, 0] - rest.min(1, where=np.isfinite(rest), initial=np.inf)


@kernel
def _backwards(
    stay: Float[np.ndarray, "time width"],
    enter: Float[np.ndarray, "time width"],
    weights: Float[np.ndarray, "1 width"],
    rows: int,
    min_length: int,
    lowest: int,
    flows: Float[np.ndarray, "time+min_length width"],
) -> None:
    """The weight that qualifies in each regime from `lowest` on, given that of each last regime."""
    width = stay.shape[1]
    for first in range(width - WIDTH, lowest - WIDTH, -WIDTH):
        eligible = get(weights, 0, first)
        for row in range(rows, rows + min_length):
            put(flows, row, first, spread(0.0))
        for row in range(rows - 1, min_length - 2, -1):
            put(flows, row, first, eligible * get(enter, row, first))
            later = row + min_length - 1
            edge = flows[later, first + WIDTH] if first + WIDTH < width else 0.0
            starting = shift_down(get(flows, later, first), edge) + _TINY
            eligible = multiply_add(eligible, get(stay, row, first), starting)


@kernel
def _forwards(
    stay: Float[np.ndarray, "time width"],
    enter: Float[np.ndarray, "time width"],
    rows: int,
    min_length: int,
    regime: int,
    flows: Float[np.ndarray, "time+min_length width"],
    starts: Float[np.ndarray, "time width"],
) -> None:
    """To `starts`, add the part of the `flows` that began in `regime`.

    As each row of `flows` is used, it gives way to P(the run began in `regime` | eligible here).
    """
    lowest, qualifying = regime - regime % WIDTH, min_length - 1
    starts[0, regime] += flows[qualifying, regime]
    for column in range(lowest, stay.shape[1]):
        for row in range(min_length):
            flows[row, column] = 0.0
    flows[qualifying, regime] = 1.0
    for first in range(lowest, stay.shape[1], WIDTH):
        began = get(flows, qualifying, first)
        for row in range(min_length, rows):
            earlier = row - min_length
            edge = flows[earlier, first - 1] if first > lowest else 0.0
            before = shift_up(get(flows, earlier, first), edge)
            so_far = get(starts, earlier + 1, first)
            put(starts, earlier + 1, first, multiply_add(get(flows, row, first), before, so_far))
            entering = multiply_add(before, get(enter, row, first), _TINY)
            began = multiply_add(began, get(stay, row, first), entering)
            put(flows, row, first, began)


@kernel
def _take_largest(values: Float[np.ndarray, "1 width"], least: float) -> int:
    """Where the largest is, which becomes 0; or -1 if none is above `least`."""
    place = -1
    for at in range(values.shape[1]):
        if values[0, at] > least:
            place, least = at, values[0, at]
    if place >= 0:
        values[0, place] = 0.0
    return place


@kernel
def totals_and_probs(
    start: int,
    stop: int,
    log_lik: Float[np.ndarray, "batch time regime"],
    line: Float[np.ndarray, "batch change"],
    rest: Float[np.ndarray, "batch change"],
    lengths: Int[np.ndarray, " batch"],
    min_length: int,
    negligible: float,
    totals: Float[np.ndarray, " batch"],
    probs: Float[np.ndarray, "batch time_or_0 regime"],
    scratch: Float[np.ndarray, "4 time+min_length width"],
) -> None:
    """The log marginal of series `start` to `stop` and, if there is room for it, its gradient.

    A first regime is left out if it is sure to hold less than the share `negligible` of the mass.
    """
    regimes, width, one = log_lik.shape[2], scratch.shape[2], np.intp(1)
    stay, enter, flows, starts = scratch[0], scratch[1], scratch[2], scratch[3]
    no_weights, wanted = np.empty((1, 0))[0], probs.shape[1]
    log_starts, ends = filled(one, regimes, 0.0), filled(one, regimes, 0.0)
    bounds, weights = filled(one, width, 0.0), filled(one, width, 0.0)
    for series in range(start, stop):
        rows = lengths[series]
        for regime in range(regimes):
            log_starts[0, regime], ends[0, regime] = -line[series, regime], line[series, regime]
        forward_one(log_lik[series], no_weights, log_starts, rows, min_length, enter, ends[0])
        log_total = to_probabilities(ends[0]) + rest[series, 0]
        for first in range(0, width, WIDTH):
            put(weights, 0, first, load(ends, 0, first))
            for row in range(min_length - 1, rows):
                odds = at_least(at_most(get(enter, row, first), 1 / _TINY), _TINY)
                staying = 1.0 / (1.0 + odds)
                put(stay, row, first, staying)
                put(enter, row, first, odds * staying)
        _backwards(stay, enter, weights, rows, min_length, np.intp(0), flows)
        for regime in range(regimes):
            bounds[0, regime] = flows[min_length - 1, regime]

        # `total` is a share of the stand-in's. With one first regime, all the flows began in it.
        total, found = 0.0, flows[min_length - 1 :]
        regime = _take_largest(bounds, 0.0) if log_total > -np.inf else -1
        while regime >= 0:
            for last in range(regimes):
                gap = rest[series, last - regime] - rest[series, 0]
                weight = ends[0, last] * math.exp(gap) if last >= regime else 0.0
                weights[0, last] = weight if weight > _TINY else _TINY
            _backwards(stay, enter, weights, rows, min_length, regime, flows)
            is_first = total == 0
            total += flows[min_length - 1, regime]
            following = _take_largest(bounds, negligible * total)
            if wanted and (following >= 0 or not is_first):
                for row in range(rows if is_first else 0):
                    for first in range(0, width, WIDTH):
                        put(starts, row, first, spread(0.0))
                _forwards(stay, enter, rows, min_length, regime, flows, starts)
                found = starts
            regime = following
        totals[series] = log_total + math.log(total)

        # A run is in a regime from when that starts until the next does.
        series_probs, possible, unit = probs[series], rows if wanted and total else 0, 1 / total
        for first in range(0, width, WIDTH):
            inside = spread(0.0)
            for row in range(possible):
                starting = get(found, row, first)
                inside = inside + starting
                if row:
                    edge = found[row, first + WIDTH] if first + WIDTH < width else 0.0
                    inside = inside - shift_down(starting, edge)
                store(series_probs, row, first, zero_below(inside * unit, NEGLIGIBLE))
            for row in range(possible, wanted):
                store(series_probs, row, first, spread(0.0))
