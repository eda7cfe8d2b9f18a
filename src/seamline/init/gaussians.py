"""A Gaussian for each regime, on the local level and energies of each channel."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from seamline.init.initialiser import Paths, segment_lengths
from seamline.init.labelled.known_rows import pieces
from seamline.model.dynamics.local import Features
from seamline.model.scaling import EachRun

# Features are taken over this share of a usual segment. Neighbouring windows overlap this often.
_WINDOW_SHARE, _LEAST_WINDOW, POINTS_A_WINDOW = 0.25, 3, 4
# A regime's variance moves this far towards the common one, and gains this share of the total.
_SHRINKAGE, _LEAST_VARIANCE = 0.5, 0.01
# Whitening adds this share of the mean variance to every axis, lest a channel that others
# determine be blown up.
_RIDGE = 0.03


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
        floor = _LEAST_VARIANCE * points.var(0) + 1e-9
        return Gaussians(mean, own + _SHRINKAGE * (common - own) + floor)

    def log_lik(self, points: Features) -> Float[np.ndarray, "time regime"]:
        """The mean over the features, which are far from independent."""
        precision = 1 / self.variance
        squares = points**2 @ precision.T - 2 * points @ (self.mean * precision).T
        squares += (self.mean**2 * precision + np.log(self.variance)).sum(1)
        return -squares / (2 * points.shape[1])


@dataclass(frozen=True)
class Whitened:
    """Gaussians along the axes of the regimes' common covariance, so nothing counts twice."""

    projection: Float[np.ndarray, "feature axis"]
    gaussians: Gaussians

    @staticmethod
    def of(points: Features, weights: Float[np.ndarray, "time regime"]) -> "Whitened":
        sums, counts = weights.T @ points, weights.sum(0)[:, None] + 1e-9
        within = (points.T @ points - sums.T @ (sums / counts)) / len(points)
        variances, axes = np.linalg.eigh(within)
        projection = axes / np.sqrt(variances.clip(0) + _RIDGE * variances.mean() + 1e-6)
        return Whitened(projection, Gaussians.of(points @ projection, weights))

    def log_lik(self, points: Features) -> Float[np.ndarray, "time regime"]:
        """The sum over the axes."""
        return self.gaussians.log_lik(points @ self.projection) * self.projection.shape[1]


def window_for(paths: Paths, share: float = _WINDOW_SHARE) -> int:
    return max(_LEAST_WINDOW, int(np.median(segment_lengths(pieces(paths))) * share))


def rescaled(values: Float[np.ndarray, "time channel"], way: EachRun | None) -> np.ndarray:
    if way is None:
        return values
    return (values - values.mean(0)) / (values.std(0).clip(1e-3) if way == "standardised" else 1)
