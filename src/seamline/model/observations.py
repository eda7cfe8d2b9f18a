"""What the networks are given: an observation at each of some rows of each run."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


@dataclass
class Observations:
    """A batch of runs, padded to one length."""

    values: Float[Tensor, "batch time observed"]
    seen: Bool[Tensor, "batch time observed"]
    #: Rows whose latent state counts: not padding, and not a window with too little to go on.
    latent: Bool[Tensor, "batch time"]
    lengths: Int[Tensor, " batch"]

    def to(self, device: torch.device) -> "Observations":
        return Observations(*(tensor.to(device) for tensor in vars(self).values()))

    @property
    def inside(self) -> Bool[Tensor, "batch time"]:
        """False in the padding."""
        return (
            torch.arange(self.values.shape[1], device=self.lengths.device) < self.lengths[:, None]
        )

    def every(self, stride: int) -> "Observations":
        values, seen, latent = (each[:, ::stride] for each in (self.values, self.seen, self.latent))
        return Observations(values, seen, latent, -(-self.lengths // stride))

    @staticmethod
    def join(runs: Sequence["Observations"]) -> "Observations":
        """One batch from batches of one run each."""
        return Observations(
            pad_sequence([run.values[0] for run in runs], batch_first=True),
            pad_sequence([run.seen[0] for run in runs], batch_first=True),
            pad_sequence([run.latent[0] for run in runs], batch_first=True),
            torch.cat([run.lengths for run in runs]),
        )
