"""Each regime's share of the rows, which keeps rare ones alive where no label speaks for them.

A network that learns from its own posterior gives each doubtful row to the commoner regime, and is
then surer of it. So the posterior favours a regime that is rare, or that has begun to shrink.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

# What is left of a count after a step, and the steps that settle the shares of unlabelled rows.
_KEPT, _SETTLING_STEPS = 0.97, 25
# The nats for a regime that has shrunk by a factor of e.
_RESTORING = 4.0
# Added to a share, so that an absent regime's favour is bounded.
_RARE_FLOOR, _SHRUNK_FLOOR = 1e-3, 3e-3


@dataclass
class Shares:
    """As plain data, which is how a checkpoint holds it."""

    #: Running counts of the targets: of all rows, and of those without an anchor.
    counts: list[list[float]] | None = None
    #: The steps since the anchors let go, and the second counts once those had settled.
    free_steps: int = 0
    settled: list[float] | None = None

    def add(self, counts: Float[np.ndarray, "2 regime"], holding: bool) -> None:
        counts = counts * [[1], [not holding]]
        earlier = np.array(self.counts) if self.counts else np.zeros_like(counts)
        counts = np.where(counts.any(1, keepdims=True), _KEPT * earlier + counts, earlier)
        self.counts, self.free_steps = counts.tolist(), self.free_steps + (not holding)
        if self.free_steps == _SETTLING_STEPS and counts[1].any():
            self.settled = counts[1].tolist()

    def favour(self) -> Float[np.ndarray, " regime"] | None:
        """In nats an observation."""
        if not self.counts or not any(self.counts[0]):
            return None
        shares, free = (np.divide(each, sum(each) or 1) for each in self.counts)
        # The commonest regime is often "anything else". To even that out would eat into it.
        others, logs = np.delete(shares, shares.argmax()), np.log(shares + _RARE_FLOOR)
        usual = np.average(np.log(others + _RARE_FLOOR), weights=others + 1e-12)
        favour = (usual - logs).clip(0)
        if self.settled:
            before = np.divide(self.settled, sum(self.settled))
            favour += _RESTORING * np.log((before + _SHRUNK_FLOOR) / (free + _SHRUNK_FLOOR)).clip(0)
        return favour
