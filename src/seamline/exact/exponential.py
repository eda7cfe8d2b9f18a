"""Waiting times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.evidence.gamma import gamma_evidences
from seamline.exact.context import Context
from seamline.exact.model import Estimate, Evidence, Prior, Rows, given_or
from seamline.exact.scale import Channel
from seamline.exact.sums import SumModel, Sums, positive_mean


@dataclass(frozen=True)
class Exponential(SumModel):
    """Waits with a rate ~ Gamma(shape alpha, rate beta)."""

    #: The shape of the rate's gamma prior.
    alpha: float = 1.0
    #: That prior's rate parameter. If unset, it centres the prior on the data.
    beta: Prior = None

    def check(self, series: Series) -> None:
        for row, channel in np.argwhere(series.values < 0)[:1]:
            raise SeamlineError(
                f"{series.name}, row {row}, column {series.columns[channel]!r}: "
                f"{series.values[row, channel]:g} is negative, so it is no waiting time; "
                "choose another likelihood."
            )

    def for_channel(self, channel: Channel, context: Context | None = None) -> Exponential:
        return Exponential(self.alpha, given_or(self.beta, self.alpha * positive_mean(channel)))

    def log_evidence(self, sums: Sums) -> Evidence:
        count, total = sums
        return gamma_evidences(float(self.alpha), float(self.beta), count, total)

    def estimate(self, rows: Rows) -> Estimate:
        count, total = self.scan(rows)[1]
        return Estimate("exponential", {"rate": float((self.alpha + count) / (self.beta + total))})
