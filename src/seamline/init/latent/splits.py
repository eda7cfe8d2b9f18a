"""Ways to divide the states of one regime among several, for EM to start from."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from seamline.init.latent.em import Paths
from seamline.init.latent.pieces import Pieces
from seamline.init.mixtures.mixture import k_means

# The rows over which a move's pattern is averaged.
_WINDOWS = (5, 15, 45)
_UNEVEN_SPLITS = 5

Features = Float[np.ndarray, "piece time feature"]


def recurring_splits(
    pieces: Pieces, states: Features, count: int, rng: np.random.Generator
) -> Iterator[Paths]:
    """Clusters of where the state is, where it is going, and how that follows from where it is."""
    for features in _descriptions(pieces, states):
        labels = np.zeros(pieces.rows.shape, np.int64)
        labels[pieces.inside] = k_means(features[pieces.inside], count, rng)
        yield labels


def ordered_splits(pieces: Pieces, count: int, rng: np.random.Generator) -> Iterator[Paths]:
    """Every run cut at the same shares of its length: evenly, and at random."""
    position = np.arange(pieces.rows.shape[1]) / pieces.lengths[:, None]
    uneven = rng.dirichlet(np.full(count, 2.0), _UNEVEN_SPLITS * (count > 1))
    for shares in (np.full(count, 1 / count), *uneven):
        yield np.searchsorted(shares.cumsum()[:-1], position, side="right")


def _descriptions(pieces: Pieces, states: Features) -> Iterator[Features]:
    before = np.where(pieces.fresh[..., None], states, np.roll(states, 1, 1))
    moves = states - before
    moves /= moves[pieces.inside].std(0) + 1e-9

    def around(values: Features, window: int) -> Features:
        inside = pieces.inside[..., None].astype(float)
        counts = uniform_filter1d(inside, window, 1, mode="constant").clip(1 / window)
        return uniform_filter1d(values * inside, window, 1, mode="constant") / counts

    yield around(moves, _WINDOWS[0])
    yield around(np.concatenate([states, moves], 2), _WINDOWS[0])
    yield around(states, _WINDOWS[1])
    if pieces.potentials is None:  # A channel's own noise need not show in the state.
        rises = np.diff(pieces.values, axis=1, prepend=pieces.values[:, :1])
        yield np.log(around(rises**2, _WINDOWS[1]).clip(1e-4))
    products = (moves[..., None] * before[..., None, :]).reshape(*moves.shape[:2], -1)
    for window in _WINDOWS:
        energy = around(before**2, window).sum(2, keepdims=True) + 1e-3
        yield around(products, window) / energy
        yield np.log(around(moves**2, window).clip(1e-4) / energy)
