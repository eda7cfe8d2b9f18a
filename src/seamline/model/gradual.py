"""Gradual changes. The chain takes every change for a step, and would date a ramp to the row.

The rows of a transition belong to neither regime, so their likelihood is tempered. The chain then
spreads the change over them.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.jit import kernel

# What the rows of a transition count for on each side of its change. At this, a change is spread
# about as widely as a draw from anywhere in the transition would be.
_TRANSITION_NATS = 2.5
# The modified Schwarz criterion for a breakpoint, in logs of the rows: noise seldom earns a ramp.
_RAMP_PENALTY = 3


@kernel(allocates=False)
def temper_transitions(
    log_lik: Float[np.ndarray, "time regime"],
    edges: Int[np.ndarray, " edge"],
    regimes: Int[np.ndarray, " segment"],
) -> bool:
    """Temper `log_lik` in place beside each change that is gradual, and say whether any is."""
    gradual = False
    for at in range(1, len(regimes)):
        row, old, new = edges[at], regimes[at - 1], regimes[at]
        before, after = edges[at - 1] - row, edges[at + 1] - row
        early, late = (
            _ramp(log_lik, row - 1, before, old, new),
            _ramp(log_lik, row, after, new, old),
        )
        if early[2] + late[2] > _RAMP_PENALTY * math.log(after - before):
            gradual |= _temper(log_lik, row - early[0], row, early[1])
            gradual |= _temper(log_lik, row, row + late[0], late[1])
    return gradual


@kernel
def _temper(log_lik: Float[np.ndarray, "time regime"], first: int, last: int, nats: float) -> bool:
    if nats <= _TRANSITION_NATS:
        return False
    for row in range(first, last):
        for regime in range(log_lik.shape[1]):
            log_lik[row, regime] *= _TRANSITION_NATS / nats
    return True


@kernel
def _ramp(
    log_lik: Float[np.ndarray, "time regime"], nearest: int, reach: int, own: int, other: int
) -> tuple[int, float, float]:
    """How the log ratio climbs from 0 to a plateau over the rows that lead away from a change.

    They are `reach` rows from `nearest` on, and go backwards if that is negative.
    Returns the least-squares ramp's length, its nats, and its chi-squared against a rising line.
    A step gives a flat line, and two trends that part give one that never levels off.
    """
    rows, step = abs(reach), 1 if reach > 0 else -1
    count, total, slope, noise = float(rows), 0.0, 0.0, 1e-12
    previous = np.float64(log_lik[nearest, own] - log_lik[nearest, other])
    for away in range(rows):
        row = nearest + away * step
        ratio = np.float64(log_lik[row, own] - log_lik[row, other])
        total += ratio
        slope += ratio * (away - (count - 1) / 2)
        noise += (ratio - previous) * (ratio - previous) / (2 * count)
        previous = ratio
    # Each fit is scored by the sum of squares that it explains.
    line = total * total / count
    if slope > 0:
        line += 12 * slope * slope / (count * (count * count - 1))
    best, inside, moment = (0, 0.0, 0.0), 0.0, 0.0
    for length in range(1, rows // 2 + 1):
        row = nearest + (length - 1) * step
        ratio = np.float64(log_lik[row, own] - log_lik[row, other])
        inside, moment = inside + ratio, moment + ratio * (length - 0.5)
        product = moment / length + total - inside
        plateau = product / (count - 2 * length / 3 - 1 / (12 * length))
        chi_squared = (plateau * product - line) / noise
        if plateau > 0 and chi_squared > best[2]:
            best = length, length * plateau / 2, chi_squared
    return best
