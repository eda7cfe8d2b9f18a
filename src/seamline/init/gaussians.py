"""A Gaussian for each regime, on the local level and energies of each channel."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from seamline.init import constants as c
from seamline.model.network import Rows

Features = Float[np.ndarray, "time feature"]


def features(values: Float[np.ndarray, "time channel"], window: int, rows: Rows) -> Features:
    """Over `window` rows around each of `rows`: the level, and the log energy in two bands.

    One band would not tell two rhythms of the same strength apart.
    """

    def mean(given: np.ndarray, width: int = window) -> np.ndarray:
        return uniform_filter1d(given, width | 1, axis=0)

    values = values.clip(-c.FARTHEST, c.FARTHEST)
    widths = sorted({round(window**0.5) | 1, window | 1})
    smoothed = [values, *(mean(values, width) for width in widths)]
    energies = (mean((fine - coarse) ** 2)[rows].clip(0) for fine, coarse in pairwise(smoothed))
    logs = (np.log(energy + c.LEAST_ENERGY) for energy in energies)
    return np.hstack([smoothed[-1][rows], *logs]).astype(np.float64)


@dataclass(frozen=True)
class Gaussians:
    mean: Float[np.ndarray, "regime feature"]
    variance: Float[np.ndarray, "regime feature"]

    @staticmethod
    def of(points: Features, weights: Float[np.ndarray, "time regime"]) -> "Gaussians":
        """Each variance is drawn towards the regimes' common one. An empty regime is average."""
        weights = weights + 1e-9 * (weights.max() or 1)
        counts = weights.sum(0)[:, None]
        mean = weights.T @ points / counts
        own = (weights.T @ points**2 / counts - mean**2).clip(0)
        common = (own * counts).sum(0) / counts.sum()
        floor = c.LEAST_VARIANCE * points.var(0) + 1e-9
        return Gaussians(mean, own + c.SHRINKAGE * (common - own) + floor)

    def log_lik(self, points: Features) -> Float[np.ndarray, "time regime"]:
        """The mean over the features, which are far from independent."""
        precision = 1 / self.variance
        squares = points**2 @ precision.T - 2 * points @ (self.mean * precision).T
        squares += (self.mean**2 * precision + np.log(self.variance)).sum(1)
        return -squares / (2 * points.shape[1])
