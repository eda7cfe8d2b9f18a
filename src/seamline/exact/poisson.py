"""Counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from seamline.data import Series, check_counts
from seamline.evidence.gamma import gamma_evidences
from seamline.exact.context import Context
from seamline.exact.model import Estimate, Evidence, Prior, Rows, Values, given_or
from seamline.exact.scale import Channel
from seamline.exact.sums import SumModel, Sums, positive_mean


@dataclass(frozen=True)
class Poisson(SumModel):
    """Counts with a rate ~ Gamma(shape alpha, rate beta)."""

    #: The shape of the rate's gamma prior.
    alpha: float = 1.0
    #: That prior's rate parameter. If unset, it centres the prior on the data.
    beta: Prior = None
    width = 2

    def check(self, series: Series) -> None:
        check_counts(series)

    def for_channel(self, channel: Channel, context: Context | None = None) -> Poisson:
        return Poisson(self.alpha, given_or(self.beta, self.alpha / positive_mean(channel)))

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        from scipy.special import gammaln

        return np.hstack([values, gammaln(values + 1)]), None

    def log_evidence(self, sums: Sums) -> Evidence:
        count, total, log_factorials = sums
        return gamma_evidences(float(self.alpha), float(self.beta), total, count) - log_factorials

    def estimate(self, rows: Rows) -> Estimate:
        count, total, _ = self.scan(rows)[1]
        return Estimate("Poisson", {"rate": float((self.alpha + total) / (self.beta + count))})
