"""What the networks are given: an observation at each of some rows of each run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence


@dataclass
class Observations:
    """A batch of runs, padded to one length."""

    values: Float[Tensor, "batch time observed"]
    seen: Bool[Tensor, "batch time observed"]
    #: Rows whose latent state counts: not padding, and not a window with too little to go on.
    latent: Bool[Tensor, "batch time"]
    lengths: Int[Tensor, " batch"]
    inputs: Float[Tensor, "batch time covariate"] | None = None

    def each(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        fields = {name: change(own) for name, own in vars(self).items() if own is not None}
        return Observations(**fields)

    def to(self, device: torch.device) -> "Observations":
        return self if self.values.device == device else self.each(lambda own: own.to(device))

    @property
    def inside(self) -> Bool[Tensor, "batch time"]:
        """False in the padding."""
        return (
            torch.arange(self.values.shape[1], device=self.lengths.device) < self.lengths[:, None]
        )

    @property
    def follows(self) -> Bool[Tensor, "batch time"]:
        """The rows whose state follows from the one before them in the batch."""
        return pad(self.latent[:, 1:], (1, 0))

    def every(self, stride: int) -> "Observations":
        return self.each(lambda own: own[:, ::stride] if own.ndim > 1 else -(-own // stride))

    @staticmethod
    def join(runs: Sequence["Observations"]) -> "Observations":
        """One batch from batches of one run each."""
        inputs = [run.inputs[0] for run in runs if run.inputs is not None]
        return Observations(
            pad_sequence([run.values[0] for run in runs], batch_first=True),
            pad_sequence([run.seen[0] for run in runs], batch_first=True),
            pad_sequence([run.latent[0] for run in runs], batch_first=True),
            torch.cat([run.lengths for run in runs]),
            pad_sequence(inputs, batch_first=True) if inputs else None,
        )
