"""What labels and self-training share: jittered crops whose rows must name their regimes."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from seamline.model.elbo import Batch, Terms, terms_at
from seamline.model.inference import evaluating
from seamline.model.network import Network
from seamline.model.observations import Observations
from seamline.model.parts import LogLik
from seamline.torch_state import own_generator
from seamline.training.crops import Cropper, Crops
from seamline.training.objectives.base import Groups, Loss, Objective

# For each channel. Much more, and regimes follow what explains the data, not what the user means.
_ELBO_WEIGHT = 0.01
_TARGET_WEIGHT = 2.0
# The chain starts from counts and should stay near, so it learns slowly and does not decay.
_CHAIN_RATE, _WEIGHT_DECAY = 0.1, 0.2
# The rate rises over so many steps, and falls over this share of all steps, to this share of it.
_WARMING_STEPS, _SLOWING, _LEAST_RATE = 30, 0.6, 0.01


@dataclass
class Gains:
    """Means over the observations, and what the ELBO was made of."""

    elbo: Float[Tensor, ""]
    #: How well the regimes agree with their targets, by the names under which they are logged.
    agreement: dict[str, Float[Tensor, ""]]
    batch: Batch
    terms: Terms
    log_lik: LogLik
    #: What each observation was to name: its regime or its phase.
    targets: Float[Tensor, "batch step target"]


class OnJitteredCrops(Objective):
    largest_gradient = 1.0
    optimizer_class: ClassVar[type[torch.optim.AdamW]] = torch.optim.AdamW
    _cropper: Cropper

    def _batch(self, holding: bool, rng: np.random.Generator) -> Crops:
        return self._cropper.batch(holding, rng)

    @abstractmethod
    def _gains(self, crops: Crops) -> Gains: ...

    def loss(self, batch: Crops, seed: int) -> Loss:
        with own_generator(seed):
            gains = self._gains(batch)
        channels, agreement = batch.clean.values.shape[2], sum(gains.agreement.values())
        total = _ELBO_WEIGHT / channels * gains.elbo + _TARGET_WEIGHT * agreement
        value, elbo = -total - self._log_prior_a_row(), gains.elbo * self.network.temper
        return Loss(value, elbo, gains.batch, gains.terms, gains.log_lik, gains.agreement)

    def groups(self, rate: float) -> Groups:
        parts = [each for part in self.network.parts for each in part.parameters()]
        chain = [each for each in self.network.prior.parameters() if each.requires_grad]
        return [
            {"params": [each for each in parts if each.requires_grad], "lr": rate},
            {"params": chain, "lr": rate * _CHAIN_RATE, "weight_decay": 0},
        ]

    def optimizer(self, groups: Groups, fused: bool) -> torch.optim.Optimizer:
        rate, betas = groups[0]["lr"], (0.9, 0.99)
        return self.optimizer_class(groups, rate, betas, weight_decay=_WEIGHT_DECAY, fused=fused)

    def slowdown(self, step: int) -> float:
        left = 1 - step / max(self.horizon, 1)
        return min((step + 1) / _WARMING_STEPS, 1, max(left / _SLOWING, _LEAST_RATE))

    @property
    def is_finished(self) -> bool:
        return self.trainer.global_step >= self.horizon

    def after_step(self) -> None:
        self._score(self.trainer.global_step)
        self.trainer.should_stop |= self.is_finished

    @abstractmethod
    def _score(self, step: int) -> None:
        """If it is due. All ranks take the first one's figure, so that they decide alike."""


def jittered_terms(network: Network, crops: Crops) -> tuple[Batch, Terms]:
    """The observations at every stride-th row, and the ELBO's terms for one draw of the states."""
    stride, lengths = network.encoder.stride, crops.clean.lengths
    # Counts cannot be jittered and stay counts.
    emitted = (crops.clean if network.emission.raw else crops.jittered).every(stride)
    batch = Batch(emitted, torch.full_like(lengths, stride).float(), stride, crops.partial)
    mean, log_std = network.encoder.strided(crops.jittered.values, crops.jittered.seen)
    return batch, terms_at(network, emitted, mean, log_std, torch.randn(mean.shape).to(mean))


@torch.no_grad()
def clean_log_lik(network: Network, clean: Observations) -> LogLik:
    """At every stride-th row and the states' means, without dropout."""
    with evaluating(network):
        mean, log_std = network.encoder.strided(clean.values, clean.seen)
        return terms_at(network, clean.every(network.encoder.stride), mean, log_std, None).total
