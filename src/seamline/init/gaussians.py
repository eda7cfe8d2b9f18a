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
# The share of the total variance that a regime with its own covariance gains, and the weight, as a
# share of the mean one, below which a point is left out of it.
_LEAST_OWN_VARIANCE, _FAINT_SHARE = 1e-3, 1e-7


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


@dataclass(frozen=True)
class Correlated:
    """Each regime with a covariance of its own, and none lent: a channel may be switched off."""

    mean: Float[np.ndarray, "regime feature"]
    #: From a deviation to uncorrelated ones of unit variance. It is triangular.
    whitening: Float[np.ndarray, "regime feature feature"]

    @staticmethod
    def of(points: Features, weights: Float[np.ndarray, "time regime"]) -> "Correlated":
        weights, points = weights.astype(np.float64) + 1e-9, points.astype(np.float64)
        shares = (weights / weights.sum(0)).T
        mean, floor = shares @ points, np.diag(_LEAST_OWN_VARIANCE * points.var(0) + 1e-6)
        covariance = np.tile(floor, (len(mean), 1, 1))
        for regime, own in enumerate(shares):
            rows = own > _FAINT_SHARE / len(points)  # most points have no part in most regimes
            deviations = points[rows] - mean[regime]
            covariance[regime] += (deviations.T * own[rows]) @ deviations
        return Correlated(mean, np.linalg.inv(np.linalg.cholesky(covariance)).mT)

    @property
    def log_det(self) -> Float[np.ndarray, " regime"]:
        return np.log(self.whitening.diagonal(0, 1, 2)).sum(1)

    def log_lik(self, points: Features) -> Float[np.ndarray, "time regime"]:
        pairs = zip(
            self.mean.astype(points.dtype), self.whitening.astype(points.dtype), strict=True
        )
        whitened = ((points - mean) @ whitening for mean, whitening in pairs)
        return self.log_det - np.stack([np.einsum("tf,tf->t", it, it) for it in whitened], 1) / 2


def window_for(paths: Paths, share: float = _WINDOW_SHARE) -> int:
    return max(_LEAST_WINDOW, int(np.median(segment_lengths(pieces(paths))) * share))


def rescaled(values: Float[np.ndarray, "time channel"], way: EachRun | None) -> np.ndarray:
    if way is None:
        return values
    return (values - values.mean(0)) / (values.std(0).clip(1e-3) if way == "standardised" else 1)
