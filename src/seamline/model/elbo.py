"""The evidence lower bound, summed exactly over the paths of regimes."""

import torch
from jaxtyping import Float
from torch import Tensor

from seamline.model.densities import HALF_LOG_TAU
from seamline.model.dynamics.tied.bound import drawn_terms
from seamline.model.dynamics.tied.network import Tied
from seamline.model.network import Network
from seamline.model.observations import Observations
from seamline.model.parts import LogLik, States
from seamline.model.terms import Batch, Terms

#: With labels or self-training, an observation's log-likelihood counts for this much, since its
#: neighbours see much the same.
TEMPER = 0.3


def terms_at(
    network: Network, given: Observations, mean: States, log_std: States, noise: States | None
) -> Terms:
    """The terms at states drawn as `mean + std * noise`, or at the mean."""
    states = mean if noise is None else torch.addcmul(mean, log_std.exp(), noise)
    entropy = log_std.sum(2, keepdim=True) + mean.shape[2] * (HALF_LOG_TAU + 0.5)
    emission, transition = network.emitted(given, states), network.moved(given, states)
    return Terms(emission, transition, entropy * given.latent[..., None], states, mean)


def elbo(
    network: Network, batch: Batch, generator: torch.Generator | None = None
) -> tuple[Float[Tensor, " batch"], Terms, LogLik]:
    """A reparameterised estimate of each run's ELBO, its terms, and what the paths summed."""
    given, weights = batch.observations, (network.temper * batch.weights)[:, None, None]
    if isinstance(network, Tied):
        terms, tilt = drawn_terms(network, batch, generator)
        log_lik = terms.total * weights + tilt
        return _marginal(network, batch, log_lik), terms, log_lik
    mean, log_std = network.encoder(given.values, given.seen)
    # Laid out in memory as the mean is, but filled as one block, which is several times faster.
    noise = torch.empty_like(mean)
    noise.as_strided([noise.numel()], [1]).normal_(generator=generator)
    terms = terms_at(network, given, mean, log_std, noise)
    log_lik = terms.total * weights
    if batch.held is None:
        return _marginal(network, batch, log_lik), terms, log_lik
    return (log_lik.gather(2, batch.held[..., None])[..., 0] * given.inside).sum(1), terms, log_lik


def elbo_a_row(
    network: Network, batch: Batch, seed: int
) -> tuple[Float[Tensor, ""], Terms, LogLik]:
    """The same for the whole batch, in nats a row."""
    noise = torch.Generator(network.temper.device).manual_seed(seed)
    total, terms, log_lik = elbo(network, batch, noise)
    return total.sum() / batch.rows, terms, log_lik


def regime_probs(network: Network, batch: Batch, log_lik: LogLik) -> LogLik:
    """The posterior that `elbo` took its expectation under, as the gradient of the marginal."""
    with torch.inference_mode(False), torch.enable_grad():
        leaf = log_lik.detach().clone().requires_grad_()
        (probs,) = torch.autograd.grad(_marginal(network, batch, leaf).sum(), leaf)
    if batch.held is None or isinstance(network, Tied):
        return probs
    return torch.nn.functional.one_hot(batch.held, probs.shape[2]) * probs.sum(2, keepdim=True)


def _marginal(network: Network, batch: Batch, log_lik: LogLik) -> Float[Tensor, " batch"]:
    lengths = batch.observations.lengths
    return network.prior.log_marginal(log_lik, lengths, stride=batch.stride, partial=batch.partial)
