"""A ridge regression for each group of rows and each channel, with a cross-validated penalty."""

import numpy as np
from jaxtyping import Float

from seamline.model.forecast.history import Cells, Indices

Features = Float[np.ndarray, "case channel feature"]
Weights = Float[np.ndarray, "group channel feature"]
_Square = Float[np.ndarray, "... feature feature"]
_Column = Float[np.ndarray, "... feature 1"]

# In imagined rows that call for no correction. The intercept always has one such row.
_PENALTIES = np.array([1.0, 10.0, 100.0, 1000.0, 10000.0])
# The held-out nats by which a correction must beat none, since a few come by chance.
_LEAST_GAIN = 5.0
_JUDGED_CHANNELS = 6


def corrections(features: Features, residuals: Cells, groups: Indices, count: int) -> Weights:
    """What to add to each group's weights; zeros, unless held-out rows gain by it.

    The first feature is the intercept. A missing cell has zeros for its features and residual.
    """
    _, channels, size = features.shape
    found = np.zeros((count, channels, size))
    sizes = np.einsum("ncf,ncf->cf", features, features) / max(len(features), 1) + 1e-8
    penalties = _PENALTIES[:, None, None] * sizes
    penalties[..., 0] = 1
    members = {group: np.flatnonzero(groups == group) for group in np.unique(groups)}
    some = slice(None, None, -(-channels // _JUDGED_CHANNELS))
    gains = np.zeros(len(_PENALTIES))
    for own in members.values():
        gains += _held_out_gains(features[own, some], residuals[own, some], penalties[:, some])
    if gains.max() > _LEAST_GAIN:
        for group, own in members.items():
            products = _products(features[own], residuals[own])
            found[group] = _solved(*products, penalties[gains.argmax()])[..., 0]
    return found


def _held_out_gains(
    features: Features, residuals: Cells, penalties: Float[np.ndarray, "penalty channel feature"]
) -> Float[np.ndarray, " penalty"]:
    """In Gaussian log-likelihood, when the earlier and the later half predict each other."""
    middle = len(features) // 2
    halves = [_products(features[at], residuals[at]) for at in (slice(middle), slice(middle, None))]
    before = np.square(residuals).sum(0) + 1e-12
    after = np.tile(before, (len(penalties), 1))
    for fitted, (gram, moment) in zip(halves, halves[::-1], strict=True):
        weights = _solved(*fitted, penalties)
        after += (weights * (gram @ weights - 2 * moment)).sum((2, 3))
    return np.log(before / after.clip(1e-12)) @ features[..., 0].sum(0) / 2


def _products(features: Features, residuals: Cells) -> tuple[_Square, _Column]:
    columns = np.ascontiguousarray(features.swapaxes(0, 1)).swapaxes(1, 2)
    return columns @ columns.swapaxes(1, 2), columns @ residuals.T[..., None]


def _solved(gram: _Square, moment: _Column, penalty: Float[np.ndarray, "... feature"]) -> _Column:
    return np.linalg.solve(gram + penalty[..., None] * np.eye(gram.shape[-1]), moment)
