"""The heart of either recursion: a sum and a maximum over the segments that meet a boundary."""

import math

import numpy as np
from jaxtyping import Float

from seamline.jit import kernel

# Every row of a gap is an equally good changepoint. Rounding must not choose among them.
TIE = 1e-8
# Rows are scored in blocks of about this many entries, few enough to stay in the processor's cache.
BLOCK_ENTRIES = 1 << 16


@kernel
def sum_and_maximise(
    terms: Float[np.ndarray, " segment"],
    masses: Float[np.ndarray, " segment"],
    scores: Float[np.ndarray, " segment"],
) -> tuple[float, float, float, int]:
    """log Σ exp(terms + masses), and the maximum of terms + scores with its last position.

    Leaves the summands in `terms`, scaled so that the largest is 1. Their sum is returned second.
    """
    peak, best, choice = -np.inf, -np.inf, 0
    for k in range(len(terms)):
        score = terms[k] + scores[k]
        if score >= best - TIE:
            best, choice = max(best, score), k
        terms[k] += masses[k]
        peak = max(peak, terms[k])
    total = 0.0
    for k in range(len(terms)):
        terms[k] = math.exp(terms[k] - peak) if terms[k] - peak > -40 else 0.0
        total += terms[k]
    return peak + math.log(total), total, best, choice
