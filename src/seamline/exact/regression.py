"""Linear regression of one channel, averaged over the orders of its basis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.checks import check_choice, check_whole
from seamline.errors import SeamlineError
from seamline.exact.basis import BASES, HIGHEST_ORDER, basis_name, coefficient_name, with_lags
from seamline.exact.independent import ChannelModel
from seamline.exact.model import (
    Bounds,
    Estimate,
    Evidence,
    Prior,
    Rows,
    Stats,
    Values,
    check_numbers,
    given_or,
)
from seamline.exact.scale import Channel, scale_of
from seamline.jit import kernel

# A segment's statistics begin with: its observed rows; its elapsed rows; for correlated noise, the
# time and value of its last observed row, and the log Jacobian of whitening.
_COUNT, _AGE, _LAST_AGE, _LAST_VALUE, _WHITENING = range(5)
_HEAD = 5


@dataclass(frozen=True, kw_only=True)
class Regression(ChannelModel):
    """y - mean = basis · β + noise of variance σ², with each of `orders` equally likely.

    σ² ~ inverse Gamma(nu / 2, gamma / 2), and each coefficient ~ N(0, σ² delta2). The basis is 1,
    then powers of (rows since the segment began) / unit, or lags of (y - mean) / unit.

    The last three fields leave the textbook model. With a polynomial basis, `correlation` makes
    the noise a stationary AR(1) process, of which σ² is the innovations' variance. `blur` is added
    to every row's squared residual, which hides finer detail. The evidence is raised to `weight`.
    """

    basis: str = "polynomial"
    orders: Any = (0, 1)
    nu: float = 2.0
    gamma: Prior = None
    delta2: Prior = None
    mean: Prior = None
    unit: Prior = None
    correlation: float = 0.0
    blur: float = 0.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        check_choice("basis", self.basis, BASES)
        orders = list(self.orders) if isinstance(self.orders, Iterable) else [self.orders]
        if not orders:
            raise SeamlineError("orders is empty; list at least one, such as [0, 1].")
        for order in orders:
            check_whole("Each of orders", order, 0, HIGHEST_ORDER[self.basis])
        object.__setattr__(self, "orders", tuple(sorted({int(order) for order in orders})))
        check_numbers(self, "nu", "gamma", "delta2", "unit")
        check_numbers(self, "mean", "correlation", above=-np.inf)
        if abs(self.correlation) >= 1 or (self.correlation and self.basis != "polynomial"):
            raise SeamlineError(
                "correlation must lie between -1 and 1, and needs the polynomial basis."
            )
        check_numbers(self, *(name for name in ("blur", "weight") if getattr(self, name) != 0))

    def for_channel(self, channel: Channel) -> Regression:
        scale = scale_of(channel)
        gamma = given_or(self.gamma, self.nu * scale.noise)
        mean = given_or(self.mean, scale.mean)
        # A level, a trend over a third of the series or a lag may each explain the whole spread.
        spread = scale.spread + (mean - scale.mean) ** 2
        unit = len(channel) / 3 if self.basis == "polynomial" else math.sqrt(spread)
        delta2 = given_or(self.delta2, max(spread * self.nu / gamma, 1.0))
        return replace(self, gamma=gamma, mean=mean, delta2=delta2, unit=given_or(self.unit, unit))

    @property
    def width(self) -> int:  # type: ignore[override]
        return 1 + (self.orders[-1] if self.basis == "autoregressive" else 0)

    @property
    def size(self) -> int:
        columns = self.orders[-1] + 1
        return _HEAD + columns * (columns + 2)

    def features(self, values: Values, memory: Any = None) -> tuple[Rows, Any]:
        rows, memory = with_lags(values - self.mean, self.width - 1, memory)
        rows[:, :-1] /= self.unit
        rows[:, -1] /= math.sqrt(self.gamma)
        return rows, memory

    @cached_property
    def _wanted(self) -> tuple[bool, ...]:
        """A tuple's length is known when a kernel is compiled, so its loops can be unrolled."""
        return tuple(order in self.orders for order in range(self.orders[-1] + 1))

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        most_rows = int(stats[:, _COUNT].max()) + len(rows)
        evidence = np.empty(np.sum(last - first))
        _grow(
            stats, first, last, rows, self._wanted, float(self.nu), 1 / self.delta2, 1 / self.unit,
            self.blur / self.gamma, float(self.correlation), float(self.weight),
            -0.5 * math.log(self.gamma),
            _normalisers(self.nu, len(self.orders), 1 << most_rows.bit_length()),
            np.empty(len(self._wanted) + 1), evidence,
        )  # fmt: skip
        return evidence

    def estimate(self, rows: Rows) -> Estimate:
        stats = self.scan(rows)[1]
        count, factor = stats[_COUNT], stats[_HEAD:].reshape(len(self._wanted), -1)
        squares = 1 + factor[:, -1] + count * self.blur / self.gamma
        log_dets = np.cumsum(np.log1p(np.diag(factor) * self.delta2))
        scores = -log_dets - (count + self.nu) * np.log(squares)
        order = max(self.orders, key=lambda order: scores[order])
        used = factor[: order + 1]
        beta = np.zeros(len(factor))
        beta[: order + 1] = np.linalg.solve(
            np.triu(used[:, : order + 1], 1) + np.eye(order + 1), used[:, -2]
        )
        beta *= math.sqrt(self.gamma)
        if self.basis == "polynomial":
            beta /= float(self.unit) ** np.arange(len(beta))
            beta[0] += self.mean
        else:
            beta[1:] /= self.unit
            beta[0] += self.mean * (1 - beta[1:].sum())
        parameters = {"intercept": float(beta[0])}
        parameters |= {coefficient_name(self.basis, k): float(beta[k]) for k in range(1, len(beta))}
        parameters["sd"] = math.sqrt(self.gamma * squares[order] / (count + self.nu))
        return Estimate(basis_name(self.basis, order), parameters)


@lru_cache(maxsize=8)
def _normalisers(nu: float, orders: int, size: int) -> Float[np.ndarray, " count"]:
    """The terms of the log evidence that depend only on the row count."""
    from scipy.special import gammaln

    count = np.arange(size)
    return gammaln((count + nu) / 2) - gammaln(nu / 2) - count / 2 * np.log(np.pi) - np.log(orders)


@kernel(fastmath={"contract"})
def _grow(
    stats: Stats,
    first: Bounds,
    last: Bounds,
    rows: Rows,
    wanted: tuple[bool, ...],
    nu: float,
    precision: float,
    tick: float,
    blur: float,
    correlation: float,
    weight: float,
    log_jacobian: float,
    normalisers: Float[np.ndarray, " count"],
    entry: Float[np.ndarray, " column"],
    evidence: Evidence,
) -> None:
    """Rotate each row into the LDLᵀ factor of the segment's Gram matrix (Gentleman's update).

    No sum of squares is ever subtracted from another, and since the orders are nested one factor
    serves them all. After their head, the statistics have a line for each order: D on the
    diagonal, Lᵀ and the target to its right, and last the residual sum of squares.
    """
    columns, lags, at = len(wanted), rows.shape[1] - 1, 0
    for segment in range(len(stats)):
        own = stats[segment]
        for row in range(first[segment], last[segment]):
            entry[0], entry[columns] = 1.0, rows[row, lags]
            for column in range(1, columns):
                entry[column] = (
                    rows[row, column - 1] if lags else entry[column - 1] * own[_AGE] * tick
                )
            if not np.isnan(entry[columns]):
                if correlation:
                    # Keep what the last observed row does not predict, at the innovations' scale.
                    gap, carried, stretch = own[_AGE] - own[_LAST_AGE], correlation, 1.0
                    if gap != 1 or own[_COUNT] == 0:
                        carried = math.pow(correlation, gap) if own[_COUNT] else 0.0
                        stretch = math.sqrt((1 - correlation**2) / (1 - carried**2))
                        own[_WHITENING] += math.log(stretch)
                    entry[columns] = stretch * (entry[columns] - carried * own[_LAST_VALUE])
                    for column in range(columns):
                        entry[column] = stretch * (entry[column] - carried)
                        carried *= own[_LAST_AGE] * tick
                    own[_LAST_AGE], own[_LAST_VALUE] = own[_AGE], rows[row, lags]
                own[_COUNT] += 1
                share = 1.0
                for column in range(columns):
                    line, lead = _HEAD + column * (columns + 2), entry[column]
                    before = own[line + column] + precision
                    own[line + column] += share * lead * lead
                    share /= own[line + column] + precision
                    for later in range(column + 1, columns + 1):
                        entry[later] -= lead * own[line + later]
                        own[line + later] += share * lead * entry[later]
                    share *= before
                    own[line + columns + 1] += share * entry[columns] ** 2
            own[_AGE] += 1
            # The highest order fits best, so the others are summed relative to it.
            power, prior_squares = -0.5 * (own[_COUNT] + nu), 1.0 + own[_COUNT] * blur
            best_fit = power * math.log(prior_squares + own[_HEAD + columns * (columns + 2) - 1])
            occam, total = 1.0, 0.0
            for column in range(columns):
                line = _HEAD + column * (columns + 2)
                occam *= math.sqrt(precision / (own[line + column] + precision))
                if column == columns - 1:
                    total += occam
                elif wanted[column]:
                    fit = power * math.log(prior_squares + own[line + columns + 1])
                    total += occam * math.exp(fit - best_fit)
            standardised = (
                normalisers[int(own[_COUNT])] + own[_WHITENING] + best_fit + math.log(total)
            )
            evidence[at] = weight * standardised + own[_COUNT] * log_jacobian
            at += 1
