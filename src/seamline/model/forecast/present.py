"""Where in the chain a run stands at its last row, by the model's own networks."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from seamline.chain import OrderedPrior, Posterior
from seamline.chain.priors.aged import AgedPrior
from seamline.data import Series
from seamline.model.inference import evaluating
from seamline.model.network import Network
from seamline.model.posterior import StatePosterior

_SEARCHED_ROWS, _LONGEST_WINDOW, _SHORTEST_WINDOW = 4096, 128, 16
# Two windows are alike if they differ by less than this share of what unrelated ones would.
_ALIKE = 0.5
_RULED_OUT = -1e9


@torch.no_grad()
def posterior_so_far(
    network: Network, run: Series, components: Float[np.ndarray, "time component"], partial: bool
) -> tuple[Posterior, StatePosterior]:
    """Of the chain and the states, for a run that goes on. With `partial`, it may begin late."""
    rows = np.r_[np.arange(len(run)), continuation(components, network.reach)]
    inputs = None if run.inputs is None else run.inputs[rows]
    continued = replace(run, values=run.values[rows], inputs=inputs, time=None, labels=None)
    scaled = network.scaled(continued, True, from_first_row=not partial)
    with evaluating(network):
        states = StatePosterior(network, scaled, run.name, partial=True)
    prior, log_lik = network.prior, states.log_lik[:, : len(run)]
    if not (prior.recurs or partial):
        if not isinstance(prior, AgedPrior):
            log_lik, prior = (
                log_lik[..., prior.codes],
                OrderedPrior(prior.regimes, prior.min_length),
            )
        log_lik[:, 0, 1:] = _RULED_OUT
    return prior.posterior(log_lik, partial=True)[0], states


def continuation(
    components: Float[np.ndarray, "time component"], reach: int
) -> Int[np.ndarray, " row"]:
    """The `reach` rows that followed the last time a run looked as it does now, if it ever did.

    An encoder reads both ways, and may misread rows that have none after them. These stand in.
    """
    recent = components[-_SEARCHED_ROWS:]
    width = min(reach, _LONGEST_WINDOW, len(recent) // 3)
    if width < _SHORTEST_WINDOW:
        return np.arange(0)
    windows = sliding_window_view(recent, width, axis=0)
    earlier, now = windows[: -(width // 2)], windows[-1]
    unrelated = earlier.var(2).sum(1) + now.var(1).sum()
    distance = (earlier - now).var(2).sum(1)
    best = int(distance.argmin())
    if distance[best] >= _ALIKE * unrelated[best]:
        return np.arange(0)
    return np.resize(np.arange(best + width - len(recent), 0), reach) + len(components)
