"""EM without labels: a Gaussian for each regime and a Markov chain, at one time scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.cluster.vq import kmeans2, vq

from seamline.chain.marginal import closed_ends
from seamline.chain.posterior import summed_by
from seamline.chain.recurring import LEAST_LOG_SWITCH
from seamline.chain.sweep import Sweep
from seamline.errors import ignoring
from seamline.init.gaussians import POINTS_A_WINDOW, Correlated, Whitened
from seamline.init.initialiser import Paths, Scale
from seamline.model.dynamics.local import Features, description

# The points and tries of k-means, which EM starts from, and the rounds of EM.
_CLUSTERED_POINTS, _CLUSTER_TRIES, _MIXTURE_ROUNDS = 3000, 3, 12
# Stages have settled once a round moves less than this share of the points. Regimes that recur
# may rest like that for some rounds, and then part.
_SETTLED = 0.002
# More features than this are reduced to their main components.
_MOST_FEATURES = 64
# Neighbouring points are far from independent, so one counts as this many features at most.
FEATURES_A_POINT = 4
# A regime with less than this share of an even split has collapsed.
_EMPTY_SHARE = 0.01

Values = Float[np.ndarray, "time channel"]
Labels = Int[np.ndarray, " point"]
Weights = Float[np.ndarray, "point regime"]


class Points:
    """The `description` of some scaled runs, at every so many rows, times a `basis`."""

    def __init__(
        self, runs: Sequence[Values], scale: Scale, basis: np.ndarray | None = None
    ) -> None:
        self.window, self.stride = scale.window, max(1, scale.window // POINTS_A_WINDOW)
        self._rows = list(map(len, runs))
        own = [description(run, self.window, self.stride) for run in runs]
        self.lengths, joined = np.array(list(map(len, own))), np.concatenate(own)
        self.inside = np.arange(self.lengths.max()) < self.lengths[:, None]
        if basis is None:
            pool = _pool(joined.shape[1], runs[0].shape[1] if scale.pooled else None)
            basis = pool @ _basis(joined @ pool)
        self.basis = basis
        self.values = (joined @ self.basis).astype(np.float32)
        self.weight = 1.0 if scale.independent else min(1, FEATURES_A_POINT / self.basis.shape[1])
        self._density = Correlated if scale.correlated else Whitened

    def gaussians(self, weights: Weights) -> Whitened | Correlated:
        return self._density.of(self.values, weights)

    def labels(self, paths: Paths) -> Labels:
        return np.concatenate([path[:: self.stride] for path in paths])

    def paths(self, labels: Labels) -> Paths:
        """Each row takes the label of the nearest point."""
        return [
            own[np.minimum((np.arange(rows) + self.stride // 2) // self.stride, len(own) - 1)]
            for own, rows in zip(np.split(labels, self.lengths.cumsum()), self._rows, strict=False)
        ]


def _pool(features: int, channels: int | None) -> Float[np.ndarray, "feature kept"]:
    """Given the `channels`, it keeps their levels and rises, and each band's mean energy."""
    kept = np.eye(features)
    if channels is None:
        return kept
    levels, energies, rises = np.split(kept, [channels, -channels], axis=1)
    return np.c_[levels, rises, energies.reshape(features, -1, channels).mean(2)]


def _basis(points: Features) -> Float[np.ndarray, "feature axis"]:
    """All the features or, of many, their main components."""
    if points.shape[1] <= _MOST_FEATURES:
        return np.eye(points.shape[1])
    return np.linalg.eigh(np.cov(points.T, bias=True))[1][:, -_MOST_FEATURES:]


def k_means(points: Features, count: int, rng: np.random.Generator) -> Labels:
    """The tightest of a few tries on a sample."""
    sample = points[rng.integers(len(points), size=_CLUSTERED_POINTS)]
    sample = sample + 1e-6 * rng.normal(size=sample.shape)  # so that no two are the same
    with ignoring():  # of empty clusters, which EM repairs
        tries = [kmeans2(sample, count, minit="++", seed=rng)[0] for _ in range(_CLUSTER_TRIES)]
    return vq(points, min(tries, key=lambda centres: (vq(sample, centres)[1] ** 2).sum()))[0]


@dataclass(frozen=True)
class Order:
    """How regimes may follow each other. Without a `ring` or `once`, they are free to."""

    ring: Sequence[int] = ()
    #: Whether none comes back, and whether every run then holds them all.
    once: bool = False
    whole: bool = False

    def allowed(self, states: int) -> Bool[np.ndarray, "state state"]:
        stay = np.eye(states)
        if self.once:
            return stay + np.eye(states, k=1) > 0
        return stay + np.roll(stay, 1, 1) > 0 if self.ring else stay >= 0


FREE = Order()


@dataclass(frozen=True)
class Mixture:
    """The chain's states are the regimes, or the entries of a ring; `codes` gives their regimes."""

    gaussians: Whitened | Correlated
    log_switch: Float[np.ndarray, "state state"]
    codes: Int[np.ndarray, " state"]
    order: Order

    @staticmethod
    def fitted(points: Points, labels: Labels, count: int, order: Order = FREE) -> "Mixture":
        codes = np.array(order.ring or range(count))
        weights = np.eye(count, dtype=np.float32)[labels]
        moves = (weights[:-1].T @ weights[1:])[codes][:, codes]
        for _ in range(_MIXTURE_ROUNDS):
            moves = (moves + 1 / len(codes)) * order.allowed(len(codes))
            switch = (moves / moves.sum(1, keepdims=True)).clip(1e-30)
            weights = weights if order.once else _revived(points.values, weights)
            gaussians = points.gaussians(weights)
            mixture = Mixture(gaussians, np.log(switch).clip(LEAST_LOG_SWITCH), codes, order)
            weights, moves = mixture._expectations(points)
            if order.once and np.mean(labels != (labels := weights.argmax(1))) < _SETTLED:
                break
        return mixture

    def labels(self, points: Points) -> Labels:
        """The likeliest regimes or, in an order, the median ones, which never fall."""
        weights = self._expectations(points)[0]
        if not self.order.once:
            return weights.argmax(1)
        medians = np.split((weights.cumsum(1)[:, :-1] < 0.5).sum(1), points.lengths.cumsum()[:-1])
        return np.concatenate([np.maximum.accumulate(each) for each in medians])

    def paths(self, points: Points) -> Paths:
        return points.paths(self.labels(points))

    def evidence(self, points: Points) -> float:
        """The log-likelihood of the points, less the Bayesian information criterion's penalty."""
        (count, size), states = points.values.shape, len(self.codes)
        log_lik, each = self._sweep(points).totals.sum(), size * (size + 3) / 2
        if isinstance(self.gaussians, Whitened):
            log_lik += points.weight * count * np.linalg.slogdet(self.gaussians.projection)[1]
            each = 2 * size
        return float(log_lik - states * (each * points.weight + states) / 2 * np.log(count))

    def _expectations(self, points: Points) -> tuple[Weights, Float[np.ndarray, "state state"]]:
        ones = np.ones(len(points.lengths))
        probs, _, moves = self._sweep(points).expectations(ones, with_changes=False)
        moves = np.zeros_like(self.log_switch) if self.order.whole else moves.sum(0)
        return summed_by(probs[points.inside], self.codes), moves

    def _sweep(self, points: Points) -> Sweep:
        log_lik = np.zeros((*points.inside.shape, len(self.codes)), dtype=np.float32)
        log_lik[points.inside] = (
            points.weight * self.gaussians.log_lik(points.values)[:, self.codes]
        )
        lengths, ones = points.lengths, np.ones_like(points.lengths)
        if self.order.whole:
            ends = closed_ends(lengths, ones, len(self.codes))
            return Sweep.ordered(log_lik, None, ends, lengths, ones, threads=1)
        first = np.zeros(len(self.codes))
        return Sweep.recurring(log_lik, first, self.log_switch, lengths, ones, threads=1)


def _revived(points: Features, weights: Weights) -> Weights:
    """A regime that has all but lost its points takes half of the most spread-out one."""
    counts = weights.sum(0)
    for empty in np.flatnonzero(counts < _EMPTY_SHARE * counts.mean()):
        means = weights.T @ points / (weights.sum(0)[:, None] + 1e-9)
        scatter = weights.T @ points**2 - weights.sum(0)[:, None] * means**2
        widest, axis = np.unravel_index(scatter.argmax(), scatter.shape)
        taken = weights[:, widest] * (points[:, axis] > means[widest, axis])
        weights[:, widest] += weights[:, empty] - taken
        weights[:, empty] = taken
    return weights
