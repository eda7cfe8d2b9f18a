"""Mixtures whose regimes come in one order. EM moves their changes little, so guesses matter.

A mixture's own likelihood cannot choose among them, since it gains by cutting a stage that drifts.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from seamline.init.gaussians import Correlated
from seamline.init.mixtures.mixture import Labels, Mixture, Order, Points, Weights, k_means

# Guesses begin with so many times the stages, and neighbours are then merged.
_SURPLUS = (1, 2, 3)


def even_stages(points: Points, count: int, order: Order) -> Mixture:
    """The quick way, from an even split."""
    return Mixture.fitted(points, (_positions(points) * count).astype(np.int64), count, order)


def fitted_stages(points: Points, count: int, order: Order, rng: np.random.Generator) -> Mixture:
    """From several guesses, the fit that best predicts each point from the last."""
    guesses = {guess.tobytes(): guess for guess in _guesses(points, count, order, rng)}
    fits = [Mixture.fitted(points, guess, count, order) for guess in guesses.values()]
    fits.append(even_stages(points, count, order))
    return max(fits, key=lambda it: _log_lik(points, np.eye(count)[it.labels(points)], True).sum())


def _guesses(
    points: Points, count: int, order: Order, rng: np.random.Generator
) -> Iterator[Labels]:
    """Clusters in the order of their mean places in a run."""
    position = _positions(points)
    for times in _SURPLUS:
        more = min(times * count, int(points.lengths.min())) if order.whole else times * count
        clusters = Mixture.fitted(points, k_means(points.values, more, rng), more).labels(points)
        places = np.bincount(clusters, position, more) / np.bincount(clusters, None, more).clip(1)
        finer = Mixture.fitted(points, places.argsort().argsort()[clusters], more, order)
        yield from (_merged(points, finer.labels(points), count, it) for it in (False, True))


def _positions(points: Points) -> Float[np.ndarray, " point"]:
    return np.concatenate([np.arange(length) / length for length in points.lengths])


def _merged(points: Points, labels: Labels, count: int, given_last: bool) -> Labels:
    """Join the two neighbours that lose least by it, again and again."""
    while (stages := labels.max() + 1) > count:
        alone = np.eye(stages)[labels]
        log_lik = _log_lik(points, np.hstack([alone, alone[:, :-1] + alone[:, 1:]]), given_last)
        gains = log_lik[stages:] - log_lik[: stages - 1] - log_lik[1:stages]
        labels = labels - (labels > gains.argmax())
    return labels


def _log_lik(points: Points, members: Weights, given_last: bool) -> Float[np.ndarray, " regime"]:
    """Of each set of points under its own Gaussian, less a constant for each point."""
    values, size = points.values, points.values.shape[1]
    if given_last:
        follows = np.nonzero(points.inside)[1] > 0
        values = np.hstack([np.where(follows[:, None], np.roll(values, 1, 0), values), values])
    whitening = Correlated.of(values, members).whitening
    return np.log(whitening.diagonal(0, 1, 2)[:, -size:]).sum(1) * members.sum(0)
