"""An importance-weighted lower bound on the log density of a run, in the data's units."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import logsumexp

from seamline.data import Series
from seamline.model.dynamics.tied.network import Tied
from seamline.model.inference import chunk_rows
from seamline.model.network import Network
from seamline.model.parts import LogLik, States
from seamline.model.posterior import StatePosterior
from seamline.model.scaling import Run


def log_prob(
    network: Network, series: Series, draws: int, partial: bool, rng: np.random.Generator
) -> float:
    """The log of the mean of the weights P(run, what is drawn) / Q(what is drawn).

    Spikes count too, or a model could gain by leaving its worst cells out.
    """
    run, prior = network.scaled(series, partial, every_cell=True), network.prior
    q, weights = StatePosterior(network, run, series.name, partial), []
    (chain,) = prior.posterior(q.log_lik, partial=partial)
    for paths in q.paths(chain, draws, rng):
        states, surprise = q.states(paths, rng)
        log_lik = torch.cat(list(_log_joint(network, run, states, partial)), 1)
        if isinstance(network, Tied):
            # The states were drawn for one path, so that counts as drawn too. Its prior cancels.
            codes = torch.from_numpy(prior.codes[paths])[..., None]
            rows, rest = (log_lik - q.log_lik).gather(2, codes), np.array(chain.log_marginal)
        else:
            rows = log_lik.amax(2, keepdim=True)
            rest = prior.log_marginal(log_lik - rows, partial=partial).numpy()
        weights.extend((rows[..., 0] + surprise).sum(1).numpy() + rest)
    return float(logsumexp(weights) - np.log(draws) + network.log_jacobian(run, run.seen))


def _log_joint(network: Network, run: Run, states: States, partial: bool) -> Iterator[LogLik]:
    """The log density of the rows and their states in each code, a chunk at a time."""
    draws, margin = len(states), max(1, network.margins.scores)
    size = max(chunk_rows(network) // draws, margin)
    for first in range(0, len(run), size):
        start, stop = max(0, first - margin), min(len(run), first + size + margin)
        given = network.observe(run, torch.arange(start, stop)).to(network.temper.device)
        given = given.each(lambda own: own.expand(draws, *own.shape[1:]))
        own = states[:, start:stop].to(network.temper.device)
        total = network.log_joint(given, own)
        if isinstance(network, Tied):
            total += network.tilt_at(given, own, None if partial else np.array([len(run)]), start)
        yield total[:, first - start :][:, :size].cpu()
