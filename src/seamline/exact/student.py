"""Regression under noise with heavy tails."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from seamline.exact.model import Bounds, Estimate, Evidence, Rows, Stats
from seamline.exact.regression import COUNT, HEAD, WHITENING, Regression, enter_row
from seamline.jit import kernel

# Each order's statistics: its log evidence, the noise's squared scale, and the rows' worth of
# information about that; then the coefficients' means, and their covariance in units of the scale.
_EVIDENCE, _SCALE, _INFORMATION, _MEANS = range(4)


@dataclass(frozen=True, kw_only=True)
class Student(Regression):
    """`Regression` with Student's t noise of `dof` degrees of freedom, and `sd` as its scale.

    No prior is conjugate to it. A segment's evidence is the product of a robust filter's
    predictions (Masreliez, 1975), which is a density, and is `Regression`'s as `dof` grows.
    """

    dof: float = 4.0

    @property
    def size(self) -> int:
        columns = len(self._wanted)
        return HEAD + len(self.orders) * (_MEANS + columns + columns**2) + columns + 1

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        evidence, columns = np.empty(np.sum(last - first)), len(self._wanted)
        most_rows = int(stats[:, COUNT].max()) + len(rows)
        _grow(
            stats, first, last, rows, self._wanted, float(self.nu), float(self.dof),
            float(self.delta2), 1 / self.unit, self.blur / self.gamma, float(self.correlation),
            float(self.weight), -0.5 * math.log(self.gamma),
            _normalisers(self.nu, self.dof, 1 << most_rows.bit_length()),
            np.empty(columns + 1), np.empty(columns), evidence,
        )  # fmt: skip
        return evidence

    def estimate(self, rows: Rows) -> Estimate:
        estimate = super().estimate(rows)
        return Estimate(f"{estimate.name} with heavy tails", estimate.parameters)

    def _best_fit(
        self, stats: Float[np.ndarray, " stat"]
    ) -> tuple[int, Float[np.ndarray, " column"], float]:
        columns = len(self._wanted)
        filters = stats[HEAD : -columns - 1].reshape(len(self.orders), -1)
        best = filters[at := int(filters[:, _EVIDENCE].argmax())]
        return self.orders[at], best[_MEANS : _MEANS + columns], best[_SCALE] or 1 / self.nu


@lru_cache(maxsize=16)
def _normalisers(nu: float, dof: float, size: int) -> Float[np.ndarray, " count"]:
    """The log constant of the density that predicts the row after so many."""
    from scipy.special import gammaln

    freedom = np.minimum(nu + np.arange(size), dof)
    return gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2


@kernel(fastmath={"contract"}, allocates=False)
def _grow(
    stats: Stats,
    first: Bounds,
    last: Bounds,
    rows: Rows,
    wanted: tuple[bool, ...],
    nu: float,
    dof: float,
    delta2: float,
    tick: float,
    blur: float,
    correlation: float,
    weight: float,
    log_jacobian: float,
    normalisers: Float[np.ndarray, " count"],
    entry: Float[np.ndarray, " column"],
    gain: Float[np.ndarray, " column"],
    evidence: Evidence,
) -> None:
    columns, at = len(wanted), 0
    for segment in range(len(stats)):
        own = stats[segment]
        for row in range(first[segment], last[segment]):
            observed = enter_row(own, rows, row, columns, tick, correlation, entry)
            head, best, total, orders = HEAD, -np.inf, 0.0, 0
            for order in range(columns):
                if not wanted[order]:
                    continue
                means, covariance = head + _MEANS, head + _MEANS + columns
                if observed:
                    if own[COUNT] == 1:
                        own[head + _SCALE] = 1 / nu
                        for one in range(order + 1):
                            own[covariance + one * (columns + 1)] = delta2
                    error, spread = entry[columns], 1.0
                    for one in range(columns):
                        gain[one] = 0.0
                        for other in range(columns):
                            gain[one] += own[covariance + one * columns + other] * entry[other]
                        error -= own[means + one] * entry[one]
                        spread += gain[one] * entry[one]
                    spread = max(spread, 1.0)
                    variance = own[head + _SCALE] * spread
                    square = (error * error + blur * spread) / variance
                    freedom = min(nu + own[COUNT] - 1, dof)
                    own[head + _EVIDENCE] += normalisers[int(own[COUNT]) - 1] - 0.5 * (
                        math.log(variance) + (freedom + 1) * math.log1p(square / freedom)
                    )
                    # While the coefficients are in doubt, a far row is no outlier.
                    tails = dof * spread
                    trust, information = (tails + 1) / (tails + square), (tails + 1) / (tails + 3)
                    # Among the first few, it may be the earlier rows that were the outliers.
                    if own[COUNT] <= 4 and trust < 1:
                        information -= (1 - trust) * min(square, delta2) / own[COUNT] ** 2
                    for one in range(columns):
                        own[means + one] += gain[one] * trust * error / spread
                        shrink = gain[one] * information / spread
                        for other in range(columns):
                            own[covariance + one * columns + other] -= shrink * gain[other]
                    own[head + _INFORMATION] += tails / (tails + 3)
                    own[head + _SCALE] *= 1 + (trust * square - 1) / (nu + own[head + _INFORMATION])
                fit = own[head + _EVIDENCE]
                if orders == 0:
                    best, total = fit, 1.0
                elif fit > best:
                    best, total = fit, 1.0 + total * math.exp(best - fit)
                else:
                    total += math.exp(fit - best)
                head, orders = covariance + columns * columns, orders + 1
            standardised = best + math.log(total / orders) + own[WHITENING]
            evidence[at] = weight * standardised + own[COUNT] * log_jacobian
            at += 1
