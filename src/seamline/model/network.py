"""The model as one module: encoder, transition, emission and the prior over paths, and its ELBO."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from seamline.chain import FreePrior, OrderedPrior
from seamline.model import dynamics, emissions, shapes  # noqa: F401  (they register themselves)
from seamline.model.architecture import Architecture
from seamline.model.baseline import Typical
from seamline.model.densities import HALF_LOG_TAU
from seamline.model.observations import Steps
from seamline.model.parts import Emission, Encoder, LogLik, States, Transition, look_up
from seamline.model.scaling import Scaling


@dataclass
class Terms:
    """The ELBO's terms at each step, for one draw of the states, and untempered."""

    emission: LogLik
    transition: LogLik
    entropy: Float[Tensor, "batch time 1"]

    @property
    def total(self) -> LogLik:
        # The entropy is the same for all regimes, so it passes through the sum over paths.
        return self.emission + self.transition + self.entropy


@dataclass
class Batch:
    """Steps taken from a few runs. One step stands for `rows_a_step` rows of its run."""

    steps: Steps
    rows_a_step: Float[Tensor, " batch"]
    stride: int = 1
    partial: bool = False
    #: While training is held to the start: the regime of each step.
    held: Int[Tensor, "batch time"] | None = None

    @property
    def rows(self) -> Float[Tensor, ""]:
        return (self.rows_a_step * self.steps.lengths).sum()


class Network(nn.Module):
    """`temper` multiplies the log-likelihood. It is below 1 where steps count a row many times."""

    temper: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.scaling = Scaling(architecture.channels)
        self.encoder = look_up(Encoder, architecture.encoder)(architecture)
        self.transition = look_up(Transition, architecture.transition)(architecture)
        self.emission = look_up(Emission, architecture.emission)(architecture)
        sizes = architecture.regimes, architecture.min_length
        self.prior = (
            FreePrior(*sizes) if architecture.free else OrderedPrior(*sizes, architecture.learn_w)
        )
        self.typical = Typical(architecture.regimes)
        self.register_buffer("temper", torch.tensor(1.0))

    @property
    def reach(self) -> int:
        return self.encoder.reach + max(self.transition.reach, self.emission.reach)

    def terms(self, steps: Steps, mean: States, log_std: States, noise: States | None) -> Terms:
        """The terms at states drawn as `mean + std * noise`, or at the mean."""
        states = mean if noise is None else torch.addcmul(mean, log_std.exp(), noise)
        values = steps.values
        if self.emission.raw:
            values = (values * self.scaling.scale + self.scaling.centre).round().to(values.dtype)
            values = values * steps.seen
        latent = steps.latent[..., None]
        entropy = log_std.sum(2, keepdim=True) + mean.shape[2] * (HALF_LOG_TAU + 0.5)
        return Terms(
            self.emission(states, values, steps.seen),
            self.transition(states) * latent,
            entropy * latent,
        )

    def elbo(
        self, batch: Batch, generator: torch.Generator | None = None
    ) -> tuple[Float[Tensor, " batch"], Terms, LogLik]:
        """A reparameterised estimate of each run's ELBO, its terms, and what the paths summed."""
        steps = batch.steps
        mean, log_std = self.encoder(steps.values, steps.seen)
        # Laid out in memory as the mean is, but filled as one block, which is several times faster.
        noise = torch.empty_like(mean)
        noise.as_strided([noise.numel()], [1]).normal_(generator=generator)
        terms = self.terms(steps, mean, log_std, noise)
        log_lik = terms.total * (self.temper * batch.rows_a_step)[:, None, None]
        if batch.held is not None:
            inside = torch.arange(log_lik.shape[1], device=log_lik.device) < steps.lengths[:, None]
            return (
                (log_lik.gather(2, batch.held[..., None])[..., 0] * inside).sum(1),
                terms,
                log_lik,
            )
        elbo = self.prior.log_marginal(
            log_lik, steps.lengths, stride=batch.stride, partial=batch.partial
        )
        return elbo, terms, log_lik

    def log_prior(self) -> Tensor:
        parts = self.encoder, self.transition, self.emission
        return self.prior.log_prior() + sum(part.log_prior() for part in parts)
