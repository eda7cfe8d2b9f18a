"""The distribution of the number of segments, carried along either recursion."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.jit import kernel

_NEGLIGIBLE = 1e-15


class Counts(NamedTuple):
    """For each boundary, P(number of segments on its far side), stored where it is not negligible.

    Boundary b has probability bands[b, k] of limits[b, 0] + k segments, up to limits[b, 1].
    """

    bands: Float[np.ndarray, "boundary width"]
    limits: Int[np.ndarray, "boundary 2"]


def no_segments(boundaries: int) -> Counts:
    counts = Counts(np.zeros((boundaries, 16)), np.zeros((boundaries, 2), dtype=np.int64))
    counts.bands[:, 0] = counts.limits[:, 1] = 1
    return counts


def widened(counts: Counts) -> Counts:
    return Counts(np.hstack([counts.bands, np.zeros_like(counts.bands)]), counts.limits)


def count_probs(
    counts: Counts, probs: Float[np.ndarray, " boundary"]
) -> Float[np.ndarray, " count"]:
    """Entry k: P(k segments), when one more segment reaches the first boundaries with `probs`."""
    total = np.zeros(counts.limits[: len(probs), 1].max() + 1)
    for boundary in np.flatnonzero(probs):
        low, high = counts.limits[boundary]
        total[low + 1 : high + 1] += probs[boundary] * counts.bands[boundary, : high - low]
    return np.trim_zeros(total, "b") / total.sum()


@kernel
def add_segment(
    bands: Float[np.ndarray, "boundary width"],
    limits: Int[np.ndarray, "boundary 2"],
    target: int,
    first: int,
    weights: Float[np.ndarray, " boundary"],
    total: float,
) -> bool:
    """Give `target` one segment more than boundary first + k, with probability weights[k] / total.

    Returns False if the result needs wider bands.
    """
    low, high = 1 << 62, 0
    for k in range(len(weights)):
        if weights[k] > _NEGLIGIBLE:
            low, high = min(low, limits[first + k, 0]), max(high, limits[first + k, 1])
    if high == 0:
        return True
    mixed = np.zeros(high - low)
    for k in range(len(weights)):
        if weights[k] > _NEGLIGIBLE:
            band, prob = bands[first + k], weights[k] / total
            into = mixed[limits[first + k, 0] - low : limits[first + k, 1] - low]
            for index in range(len(into)):
                into[index] += prob * band[index]
    start, stop = 0, len(mixed)
    while mixed[start] < _NEGLIGIBLE:
        start += 1
    while mixed[stop - 1] < _NEGLIGIBLE:
        stop -= 1
    if stop - start > bands.shape[1]:
        return False
    for index in range(start, stop):
        bands[target, index - start] = mixed[index]
    limits[target, 0], limits[target, 1] = low + start + 1, low + stop + 1
    return True
