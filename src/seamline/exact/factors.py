"""Noise that many channels share, as an input that explains them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from seamline.data.gaps import filled
from seamline.exact.context import Context
from seamline.exact.lengths import Lengths
from seamline.exact.model import (
    Bounds,
    Estimate,
    Evidence,
    FittedModel,
    Rows,
    Stats,
    Values,
    grow_each,
)

_GAP_ROUNDS = 5


@dataclass(frozen=True)
class Factors:
    """The leading principal components of the moves from row to row in some `channels`."""

    channels: list[int]
    units: Float[np.ndarray, " shared"]
    loadings: Float[np.ndarray, "shared factor"]

    @staticmethod
    def of(values: Values, channels: list[int]) -> Factors | None:
        """Those that carry more than a pair of channels, and more than chance would give them."""
        if len(channels) < 3 or len(values) < 3:
            return None
        # With lines through the gaps, a missing value does not jolt the other channels.
        moves = np.diff(filled(values[:, channels]), axis=0)
        moves -= np.median(moves, axis=0)
        # A change is one large move in several channels at once, and no noise.
        limits = 3 * np.quantile(abs(moves), 0.9, axis=0)
        moves = moves.clip(-limits, limits)
        units = np.where(limits > 0, moves.std(axis=0), 1)
        _, sizes, axes = np.linalg.svd(moves / units / len(moves) ** 0.5, full_matrices=False)
        # Marchenko and Pastur's edge. Differences of white noise count for half of their number.
        chance = (1 + (2 * len(channels) / len(moves)) ** 0.5) ** 2
        count = int(np.sum(sizes**2 > 1 + chance))
        return Factors(channels, units, axes[:count].T) if count else None

    def beside(self, values: Values, context: Context | None) -> tuple[Values, Context]:
        """The channels that share them, and the context with the factors among its inputs."""
        context, own = context or Context.of_rows(len(values)), values[:, self.channels]
        inputs = np.hstack([context.inputs, self._scores(own / self.units)])
        names = [f"factor {at + 1}" for at in range(self.loadings.shape[1])]
        return own, Context(context.time, inputs, context.input_columns + names, {}, context.clock)

    def _scores(self, values: Values) -> Float[np.ndarray, "time factor"]:
        """A missing value is its part of the factors, and a line through the rest of it."""
        loadings, missing = self.loadings, np.isnan(values)
        scores, gaps = filled(values) @ loadings, missing.any(axis=1)
        if gaps.any():
            seen = np.einsum("tc,ci,cj->tij", ~missing[gaps], loadings, loadings)
            inverse = np.linalg.pinv(seen, rcond=1e-6, hermitian=True)
            for _ in range(_GAP_ROUNDS):
                left = values - scores @ loadings.T
                surprise = np.where(missing, filled(left), left)[gaps] @ loadings
                scores[gaps] += np.einsum("tij,tj->ti", inverse, surprise)
        scores[missing.all(axis=1)] = np.nan
        return scores


@dataclass(frozen=True)
class Factored(FittedModel):
    """`plain` sees what the channels do together, and `rest` what the factors leave of each."""

    factors: Factors
    plain: FittedModel
    rest: FittedModel
    #: The number of columns in the features of `plain`, which come first.
    width: int

    def with_priors(
        self, values: Values, lengths: Lengths, context: Context | None = None
    ) -> Factored:
        return self

    def takes_inputs(self) -> bool:
        return self.plain.takes_inputs()

    def gaussian_channels(self, values: Values) -> list[int]:
        return self.plain.gaussian_channels(values)

    @property
    def size(self) -> int:
        return self.plain.size + self.rest.size

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        first, second = memory or (None, None)
        plain, first = self.plain.features(values, first, context)
        own, context = self.factors.beside(values, context)
        rest, second = self.rest.features(own, second, context)
        return np.hstack([plain, rest]), (first, second)

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        parts = np.split(rows, [self.width], axis=1)
        plain, rest = grow_each([self.plain, self.rest], stats, first, last, parts)
        return plain + rest

    def estimate(self, rows: Rows) -> Estimate:
        return self.plain.estimate(rows[:, : self.width])

    def skipped(self, rows: Rows) -> Bool[np.ndarray, " time"]:
        return self.plain.skipped(rows[:, : self.width])

    def season(self, context: Context) -> Values | None:
        return self.plain.season(context)
