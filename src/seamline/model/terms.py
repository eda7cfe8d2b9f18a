"""What the ELBO is taken of, and the terms that it is a sum of."""

from dataclasses import dataclass

from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States


@dataclass
class Batch:
    """Observations from a few runs. Each stands for `weights` rows of its run."""

    observations: Observations
    weights: Float[Tensor, " batch"]
    stride: int = 1
    partial: bool = False
    #: While training is held to the initial segmentation: the regime of each observation.
    held: Int[Tensor, "batch time"] | None = None
    #: As `Network.log_jacobian`, for all the rows that it stands for.
    log_jacobian: float = 0.0

    @property
    def rows(self) -> Float[Tensor, ""]:
        return (self.weights * self.observations.lengths).sum()

    def in_units(self, nats_a_row: Float[Tensor, ""]) -> Float[Tensor, ""]:
        """A log density of the scaled rows, as one of the rows themselves."""
        return nats_a_row + self.log_jacobian / self.rows


@dataclass
class Terms:
    """The ELBO's terms at each row, for one draw of the states, and untempered."""

    emission: LogLik
    transition: LogLik
    entropy: Float[Tensor, "batch time 1"]
    #: The draw, and the mean of Q.
    states: States
    mean: States

    @property
    def total(self) -> LogLik:
        # The entropy is the same for all regimes, so it passes through the sum over paths.
        return self.emission + self.transition + self.entropy
