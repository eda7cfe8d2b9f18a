"""What the default priors read off one channel: its level, spread, noise and wild values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.data.noise import SpikeRule, noise_std

Channel = Float[np.ndarray, " time"]

_SPIKES = SpikeRule(median_rows=7, nearby_moves=41, mirror=True)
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
    #: The part of the mean squared move from row to row that is due to the largest moves.
    jumps: float


def scale_of(channel: Channel) -> Scale:
    """All but the mean and jumps are positive, even for a channel that is constant or missing."""
    seen = channel[~np.isnan(channel)]
    if not varies(seen):
        return Scale(float(seen[0]) if len(seen) else 0.0, 1.0, 1.0, 1.0, 1.0, 0.0)
    mean, variance = float(seen.mean()), float(seen.var())
    spread = max(variance, float(np.abs(seen - mean).max() / 4) ** 2)
    moves = np.abs(np.diff(seen))
    floor = max(resolution_of(seen) ** 2 / 12, 1e-8 * variance)
    # The largest moves are clipped, because they may be the changes themselves.
    clipped = np.minimum(moves, np.quantile(moves, 0.95, method="lower"))
    noise, jumps = max(float(np.mean(clipped**2)) / 2, floor), float(np.mean(moves**2 - clipped**2))
    return Scale(mean, variance, spread, noise, floor, jumps)


def varies(channel: Channel) -> bool:
    seen = channel[~np.isnan(channel)]
    return bool(np.any(seen != seen[:1]))


def wild_values(channel: Channel, threshold: float) -> Int[np.ndarray, " spike"]:
    """Runs of up to three rows that stand `threshold` noise deviations off their neighbours."""
    seen = channel[~np.isnan(channel)]
    if len(seen) < _FEWEST_TO_SCREEN:
        return np.empty(0, dtype=np.int64)
    moves = np.abs(np.diff(seen))
    least = max(0.45 * resolution_of(seen), 1e-9 * float(np.median(np.abs(seen - seen[0]))))
    return _SPIKES.find(channel, threshold * max(noise_std(moves, 0.75), least), threshold)


def resolution_of(seen: Channel) -> float:
    """The unit in which a rounded channel flickers; 0 if it has no ties, or only holds levels."""
    moves = np.abs(np.diff(seen))
    (moved,) = moves.nonzero()
    if len(moved) in (0, len(moves)):
        return 0.0
    holds = np.diff(moved, prepend=-1, append=len(moves))
    brief = np.quantile(holds, 0.25, method="lower") <= _SPIKES.median_rows // 2
    return float(moves[moved].min()) if brief else 0.0
