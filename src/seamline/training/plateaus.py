"""The course of learning without labels: slow down at each plateau of the ELBO."""

import math
from collections.abc import Callable
from dataclasses import dataclass

_LEAST_GAIN = 0.003  # nats a row and channel, over `patience` steps
#: The share of the learning rate that is left after each plateau.
SLOWDOWNS = (1.0, 0.3, 0.1)


@dataclass
class Progress:
    """The mean ELBO over the current steps, the best such mean, and how often it has stalled."""

    summed: float = 0.0
    counted: int = 0
    best: float = -math.inf
    plateaus: int = 0
    #: Steps in a row that were not finite.
    skipped: int = 0

    @property
    def slowdown(self) -> float:
        return SLOWDOWNS[min(self.plateaus, len(SLOWDOWNS) - 1)]

    @property
    def converged(self) -> bool:
        return self.plateaus >= len(SLOWDOWNS)

    def count(
        self, gain: float, patience: int, channels: int, over_ranks: Callable[[float], float]
    ) -> None:
        self.summed, self.counted = self.summed + gain, self.counted + 1
        if self.counted >= patience:
            mean = over_ranks(self.summed / self.counted)
            self.plateaus += mean < self.best + _LEAST_GAIN * channels
            self.summed, self.counted, self.best = 0.0, 0, max(mean, self.best)
