"""The next row, given the chain's code and the rows before it."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from seamline.model.forecast.history import MEMORY, Cells, Context, Indices, Seen
from seamline.model.forecast.ridge import Features, Weights, corrections

Axes = Float[np.ndarray, "channel component"]

# Older rows are averaged over ever longer blocks. Like all features, they are part of the format.
_EDGES = (1, 2, 3, 4, 5, 7, 9, 13, 17, 25, MEMORY)
_BLOCKS = np.column_stack(
    [np.isin(np.arange(MEMORY), range(*span)) / (span[1] - span[0]) for span in pairwise(_EDGES)]
)
_NOISE_FACTORS = 8
# How many of a run's own rows count as much as training does, for the size of the noise.
_TRUSTED_ROWS = 20
_MOST_DOF, _LEAST_VARIANCE = 100.0, 1e-12


@dataclass(frozen=True)
class Autoregression:
    """One for each code. A channel follows its own past, and the others' principal components."""

    axes: Axes
    weights: Weights
    #: The noise is Student's t, and the channels share it through a few factors.
    std: Float[np.ndarray, "code channel"]
    loadings: Float[np.ndarray, "code channel factor"]
    dof: float

    @staticmethod
    def learn(
        axes: Axes, context: Context, codes: Indices, values: Cells, seen: Seen, count: int
    ) -> "Autoregression":
        """A random walk is corrected for all codes at once, and then for each."""
        features = _features(context, axes) * seen[..., None]
        weights = np.zeros((count, *features.shape[1:]))
        weights[..., 1] = 1
        for groups, size in ((np.zeros_like(codes), 1), (codes, count)):
            residuals = values * seen - _predicted(features, weights, codes)
            weights += corrections(features, residuals, groups, size)
        residuals = values * seen - _predicted(features, weights, codes)
        overall = (np.square(residuals).sum(0) + _LEAST_VARIANCE) / seen.sum(0).clip(1)
        std = _std(residuals, seen, codes, np.tile(np.sqrt(overall), (count, 1)), trusted=1)
        standard = residuals / std[codes]
        loadings = np.stack([_loadings(standard[codes == code]) for code in range(count)])
        return Autoregression(axes, weights, std, loadings, _dof(standard[seen]))

    def adapted(
        self, context: Context, codes: Indices, values: Cells, seen: Seen
    ) -> "Autoregression":
        """To one run, as far as its rows bear that out."""
        features = _features(context, self.axes) * seen[..., None]
        residuals = values * seen - _predicted(features, self.weights, codes)
        change = corrections(features, residuals, codes, len(self.weights))
        residuals -= _predicted(features, change, codes)
        std = _std(residuals, seen, codes, self.std, _TRUSTED_ROWS)
        return replace(self, weights=self.weights + change, std=std)

    def mean(self, context: Context, codes: Indices) -> Cells:
        return _predicted(_features(context, self.axes), self.weights, codes)

    def noise(self, codes: Indices, rng: np.random.Generator) -> Cells:
        loadings = self.loadings[codes]
        shared = np.einsum("ncf,nf->nc", loadings, rng.normal(size=loadings.shape[::2]))
        own = np.sqrt((1 - np.square(self.loadings).sum(2)).clip(0))[codes]
        size = np.sqrt((self.dof - 2) / rng.chisquare(self.dof, (len(codes), 1)))
        return (shared + own * rng.normal(size=own.shape)) * size * self.std[codes]


def _features(context: Context, axes: Axes) -> Features:
    """The moves inside the segment and those before it have weights of their own.

    So what a change keeps can carry across it, as a ball keeps its speed when it turns.
    """
    recent, inside = context.recent, np.minimum(context.segment_age, MEMORY)[:, None, None] - 1
    last, is_first = recent[..., :1], (inside == 0).astype(float)
    earlier = (recent - np.take_along_axis(recent, inside, 2)) * (np.arange(MEMORY) > inside)
    whole, earlier = (
        (moves.reshape(-1, MEMORY) @ _BLOCKS).reshape(*last.shape[:2], _BLOCKS.shape[1])
        for moves in (recent - last, earlier)
    )
    shared = [*context.inputs.swapaxes(0, 1)]
    if len(axes) > 1:
        shared += [recent[..., 0] @ axes, (recent[..., 1] - recent[..., 0]) @ axes]
    columns = [np.ones_like(last), last, is_first, is_first * last, whole - earlier, earlier]
    columns.append(np.hstack(shared)[:, None])
    return np.concatenate(
        [np.broadcast_to(each, (*last.shape[:2], each.shape[2])) for each in columns], 2
    )


def _predicted(features: Features, weights: Weights, codes: Indices) -> Cells:
    return np.einsum("ncf,ncf->nc", features, weights[codes])


def _std(
    residuals: Cells,
    seen: Seen,
    codes: Indices,
    expected: Float[np.ndarray, "code channel"],
    trusted: int,
) -> Float[np.ndarray, "code channel"]:
    """What was `expected` is scaled for all codes at once, and then counts as `trusted` rows."""
    members = np.arange(len(expected))[:, None] == codes
    squares, counts = members @ np.square(residuals), members @ seen.astype(float)
    variance = np.square(expected)
    variance *= ((squares / variance).sum(0) + trusted) / (counts.sum(0) + trusted)
    return np.sqrt((squares + trusted * variance) / (counts + trusted) + _LEAST_VARIANCE)


def _loadings(standard: Cells) -> Float[np.ndarray, "channel factor"]:
    """Of the correlations, which one imagined row draws towards zero."""
    loadings = np.zeros((standard.shape[1], min(standard.shape[1], _NOISE_FACTORS)))
    if len(standard):
        lengths = np.sqrt(np.square(standard).sum(0) + 1)
        _, sizes, axes = np.linalg.svd(standard / lengths, full_matrices=False)
        loadings[:, : len(sizes)] = (axes.T * sizes)[:, :_NOISE_FACTORS]
    return loadings


def _dof(standard: Float[np.ndarray, " cell"]) -> float:
    """Student's t has an excess kurtosis of 6 / (dof - 4)."""
    squares = np.square(standard)
    excess = len(squares) * (squares @ squares) / (squares.sum() ** 2 + _LEAST_VARIANCE) - 3
    return float(4 + 6 / max(excess, 6 / _MOST_DOF))
