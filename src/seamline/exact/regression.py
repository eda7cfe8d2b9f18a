"""Linear regression of one channel, averaged over the orders of its basis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.checks import check_choice, check_whole
from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.exact.basis import BASES, HIGHEST_ORDER, basis_name, coefficient_name, with_lags
from seamline.exact.context import Context, Input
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
from seamline.exact.season import Season
from seamline.jit import kernel

# A segment's statistics begin with: its observed rows; its elapsed rows; the time of its first row;
# and for correlated noise, the time of its last observed row and the log Jacobian of whitening.
# They end with that row's basis and value.
COUNT, _AGE, _ORIGIN, _LAST_TIME, WHITENING = range(5)
HEAD = 5
# A segment may stretch the season by about this share, as when everything falls by a quarter.
_SEASON_STRETCH = 0.25
# With more, a product of pivots can leave floating point's range.
_MOST_INPUTS = 30


@dataclass(frozen=True, kw_only=True)
class Regression(ChannelModel):
    """y - mean = basis · β + noise of variance σ², with each of `orders` equally likely.

    σ² ~ inverse Gamma(nu / 2, gamma / 2), and each coefficient ~ N(0, σ² delta2). The basis is 1,
    then powers of (the time since the segment began) / unit, or lags of (y - mean) / unit.
    The last three fields leave the textbook model.
    """

    #: `polynomial` for powers of the time since the segment began, or `autoregressive` for earlier
    #: rows.
    basis: str = "polynomial"
    #: The degrees of the polynomial, or the numbers of lags, to average over.
    orders: Any = (0, 1)
    #: The degrees of freedom of the noise variance's prior, inverse Gamma(`nu`/2, `gamma`/2).
    nu: float = 2.0
    #: The scale of that prior. If unset, `nu` × the noise variance seen in row-to-row differences.
    gamma: Prior = None
    #: Each coefficient's prior variance, as a multiple of the noise's. If unset, the data's
    #: variance over the noise's.
    delta2: Prior = None
    #: What is subtracted from the data. If unset, their mean.
    mean: Prior = None
    #: What the time or the lags are divided by. If unset, a third of the series, or the standard
    #: deviation.
    unit: Prior = None
    #: With a polynomial basis, makes the noise a stationary AR(1) process with this coefficient. σ²
    #: is then the innovations' variance.
    correlation: float = 0.0
    #: A variance that is added to every row's squared residual, which hides finer detail.
    blur: float = 0.0
    #: The power to which the evidence is raised.
    weight: float = 1.0
    # Further columns of the basis, which every order has. The season is also subtracted from y.
    _inputs: tuple[Input, ...] = field(default=(), repr=False)
    _season: Season | None = field(default=None, repr=False)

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

    def takes_inputs(self) -> bool:
        return True

    def check(self, series: Series) -> None:
        names = [each.name for each in self._inputs]
        if names and names != series.input_columns:
            raise SeamlineError(
                f"This likelihood needs the inputs {', '.join(names)}, which {series.name} lacks. "
                "Read it with those inputs."
            )

    def for_channel(self, channel: Channel, context: Context | None = None) -> Regression:
        context, scale = context or Context.of_rows(len(channel)), scale_of(channel)
        if len(context.input_columns) > _MOST_INPUTS:
            raise SeamlineError(f"exact takes at most {_MOST_INPUTS} inputs. Leave some out.")
        gamma = given_or(self.gamma, self.nu * scale.noise)
        mean = given_or(self.mean, scale.mean)
        # A level, a trend over a third of the series or a lag may each explain the whole spread.
        spread = scale.spread + (mean - scale.mean) ** 2
        unit = (np.ptp(context.time) + 1) / 3 if self._lags is None else math.sqrt(spread)
        return replace(
            self,
            gamma=gamma,
            mean=mean,
            delta2=given_or(self.delta2, max(spread * self.nu / gamma, 1.0)),
            unit=given_or(self.unit, float(unit)),
            _inputs=self._inputs or context.described_inputs(),
        )

    @property
    def _lags(self) -> int | None:
        return self.orders[-1] if self.basis == "autoregressive" else None

    @property
    def _shared(self) -> int:
        """The columns between the intercept and those that the orders add."""
        return len(self._inputs) + (self._season is not None)

    @property
    def _season_unit(self) -> float:
        return math.sqrt(self.gamma * self.delta2) / _SEASON_STRETCH

    @property
    def width(self) -> int:  # type: ignore[override]
        return self._shared + (self._lags or 0) + 2

    @property
    def size(self) -> int:
        columns = len(self._wanted)
        return HEAD + columns * (columns + 2) + columns + 1

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        """The inputs, the season and the lags, each in its unit; then the time, and y."""
        before, earlier = memory or (0, None)
        context = context or Context.of_rows(len(values), before)
        shared = [
            (context.inputs[:, [at]] - each.mean) / each.unit
            for at, each in enumerate(self._inputs)
        ]
        if (season := self.season(context)) is not None:
            values = values - season
            shared.append(season / self._season_unit)
        own, earlier = with_lags(values - self.mean, self._lags or 0, earlier)
        target = own[:, -1:] / math.sqrt(self.gamma)
        rows = np.hstack([*shared, own[:, :-1] / self.unit, context.time[:, None], target])
        rows[np.isnan(rows[:, : len(self._inputs)]).any(axis=1), -1] = np.nan
        return rows, (before + len(values), earlier)

    def season(self, context: Context) -> Values | None:
        return self._season(context.time)[:, None] if self._season else None

    @cached_property
    def _wanted(self) -> tuple[bool, ...]:
        """A tuple's length is known when a kernel is compiled, so its loops can be unrolled."""
        orders = range(-self._shared, self.orders[-1] + 1)
        return tuple(order in self.orders for order in orders)

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        most_rows = int(stats[:, COUNT].max()) + len(rows)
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
        order, beta, variance = self._best_fit(self.scan(rows)[1])
        beta = beta * math.sqrt(self.gamma)
        shared, beta = beta[1 : 1 + self._shared], np.delete(beta, range(1, 1 + self._shared))
        if self.basis == "polynomial":
            beta /= float(self.unit) ** np.arange(len(beta))
            beta[0] += self.mean
        else:
            beta[1:] /= self.unit
            beta[0] += self.mean * (1 - beta[1:].sum())
        parameters = {"intercept": float(beta[0])}
        parameters |= {coefficient_name(self.basis, k): float(beta[k]) for k in range(1, len(beta))}
        for each, standardised in zip(self._inputs, shared.tolist(), strict=False):
            parameters[f"coefficient_{each.name}"] = standardised / each.unit
            parameters["intercept"] -= standardised / each.unit * each.mean
        if self._season:
            parameters["season"] = 1 + float(shared[-1]) / self._season_unit
        parameters["sd"] = math.sqrt(self.gamma * variance)
        return Estimate(basis_name(self.basis, order), parameters)

    def _best_fit(
        self, stats: Float[np.ndarray, " stat"]
    ) -> tuple[int, Float[np.ndarray, " column"], float]:
        """The likeliest order, and its coefficients and noise variance in the features' units."""
        columns, count = len(self._wanted), stats[COUNT]
        factor = stats[HEAD : -columns - 1].reshape(columns, -1)
        squares = 1 + factor[:, -1] + count * self.blur / self.gamma
        log_dets = np.cumsum(np.log1p(np.diag(factor) * self.delta2))
        scores = -log_dets - (count + self.nu) * np.log(squares)
        order = max(self.orders, key=lambda order: scores[self._shared + order])
        used, beta = self._shared + order + 1, np.zeros(columns)
        upper = np.triu(factor[:used, :used], 1) + np.eye(used)
        beta[:used] = np.linalg.solve(upper, factor[:used, -2])
        return order, beta, squares[used - 1] / (count + self.nu)


@lru_cache(maxsize=8)
def _normalisers(nu: float, orders: int, size: int) -> Float[np.ndarray, " count"]:
    """The terms of the log evidence that depend only on the row count."""
    from scipy.special import gammaln

    count = np.arange(size)
    return gammaln((count + nu) / 2) - gammaln(nu / 2) - count / 2 * np.log(np.pi) - np.log(orders)


@kernel(forceinline=True)
def enter_row(
    own: Float[np.ndarray, " stat"],
    rows: Rows,
    row: int,
    columns: int,
    tick: float,
    correlation: float,
    entry: Float[np.ndarray, " column"],
) -> bool:
    """Count a row into a segment. If it is observed, `entry` gets its whitened basis and value."""
    given = rows.shape[1] - 2
    time = rows[row, given]
    if own[_AGE] == 0:
        own[_ORIGIN] = time
    own[_AGE] += 1
    entry[0], entry[columns], power = 1.0, rows[row, given + 1], 1.0
    if np.isnan(entry[columns]):
        return False
    for column in range(1, columns):
        if column <= given:
            entry[column] = rows[row, column - 1]
        else:
            power *= (time - own[_ORIGIN]) * tick
            entry[column] = power
    if correlation:
        # Keep what the last observed row does not predict, at the innovations' scale.
        gap, carried, stretch = time - own[_LAST_TIME], correlation, 1.0
        afresh = own[COUNT] == 0 or gap < 0  # time goes back where another run begins
        if gap > 1.5 or afresh:
            carried = 0.0 if afresh else math.pow(correlation, np.rint(gap))
            stretch = math.sqrt((1 - correlation**2) / (1 - carried**2))
            own[WHITENING] += math.log(stretch)
        own[_LAST_TIME], kept = time, len(own) - columns - 1
        for column in range(columns + 1):
            previous, own[kept + column] = own[kept + column], entry[column]
            entry[column] = stretch * (entry[column] - carried * previous)
    own[COUNT] += 1
    return True


@kernel(fastmath={"contract"}, allocates=False)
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
    columns, at = len(wanted), 0
    for segment in range(len(stats)):
        own = stats[segment]
        for row in range(first[segment], last[segment]):
            if enter_row(own, rows, row, columns, tick, correlation, entry):
                share = 1.0
                for column in range(columns):
                    line, lead = HEAD + column * (columns + 2), entry[column]
                    before = own[line + column] + precision
                    own[line + column] += share * lead * lead
                    share /= own[line + column] + precision
                    for later in range(column + 1, columns + 1):
                        entry[later] -= lead * own[line + later]
                        own[line + later] += share * lead * entry[later]
                    share *= before
                    own[line + columns + 1] += share * entry[columns] ** 2
            # The highest order fits best, so the others are summed relative to it.
            power, prior_squares = -0.5 * (own[COUNT] + nu), 1.0 + own[COUNT] * blur
            best_fit = power * math.log(prior_squares + own[HEAD + columns * (columns + 2) - 1])
            occam, total = 1.0, 0.0
            for column in range(columns):
                line = HEAD + column * (columns + 2)
                occam *= math.sqrt(precision / (own[line + column] + precision))
                if column == columns - 1:
                    total += occam
                elif wanted[column]:
                    fit = power * math.log(prior_squares + own[line + columns + 1])
                    total += occam * math.exp(fit - best_fit)
            standardised = (
                normalisers[int(own[COUNT])] + own[WHITENING] + best_fit + math.log(total)
            )
            evidence[at] = weight * standardised + own[COUNT] * log_jacobian
            at += 1
