"""The default's models for values that are often tied: counts, categories, and a resting value."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.data import Series, check_counts
from seamline.errors import SeamlineError
from seamline.exact.context import Context
from seamline.exact.independent import ChannelModel
from seamline.exact.model import Bounds, Estimate, Evidence, Rows, Stats, Values, grow_each
from seamline.exact.regression import Regression
from seamline.exact.scale import Channel
from seamline.exact.sums import SumModel, Sums
from seamline.jit import kernel


def _moments(mean: float, variance: float) -> dict[str, float]:
    """The estimates that every model of the default gives."""
    return {"intercept": float(mean), "slope": 0.0, "sd": math.sqrt(max(variance, 0))}


@dataclass(frozen=True)
class _Discrete(ChannelModel):
    def for_channel(self, channel: Channel, context: Context | None = None) -> ChannelModel:
        return self

    def takes_inputs(self) -> bool:
        return True

    def gaussian_channels(self, values: Values) -> list[int]:
        return []


@dataclass(frozen=True)
class Counts(_Discrete, SumModel):
    """Negative binomial counts, of variance rate + rate² / shape. A large shape is Poisson's.

    The chance shape / (shape + rate) is Beta(alpha, beta): the rate is about exponential.
    """

    mean: float
    shape: float
    weight: float = 1.0
    width, beta = 2, 1.0

    @property
    def alpha(self) -> float:
        return 1 + self.shape / self.mean

    def check(self, series: Series) -> None:
        check_counts(series)

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        from scipy.special import gammaln

        ways = gammaln(values + self.shape) - gammaln(self.shape) - gammaln(values + 1)
        return np.hstack([values, ways]), None

    def log_evidence(self, sums: Sums) -> Evidence:
        from scipy.special import betaln, gammaln

        count, total, ways = sums
        alpha, beta = self.alpha + self.shape * count, self.beta + total
        posterior = gammaln(alpha) + gammaln(beta) - gammaln(alpha + beta)
        return self.weight * (ways + posterior - betaln(self.alpha, self.beta))

    def estimate(self, rows: Rows) -> Estimate:
        count, total, _ = self.scan(rows)[1]
        rate = float((1 + total) / (1 / self.mean + count))
        return Estimate("counts", _moments(rate, rate + rate**2 / self.shape) | {"rate": rate})


@dataclass(frozen=True)
class Categorical(_Discrete):
    """One of a few `levels`, whose shares have a Dirichlet prior with these `pseudocounts`."""

    levels: tuple[float, ...]
    pseudocounts: tuple[float, ...]
    names: tuple[str, ...] = ()
    weight: float = 1.0

    def check(self, series: Series) -> None:
        values = series.values[:, 0]
        for row in np.flatnonzero(~np.isin(values, self.levels) & ~np.isnan(values))[:1]:
            raise SeamlineError(
                f"{series.name}, row {row}: this likelihood was fitted to data without the value "
                f"{values[row]:g}. Choose the likelihood auto."
            )

    @property
    def size(self) -> int:
        return 2 + len(self.levels)

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        return np.where(np.isnan(values), np.nan, np.searchsorted(self.levels, values)), None

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        evidence = np.empty(np.sum(last - first))
        _grow_levels(stats, first, last, rows, np.array(self.pseudocounts), evidence)
        return self.weight * evidence

    def shares(self, rows: Rows) -> Float[np.ndarray, " level"]:
        counts = self.scan(rows)[1][2:] + self.pseudocounts
        return counts / counts.sum()

    def estimate(self, rows: Rows) -> Estimate:
        shares, levels = self.shares(rows), np.array(self.levels)
        names = self.names or [f"{level:g}" for level in levels]
        parameters = {
            f"share_{name}": share for name, share in zip(names, shares.tolist(), strict=True)
        }
        if self.names:
            return Estimate("categories", parameters)
        moments = _moments(shares @ levels, shares @ (levels - shares @ levels) ** 2)
        return Estimate("categories", moments | parameters)


@dataclass(frozen=True)
class Hurdle(_Discrete):
    """Either one `resting` value, as for a dry day, or else a draw from `active`.

    That describes the cube root of the distance from it, in which amounts are nearly Gaussian.
    """

    resting: float
    #: Whether a row is active.
    gate: Categorical
    active: Regression

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.active.width + 1

    @property
    def size(self) -> int:
        return self.active.size + self.gate.size

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        rows, memory = self.active.features(amounts(values, self.resting), memory, context)
        return np.hstack([rows, np.where(np.isnan(values), np.nan, values != self.resting)]), memory

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        parts = [rows[:, :-1].copy(), rows[:, -1:].copy()]
        active, gate = grow_each([self.active, self.gate], stats, first, last, parts)
        return active + gate

    def estimate(self, rows: Rows) -> Estimate:
        active = self.active.estimate(rows[:, :-1].copy()).parameters
        rest, share = self.gate.shares(rows[:, -1:].copy()).tolist()
        # The third and sixth moments of a Gaussian.
        m, v = active["intercept"] ** 2, active["sd"] ** 2
        mean = share * active["intercept"] * (m + 3 * v)
        square = share * (m**3 + 15 * m**2 * v + 45 * m * v**2 + 15 * v**3)
        moments = _moments(self.resting + mean, square - mean**2)
        return Estimate(f"often {self.resting:g}", moments | {f"share_{self.resting:g}": rest})


def amounts(values: Float[np.ndarray, "*shape"], resting: float) -> Float[np.ndarray, "*shape"]:
    return np.where(values == resting, np.nan, np.cbrt(values - resting))


def categorical(
    channel: Channel, names: list[str] | None = None, weight: float = 1.0
) -> Categorical:
    """Over the channel's own values, with a prior halfway from even to their overall shares."""
    levels, counts = np.unique(channel[~np.isnan(channel)], return_counts=True)
    pseudocounts = (len(levels) * counts / counts.sum() + 1) / 3
    model = Categorical(tuple(levels.tolist()), tuple(pseudocounts.tolist()), weight=weight)
    return replace(model, names=tuple(names[int(code)] for code in levels)) if names else model


@kernel
def _grow_levels(
    stats: Stats,
    first: Bounds,
    last: Bounds,
    rows: Rows,
    pseudocounts: Float[np.ndarray, " level"],
    evidence: Evidence,
) -> None:
    """The statistics: rows, evidence, and the count of each level."""
    at, prior_rows = 0, pseudocounts.sum()
    for segment in range(len(stats)):
        for row in range(first[segment], last[segment]):
            if not np.isnan(rows[row, 0]):
                level = int(rows[row, 0])
                seen = stats[segment, 2 + level] + pseudocounts[level]
                stats[segment, 1] += math.log(seen / (stats[segment, 0] + prior_rows))
                stats[segment, 0] += 1
                stats[segment, 2 + level] += 1
            evidence[at] = stats[segment, 1]
            at += 1
