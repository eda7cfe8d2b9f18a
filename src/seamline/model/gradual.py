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


@kernel
def temper_transitions(
    log_lik: Float[np.ndarray, "time regime"],
    edges: Int[np.ndarray, " edge"],
    regimes: Int[np.ndarray, " segment"],
) -> bool:
    """Temper `log_lik` in place beside each change that is gradual, and say whether any is."""
    gradual = False
    for at in range(1, len(regimes)):
        before, after = log_lik[edges[at - 1] : edges[at]], log_lik[edges[at] : edges[at + 1]]
        # Both run away from the change.
        gradual |= _temper_side(before[::-1], regimes[at - 1], regimes[at])
        gradual |= _temper_side(after[::1], regimes[at], regimes[at - 1])
    return gradual


@kernel
def _temper_side(log_lik: Float[np.ndarray, "row regime"], own: int, other: int) -> bool:
    rows, plateau = _ramp(log_lik[:, own] - log_lik[:, other])
    nats = rows * plateau / 2
    if nats <= _TRANSITION_NATS:
        return False
    log_lik[:rows] *= _TRANSITION_NATS / nats
    return True


@kernel
def _ramp(log_ratio: Float[np.ndarray, " row"]) -> tuple[int, float]:
    """The rows over which `log_ratio` climbs from 0 to a plateau, and its height; or no rows.

    By least squares. The ramp must beat a rising line by Schwarz's criterion: a step gives a flat
    line, and two trends that part give one that never levels off.
    """
    count = len(log_ratio)
    total = slope = noise = 0.0
    for row in range(count):
        total += log_ratio[row]
        slope += log_ratio[row] * (row - (count - 1) / 2)
        noise += (log_ratio[row] - log_ratio[max(row - 1, 0)]) ** 2 / (2 * count)
    # Each fit is scored by the sum of squares that it explains.
    best = total**2 / count + max(slope, 0.0) ** 2 * 12 / (float(count) ** 3 - count)
    best += noise * math.log(count)
    found, inside, moment = (0, 0.0), 0.0, 0.0
    for rows in range(1, count // 2 + 1):
        inside += log_ratio[rows - 1]
        moment += log_ratio[rows - 1] * (rows - 0.5)
        product = moment / rows + total - inside
        plateau = product / (count - 2 * rows / 3 - 1 / (12 * rows))
        if plateau > 0 and plateau * product > best:
            best, found = plateau * product, (rows, plateau)
    return found
