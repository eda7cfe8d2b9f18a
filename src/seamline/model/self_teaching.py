"""What a model maximises when it teaches itself: the ELBO, and agreement with itself."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from seamline.model.elbo import regime_probs
from seamline.model.network import Network
from seamline.model.parts import LogLik
from seamline.model.teaching import TEMPER, Crops, Objective, clean_log_lik, jittered_terms

Bands = Float[Tensor, "batch step band"]

# Nats for the mean log-likelihood of a row's bands. With none, the network drifts away from the
# data; with much more, the regimes are those that the Gaussians would find alone.
_BAND_WEIGHT, _LEAST_VARIANCE = 1.25, 0.01
# The share of the running means that each batch replaces.
_RENEWAL = 0.05
# A regime with less than this share of an even split is dying out.
_STARVED = 0.15


@dataclass
class Moments:
    """For each code, running means of its probability times 1, the bands, and their squares.

    They are the M step of online EM, for a Gaussian that ties each regime to the data.
    """

    powers: Float[Tensor, "code power"]

    def renew(self, probs: LogLik, bands: Bands) -> None:
        powers = torch.cat([torch.ones_like(bands[..., :1]), bands, bands**2], 2)
        found = probs.flatten(0, 1).T @ powers.flatten(0, 1) / probs.sum()
        if found.isfinite().all():
            self.powers = torch.lerp(self.powers, found, _RENEWAL)

    @property
    def log_shares(self) -> Float[Tensor, " code"]:
        shares = self.powers[:, 0] + 1e-4
        return (shares / shares.sum()).log()

    def boost(self, phases: int) -> Float[Tensor, " code"]:
        """Nats for the codes of a regime that is dying out, which bring it back."""
        shares = self.log_shares.unflatten(0, (-1, phases)).logsumexp(1)
        return (math.log(_STARVED / len(shares)) - shares).relu().repeat_interleave(phases)

    def log_lik(self, bands: Bands, phases: int) -> LogLik:
        """The mean over the bands. A regime's phases share its Gaussian."""
        pooled = self.powers.unflatten(0, (-1, phases)).sum(1)
        mean, squares = (pooled[:, 1:] / (pooled[:, :1] + 1e-6)).chunk(2, 1)
        variance = (squares - mean**2).clamp(min=0) + _LEAST_VARIANCE
        slopes = torch.cat([mean / variance, -0.5 / variance], 1)
        constant = (mean**2 / variance + variance.log()).sum(1) / 2
        found = (torch.cat([bands, bands**2], 2) @ slopes.T - constant) / bands.shape[2]
        return found.repeat_interleave(phases, 2)


def objective(network: Network, crops: Crops, moments: Moments) -> Objective:
    """The posterior comes from the clean rows and their bands, and the jittered rows must name it.

    So the network keeps only distinctions that survive the jitter, such as a wave's place in a
    heartbeat, and not those by which runs differ.
    """
    assert crops.bands is not None
    batch, terms = jittered_terms(network, crops)
    given, moments.powers = batch.observations, moments.powers.to(crops.bands)
    own = None if crops.holding else clean_log_lik(network, crops.clean)
    with torch.autocast(crops.bands.device.type, enabled=False):
        if own is None:
            targets = one_hot(crops.anchors + 1, len(moments.powers) + 1)[..., 1:].float()
        else:
            phases = network.prior.phases
            tie = _BAND_WEIGHT * moments.log_lik(crops.bands, phases) + moments.boost(phases)
            targets = regime_probs(network, batch, TEMPER * own + tie)
        moments.renew(targets, crops.bands)

    log_lik, count = TEMPER * (total := terms.total), given.lengths.sum()
    elbo = network.prior.log_marginal(log_lik, given.lengths, stride=batch.stride, partial=True)
    # With the shares here, the network learns likelihoods. Otherwise common regimes grow and grow.
    rows = (targets * (total + moments.log_shares).log_softmax(2)).sum() / count
    return Objective(elbo.sum() / (TEMPER * count), rows * 0, rows, batch, terms, log_lik)
