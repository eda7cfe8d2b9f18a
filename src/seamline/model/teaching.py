"""What a model with labels maximises: the ELBO, and the probability of what is known."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot

from seamline.model.elbo import Batch, Terms, regime_probs, terms_at
from seamline.model.inference import evaluating
from seamline.model.network import Network
from seamline.model.observations import Observations
from seamline.model.parts import LogLik

#: An observation's log-likelihood counts for this much, since its neighbours see much the same.
TEMPER = 0.3
# Finite, so that a crop in which labels and order leave no room still has a gradient.
_RULED_OUT = 100.0
# For each channel. Much more, and regimes follow what explains the data, not what the user means.
_ELBO_WEIGHT = 0.01
_LABEL_WEIGHT = 2.0
# Trained on its own posterior alone, the commonest regime slowly takes over its neighbours.
_ANCHOR_WEIGHT = 0.8


@dataclass
class Crops:
    """Stretches of a few runs. The last three fields are for every stride-th row."""

    clean: Observations
    jittered: Observations
    partial: bool
    #: Whether training is still held to the anchors.
    holding: bool
    allowed: Bool[Tensor, "batch step regime"]
    #: The code that the initial segmentation gave, where a label vouches for it; otherwise -1.
    anchors: Int[Tensor, "batch step"]
    #: For a model that teaches itself: the clean rows, as `init.bands` splits them.
    bands: Float[Tensor, "batch step band"] | None = None


@dataclass
class Objective:
    """Means over the observations, and what the ELBO was made of."""

    elbo: Float[Tensor, ""]
    known: Float[Tensor, ""]
    rows: Float[Tensor, ""]
    batch: Batch
    terms: Terms
    log_lik: LogLik

    @property
    def total(self) -> Float[Tensor, ""]:
        channels = self.batch.observations.values.shape[2]
        return _ELBO_WEIGHT / channels * self.elbo + _LABEL_WEIGHT * (self.known + self.rows)


def objective(network: Network, crops: Crops) -> Objective:
    """Three terms, each a mean over the observations of jittered crops.

    `elbo` sums over the paths that the labels allow. `known` is log P(labels | data): the same
    sum, less that over all paths. `rows` has each row name its regime without the chain's help.
    """
    allowed = crops.allowed.repeat_interleave(network.prior.phases, dim=2)
    ruled_out = -_RULED_OUT * ~allowed
    batch, terms = jittered_terms(network, crops)
    emitted, stride = batch.observations, batch.stride
    log_lik = TEMPER * (total := terms.total)
    # One sweep gives both sums. They differ only for crops in which something is known.
    labelled = ~crops.allowed.flatten(1).all(1)
    restricted = log_lik + ruled_out
    both = torch.cat([restricted, log_lik[labelled]])
    sizes = torch.cat([emitted.lengths, emitted.lengths[labelled]])
    sums = network.prior.log_marginal(both, sizes, stride=stride, partial=crops.partial)
    obeying, count = sums[: len(log_lik)], emitted.lengths.sum()
    known = obeying[labelled] - sums[len(log_lik) :]
    targets = _targets(network, crops, batch, ruled_out)
    log_probs, phases = total.log_softmax(2), network.prior.phases
    if phases > 1 and not crops.holding:
        # Equal phases are only a first guess, so from now on they are summed over.
        log_probs = log_probs.unflatten(2, (-1, phases)).logsumexp(3)
        targets = targets.unflatten(2, (-1, phases)).sum(3)
    rows = (targets * log_probs).sum(2) * emitted.inside
    per = TEMPER * count
    return Objective(
        obeying.sum() / per,
        known.sum() / per,
        rows.sum() / count,
        batch,
        terms,
        restricted,
    )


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


@torch.no_grad()
def _targets(network: Network, crops: Crops, batch: Batch, ruled_out: LogLik) -> LogLik:
    """The anchors; and once they no longer hold, the posterior given the clean rows."""
    anchors = one_hot(crops.anchors + 1, ruled_out.shape[2] + 1)[..., 1:].float()
    if crops.holding:
        return anchors
    # Rows that are all known need no posterior, which saves a pass through the networks.
    settled = (crops.allowed.sum(2) == 1) & (crops.anchors >= 0)
    if not len(unsettled := (batch.observations.inside & ~settled).any(1).nonzero()[:, 0]):
        return anchors
    clean = crops.clean.each(lambda tensor: tensor[unsettled])
    batch = replace(batch, observations=clean.every(batch.stride))
    posterior = regime_probs(network, batch, clean_log_lik(network, clean) + ruled_out[unsettled])
    weight = _ANCHOR_WEIGHT * anchors[unsettled].sum(2, keepdim=True)
    anchors[unsettled] = torch.lerp(posterior, anchors[unsettled], weight)
    return anchors
