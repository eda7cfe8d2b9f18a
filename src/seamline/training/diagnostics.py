"""The figures that explain an ELBO, for a batch of training or of validation."""

import torch
from jaxtyping import Float
from torch import Tensor

from seamline.model.elbo import Batch, Terms, regime_probs
from seamline.model.network import Network
from seamline.model.parts import LogLik

# A direction of the state is active if the data explain this share of its variance (Burda et al.,
# 2016).
_ACTIVE = 0.01


@torch.no_grad()
def diagnostics(
    network: Network, batch: Batch, elbo: Tensor, terms: Terms, log_lik: LogLik
) -> dict[str, Tensor]:
    """The ELBO a row as a sum of four terms, its KL, each regime's share, and how Q does."""
    shares = regime_probs(network, batch, log_lik) * batch.weights[:, None, None] / batch.rows
    found = {
        f"elbo/{name}": (shares * getattr(terms, name)).sum() * network.temper
        for name in ("emission", "transition", "entropy")
    }
    found["elbo/path"] = elbo - sum(found.values())
    found["kl"] = found["elbo/emission"] - elbo
    found["elbo/emission"] = batch.in_units(found["elbo/emission"])
    found["active_dimensions"] = _active_dimensions(batch, terms)
    if (error := _reconstruction_error(network, batch, terms, shares)) is not None:
        found["reconstruction_error"] = error
    regimes = shares.sum((0, 1)).view(-1, network.prior.phases).sum(1)
    return found | {f"share/{regime}": share for regime, share in enumerate(regimes)}


def _active_dimensions(batch: Batch, terms: Terms) -> Float[Tensor, ""]:
    """Counted in any direction, since a state's axes mean nothing."""
    latent = batch.observations.latent
    mean, noise = terms.mean[latent].double(), (terms.states - terms.mean)[latent].double()
    mean = (mean - mean.mean(0)).nan_to_num(0, 0, 0)
    explained, noise = mean.T @ mean, noise.nan_to_num(0, 0, 0)
    sizes, axes = torch.linalg.eigh(explained + noise.T @ noise)
    whitening = axes / sizes.clamp(min=1e-9).sqrt()
    return (torch.linalg.eigvalsh(whitening.T @ explained @ whitening) > _ACTIVE).sum().float()


def _reconstruction_error(
    network: Network, batch: Batch, terms: Terms, shares: LogLik
) -> Float[Tensor, ""] | None:
    """The root mean square over the seen cells, in each channel's standard deviations."""
    given, emission, scaling = batch.observations, network.emission, network.scaling
    if not network.shows_states:
        return None
    if (means := emission.mean(terms.mean, **emission.given(given.inputs))) is None:
        return None
    probs = shares.unflatten(2, (means.shape[2], -1)).sum(3)
    expected = (means * (probs / probs.sum(2, keepdim=True).clamp(min=1e-30))[..., None]).sum(2)
    if emission.raw:
        expected = (expected - scaling.centre) / scaling.scale
    return (expected - given.values)[given.seen].square().mean().sqrt().float()
