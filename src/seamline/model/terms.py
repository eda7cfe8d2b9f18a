"""What the ELBO is taken of, and the terms that it is a sum of."""

from dataclasses import dataclass

from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.observations import Observations
from seamline.model.parts import LogLik


@dataclass
class Batch:
    """Observations from a few runs. Each stands for `weights` rows of its run."""

    observations: Observations
    weights: Float[Tensor, " batch"]
    stride: int = 1
    partial: bool = False
    #: While training is held to the initial segmentation: the regime of each observation.
    held: Int[Tensor, "batch time"] | None = None

    @property
    def rows(self) -> Float[Tensor, ""]:
        return (self.weights * self.observations.lengths).sum()


@dataclass
class Terms:
    """The ELBO's terms at each row, for one draw of the states, and untempered."""

    emission: LogLik
    transition: LogLik
    entropy: Float[Tensor, "batch time 1"]

    @property
    def total(self) -> LogLik:
        # The entropy is the same for all regimes, so it passes through the sum over paths.
        return self.emission + self.transition + self.entropy
