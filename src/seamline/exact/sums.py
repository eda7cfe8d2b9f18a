"""What the Poisson, exponential and Bernoulli models share: evidence from running sums."""

from abc import abstractmethod

import numpy as np
from jaxtyping import Float

from seamline.exact.independent import ChannelModel
from seamline.exact.model import Bounds, Evidence, Rows, Stats, Values, check_numbers
from seamline.jit import kernel

Sums = Float[np.ndarray, "stat entry"]


class SumModel(ChannelModel):
    """A model whose statistics are the number of observed rows, then the sum of each feature."""

    def __post_init__(self) -> None:
        check_numbers(self, "alpha", "beta")

    @abstractmethod
    def log_evidence(self, sums: Sums) -> Evidence: ...

    def gaussian_channels(self, values: Values) -> list[int]:
        return []

    @property
    def size(self) -> int:
        return 1 + self.width

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        sums = np.empty((self.size, np.sum(last - first)))
        _running_sums(stats, first, last, rows, sums)
        return self.log_evidence(sums)


def positive_mean(channel: Float[np.ndarray, " time"]) -> float:
    """The mean of the observed rows; 1 if there is nothing to go by."""
    total = float(np.nansum(channel))
    return total / int(np.sum(~np.isnan(channel))) if total > 0 else 1.0


@kernel
def _running_sums(stats: Stats, first: Bounds, last: Bounds, rows: Rows, sums: Sums) -> None:
    at = 0
    for segment in range(len(stats)):
        for row in range(first[segment], last[segment]):
            if not np.isnan(rows[row, 0]):
                stats[segment, 0] += 1
                for feature in range(rows.shape[1]):
                    stats[segment, 1 + feature] += rows[row, feature]
            for stat in range(len(sums)):
                sums[stat, at] = stats[segment, stat]
            at += 1
