"""Successes and failures."""

from __future__ import annotations

from dataclasses import dataclass

from seamline.data import Series, check_binary
from seamline.exact.context import Context
from seamline.exact.model import Estimate, Evidence, Rows
from seamline.exact.scale import Channel
from seamline.exact.sums import SumModel, Sums


@dataclass(frozen=True)
class Bernoulli(SumModel):
    """Rows of 0 and 1, with a probability of 1 ~ Beta(alpha, beta)."""

    #: The ones that the beta prior counts as already seen.
    alpha: float = 1.0
    #: The zeros that it counts as already seen.
    beta: float = 1.0

    def check(self, series: Series) -> None:
        check_binary(series)

    def for_channel(self, channel: Channel, context: Context | None = None) -> Bernoulli:
        return self

    def log_evidence(self, sums: Sums) -> Evidence:
        from scipy.special import betaln

        count, ones = sums
        return betaln(self.alpha + ones, self.beta + count - ones) - betaln(self.alpha, self.beta)

    def estimate(self, rows: Rows) -> Estimate:
        count, ones = self.scan(rows)[1]
        probability = (self.alpha + ones) / (self.alpha + self.beta + count)
        return Estimate("Bernoulli", {"probability": float(probability)})
