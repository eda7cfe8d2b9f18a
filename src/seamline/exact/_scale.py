"""What the default priors read off one channel: its level, spread, noise and wild values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Channel = Float[np.ndarray, " time"]

# A median over this many rows keeps any level that lasts four rows or more.
_MEDIAN_ROWS = 7
_NOISE_ROWS = 41
_FEWEST_TO_SCREEN = 20


class Scale(NamedTuple):
    mean: float
    variance: float
    #: The prior variance of a level: the same, widened to reach a brief level far from the rest.
    spread: float
    #: The variance of the noise, were it independent from row to row.
    noise: float
    #: The variance of rounding, below which no noise can be measured.
    floor: float
    #: The part of the mean squared step from row to row that is due to the largest steps.
    jumps: float


def scale_of(channel: Channel) -> Scale:
    """All but the mean and jumps are positive, even for a channel that is constant or missing."""
    seen = channel[~np.isnan(channel)]
    if not varies(seen):
        return Scale(float(seen[0]) if len(seen) else 0.0, 1.0, 1.0, 1.0, 1.0, 0.0)
    mean, variance = float(seen.mean()), float(seen.var())
    spread = max(variance, float(np.abs(seen - mean).max() / 4) ** 2)
    steps = np.abs(np.diff(seen))
    floor = max(_resolution(steps) ** 2 / 12, 1e-8 * variance)
    # The largest steps are clipped, because they may be the changes themselves.
    clipped = np.minimum(steps, np.quantile(steps, 0.95, method="lower"))
    noise, jumps = max(float(np.mean(clipped**2)) / 2, floor), float(np.mean(steps**2 - clipped**2))
    return Scale(mean, variance, spread, noise, floor, jumps)


def varies(channel: Channel) -> bool:
    seen = channel[~np.isnan(channel)]
    return bool(np.any(seen != seen[:1]))


def wild_values(channel: Channel, threshold: float) -> Bool[np.ndarray, " time"]:
    """Runs of up to three rows that stand `threshold` noise deviations off their neighbours."""
    from scipy.ndimage import median_filter, percentile_filter

    wild = np.zeros(len(channel), dtype=bool)
    rows = np.flatnonzero(~np.isnan(channel))
    if len(rows) < _FEWEST_TO_SCREEN:
        return wild
    seen = channel[rows]
    steps = np.abs(np.diff(seen))
    # Three steps in four of Gaussian noise are under 1.63 deviations. The nearby steps count
    # too, so that a noisy segment is not mistaken for a run of outliers.
    nearby = percentile_filter(np.append(steps, steps[-1]), 75, _NOISE_ROWS, mode="mirror")
    deviation = np.maximum(nearby, np.quantile(steps, 0.75)) / 1.63
    least = max(0.45 * _resolution(steps), 1e-9 * float(np.median(np.abs(seen - seen[0]))))
    offset = np.abs(seen - median_filter(seen, _MEDIAN_ROWS, mode="mirror"))
    wild[rows] = offset > threshold * np.maximum(deviation, least)
    return wild


def _resolution(steps: Channel) -> float:
    """The step in which a coarsely rounded channel flickers; 0 for any other."""
    moves = steps[steps > 0]
    if len(moves) in (0, len(steps)):
        return 0.0
    smallest = float(moves.min())
    return smallest if np.sum(moves < 1.4 * smallest) > max(8, 0.02 * len(steps)) else 0.0
