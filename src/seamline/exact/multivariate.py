"""Regression of all channels together, with a full covariance of the noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from seamline.checks import check_choice, check_whole
from seamline.errors import SeamlineError
from seamline.evidence.gaussian import log_evidence
from seamline.exact.basis import BASES, HIGHEST_ORDER, basis_name, coefficient_name, with_lags
from seamline.exact.context import Context
from seamline.exact.lengths import Lengths
from seamline.exact.model import (
    Bounds,
    Estimate,
    Evidence,
    FittedModel,
    Prior,
    Rows,
    Stats,
    Values,
    check_numbers,
    given_or,
)
from seamline.exact.scale import scale_of
from seamline.jit import kernel

Square = Float[np.ndarray, "size size"]


@dataclass(frozen=True, kw_only=True)
class FullCovariance(FittedModel):
    """Y - mean = basis · B + noise of covariance Σ. A row with any missing cell is skipped.

    Σ ~ inverse Wishart(nu + channels - 1, diag(gamma)), so that each channel alone has the prior
    of a `Regression`, whose basis this also shares. B ~ matrix normal(B₀, delta2 I, Σ), where B₀
    is 0 but for `persistence`, the coefficient expected of each channel's own first lag.
    """

    #: `polynomial` for powers of the time since the segment began, or `autoregressive` for earlier
    #: rows.
    basis: str = "polynomial"
    #: The degree of the polynomial, or the number of lags. Giving the setting
    #: `basis=autoregressive` raises 0 to 1.
    order: int = 0
    #: The covariance is inverse Wishart, with `nu` + channels − 1 degrees of freedom.
    nu: float = 3.0
    #: The diagonal of that prior's scale. If unset, `nu` × the noise variance seen in row-to-row
    #: differences.
    gamma: Prior = None
    #: Each coefficient's prior variance, as a multiple of the noise's. If unset, the data's
    #: variance over the noise's.
    delta2: Prior = None
    #: What is subtracted from the data. If unset, their mean.
    mean: Prior = None
    #: What the time or the lags are divided by. If unset, a third of the series, or the standard
    #: deviation.
    unit: Prior = None
    #: The prior mean of a channel's own first lag. If unset, its coefficient over the whole series.
    persistence: Prior = None

    def __post_init__(self) -> None:
        check_choice("basis", self.basis, BASES)
        check_whole("order", self.order, 0, HIGHEST_ORDER[self.basis])
        check_numbers(self, "nu", "delta2")
        check_numbers(self, "gamma", many=True)
        check_numbers(self, "unit", many=self.basis == "autoregressive")
        check_numbers(self, "mean", "persistence", above=-np.inf, many=True)

    def with_priors(self, values: Values, lengths: Lengths, context: Context | None = None) -> Self:
        centre, _, spread, noise, *_ = np.array([scale_of(channel) for channel in values.T]).T
        gamma = self._each("gamma", self.nu * noise)
        mean = self._each("mean", centre)
        spread = spread + (mean - centre) ** 2
        # Centred on 0, the prior would have to be so wide to reach a smooth channel's coefficient
        # that no segment could pay for its channels² lags.
        persistence = self._each("persistence", _persistence(values - mean) * bool(self._lags))
        unexplained = spread * (1 - persistence**2) if self._lags == 1 else spread
        delta2 = given_or(self.delta2, max(float(np.mean(unexplained * self.nu / gamma)), 1.0))
        if self.basis == "polynomial":
            unit = given_or(self.unit, len(values) / 3)
        else:
            unit = self._each("unit", np.sqrt(spread))
        return replace(
            self, gamma=gamma, mean=mean, delta2=delta2, unit=unit, persistence=persistence
        )

    def _each(
        self, name: str, default: Float[np.ndarray, " channel"]
    ) -> Float[np.ndarray, " channel"]:
        given = np.asarray(given_or(getattr(self, name), default), dtype=np.float64)
        if given.ndim and len(given) != len(default):
            raise SeamlineError(
                f"{name} has {len(given)} numbers but there are {len(default)} channels; "
                "give one number, or one for each."
            )
        return given + np.zeros(len(default))

    @property
    def _lags(self) -> int:
        return self.order if self.basis == "autoregressive" else 0

    @property
    def _powers(self) -> int:
        """The columns of the basis that come from time: 1, then any higher powers."""
        return 1 + self.order - self._lags

    @property
    def _precisions(self) -> Float[np.ndarray, " basis"]:
        return np.full(self._powers + self._lags * len(self.mean), 1 / self.delta2)

    @property
    def _tick(self) -> float:
        return 1 / self.unit if self.basis == "polynomial" else 0.0

    @property
    def size(self) -> int:
        return 2 + (len(self._precisions) + len(self.mean)) ** 2

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        rows, memory = with_lags(values - self.mean, self._lags, memory)
        if self._lags:
            rows[:, -len(self.mean) :] -= self.persistence * rows[:, : len(self.mean)]
        return rows / np.hstack([*[self.unit] * self._lags, np.sqrt(self.gamma)]), memory

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        evidence, channels = np.empty(np.sum(last - first)), len(self.mean)
        _grow(
            stats, first, last, rows, self._tick, self._precisions, self.nu + channels - 1.0,
            np.ones(channels), -0.5 * np.log(self.gamma).sum(), evidence,
        )  # fmt: skip
        return evidence

    def estimate(self, rows: Rows) -> Estimate:
        count, coefficients, scatter = self._regress(rows)
        root = np.sqrt(self.gamma)
        coefficients = coefficients * root
        parameters = {"intercept": self.mean + coefficients[0]}
        for order in range(1, self.order + 1):
            if self._lags:
                # Entry [i, j] is the effect of channel j's lag on channel i.
                effect = np.split(coefficients[1:], self.order)[order - 1].T / self.unit
                effect += np.diag(self.persistence) * (order == 1)
                parameters["intercept"] -= effect @ self.mean
            else:
                effect = coefficients[order] * self._tick**order
            parameters[coefficient_name(self.basis, order)] = effect
        parameters["covariance"] = (
            (scatter + np.eye(len(root))) * np.outer(root, root) / (count + self.nu)
        )
        return Estimate(basis_name(self.basis, self.order), parameters)

    def _regress(self, rows: Rows) -> tuple[int, Float[np.ndarray, "basis channel"], Square]:
        """A segment's observed rows, posterior mean of B, and residual scatter, standardised."""
        seen = np.flatnonzero(~np.isnan(rows[:, -1]))
        powers = (seen[:, None] * self._tick) ** np.arange(self._powers)
        basis, targets = np.split(np.hstack([powers, rows[seen]]), [len(self._precisions)], axis=1)
        basis = np.vstack([basis, np.diag(np.sqrt(self._precisions))])
        targets = np.pad(targets, ((0, len(self._precisions)), (0, 0)))
        coefficients = np.linalg.lstsq(basis, targets)[0]
        residuals = targets - basis @ coefficients
        return len(seen), coefficients, residuals.T @ residuals


def _persistence(centred: Values) -> Float[np.ndarray, " channel"]:
    """Each channel's least-squares coefficient on its own previous row."""
    before, after = np.hsplit(np.nan_to_num(with_lags(centred, 1, None)[0]), 2)
    squares = np.sum(before**2, axis=0)
    return np.clip(np.sum(before * after, axis=0) / np.where(squares > 0, squares, 1), -1, 1)


@kernel
def add_row(
    stats: Float[np.ndarray, " stat"],
    row: Float[np.ndarray, " feature"],
    tick: float,
    entry: Float[np.ndarray, " size"],
) -> Square:
    """Update the observed rows, the elapsed rows and the Gram matrix, and return the last."""
    size, powers = len(entry), len(entry) - len(row)
    gram = stats[2:].reshape(size, size)
    if not np.isnan(row[0]):
        stats[0] += 1
        entry[0] = 1.0
        for column in range(1, size):
            entry[column] = (
                entry[column - 1] * stats[1] * tick if column < powers else row[column - powers]
            )
        for line in range(size):
            for column in range(line + 1):
                gram[line, column] += entry[line] * entry[column]
    stats[1] += 1
    return gram


@kernel
def _grow(
    stats: Stats,
    first: Bounds,
    last: Bounds,
    rows: Rows,
    tick: float,
    precisions: Float[np.ndarray, " basis"],
    dof: float,
    scale: Float[np.ndarray, " channel"],
    log_jacobian: float,
    evidence: Evidence,
) -> None:
    size, at = len(precisions) + len(scale), 0
    entry, work = np.empty(size), np.empty((size, size))
    for segment in range(len(stats)):
        for row in range(first[segment], last[segment]):
            gram = add_row(stats[segment], rows[row], tick, entry)
            count = stats[segment, 0]
            evidence[at] = log_evidence(count, gram, precisions, dof, scale, work)
            evidence[at] += count * log_jacobian
            at += 1
