"""A mixture whose regimes come in one order. EM moves their changes little, so guesses matter."""

from collections.abc import Iterator

import numpy as np

from seamline.init.gaussians import Correlated
from seamline.init.mixtures.mixture import Labels, Mixture, Order, Points, k_means


def fitted_stages(points: Points, count: int, order: Order, rng: np.random.Generator) -> Mixture:
    fits = (Mixture.fitted(points, it, count, order) for it in _guesses(points, count, order, rng))
    return max(fits, key=lambda each: each.evidence(points))


def _guesses(
    points: Points, count: int, order: Order, rng: np.random.Generator
) -> Iterator[Labels]:
    """An even split; and more stages, as even ones and as clusters, of which neighbours merge."""
    position = np.concatenate([np.arange(length) / length for length in points.lengths])
    yield (position * count).astype(np.int64)
    more = min(2 * count, int(points.lengths.min())) if order.whole else 2 * count
    clusters = Mixture.fitted(points, k_means(points.values, more, rng), more).labels(points)
    places = np.bincount(clusters, position, more) / np.bincount(clusters, minlength=more).clip(1)
    for guess in ((position * more).astype(np.int64), places.argsort().argsort()[clusters]):
        yield _merged(points, Mixture.fitted(points, guess, more, order).labels(points), count)


def _merged(points: Points, labels: Labels, count: int) -> Labels:
    """Join the two neighbours that lose least by it, again and again."""
    while (stages := labels.max() + 1) > count:
        alone = np.eye(stages)[labels]
        members = np.hstack([alone, alone[:, :-1] + alone[:, 1:]])
        log_lik = Correlated.of(points.values, members).log_det * members.sum(0)
        gains = log_lik[stages:] - log_lik[: stages - 1] - log_lik[1:stages]
        labels = labels - (labels > gains.argmax())
    return labels
