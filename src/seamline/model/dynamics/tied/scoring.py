"""The switching filter of a `Tied` network, over a batch or over the next rows of one run."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from seamline.chain.priors.aged import LogW
from seamline.model.dynamics.tied.encoder import RowPotentials
from seamline.model.dynamics.tied.filter import Filtered, believed_mean, filtered, no_belief
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.steps import given_before
from seamline.model.dynamics.tied.system import Chain, Potentials, Steps
from seamline.model.observations import Observations
from seamline.model.parts import Moments, States
from seamline.model.scaling import Run

#: One `Belief` for each of the filter's two passes.
Beliefs = Float[np.ndarray, "2 batch regime_moment lane"]


@dataclass(frozen=True)
class Scores:
    """The filter's second pass, and what it was given."""

    filtered: Filtered
    steps: Steps
    #: Those of the first pass, at which the networks were read.
    means: States
    log_w: LogW
    constant: Float[Tensor, "batch time regime"]


def no_beliefs(network: Tied, batch: int = 1) -> Beliefs:
    sizes = network.architecture
    return np.stack([no_belief(batch, sizes.shown_regimes, sizes.state)] * 2)


@torch.no_grad()
def scores(
    network: Tied,
    given: Observations,
    potentials: RowPotentials,
    chain: Chain,
    *,
    hold: Tensor | float = 0.0,
    by_position: Tensor | float = 0.0,
    beliefs: Beliefs | None = None,
    keep: int = 0,
    history: bool = False,
) -> Scores:
    """The filter runs twice: with the linear steps, and with the networks read at its means.

    `hold` joins the rows' scores, and `by_position` joins log w. The rest is as for `filtered`.
    """
    beliefs = no_beliefs(network, len(given.lengths)) if beliefs is None else beliefs
    is_under_way, last = beliefs[0].any(), believed_mean(beliefs[0], network.architecture.state)
    rows = given.lengths.numpy(force=True), (~given.latent).numpy(force=True)

    def system(constant: Tensor, before: Tensor, drifts: bool) -> tuple[Potentials, Steps]:
        matrix, offset, root = network.steps(before, given.values, drifts)
        tensors = *potentials[:2], constant + hold, matrix, offset, root @ root.mT
        arrays = [each.contiguous().numpy(force=True) for each in tensors]
        return Potentials(*arrays[:3]), Steps(*arrays[3:])

    unknown = given.values.new_zeros(*given.latent.shape, last.shape[1])
    linear = system(potentials.constant, given_before(unknown, given.inputs), drifts=False)
    first = filtered(*linear, chain, *rows, None, beliefs[0], keep)
    means = torch.from_numpy(first.means).to(unknown)
    before = given_before(means, given.inputs)
    before.view(-1, *given.latent.shape)[: last.shape[1], :, 0] = torch.from_numpy(last.T)
    log_w = network.log_w(before, given.latent if is_under_way else given.follows)

    constant = _meeting(network, given, potentials, torch.from_numpy(first.regime_means))
    met, steps = system(constant, before, drifts=True)
    weights = (log_w + by_position).numpy(force=True)
    found = filtered(met, steps, chain, *rows, weights, beliefs[1], keep, history)
    return Scores(found, steps, means, log_w, constant)


def _meeting(
    network: Tied,
    given: Observations,
    potentials: RowPotentials,
    states: Float[Tensor, "batch time regime state"],
) -> Float[Tensor, "batch time regime"]:
    """The constants that make each regime's potential meet its emission, at its own state.

    At a state that it explains badly, a slight mismatch of their slopes would count for many nats.
    """
    states = states.to(potentials.shift.device)
    emitted = [
        network.emitted(given, own.float())[..., at] for at, own in enumerate(states.unbind(2))
    ]
    pull = (potentials.precision * states[..., None, :]).sum(4)
    return torch.stack(emitted, 2) - (states * (potentials.shift - pull / 2)).sum(3)


def scored(
    network: Tied,
    run: Run,
    rows: range,
    beliefs: Beliefs,
    keep: int,
    partial: bool,
    is_whole: bool = False,
) -> tuple[Float[Tensor, "row code"], Float[Tensor, " row"], Moments]:
    """Each row's scores less their largest; that largest, or NaN without values; and its state.

    The filter goes on from `beliefs`, and leaves in them those after `keep` rows. A row's scores
    are final once the next row's inputs are known. If the run `is_whole`, w goes by position too.
    """
    if not rows:
        sizes = network.architecture
        return torch.empty(0, sizes.regimes), torch.empty(0), torch.empty(0, 2, sizes.state)
    given, potentials = observed(network, run, rows)
    chain = network.usual_chains()[partial]
    found = scores(network, given, potentials, chain, beliefs=beliefs, keep=keep)
    tilt = network.tilt(found.log_w, np.array([len(run)]) if is_whole else None, rows.start)
    total = torch.from_numpy(found.filtered.scores[0]) + tilt[0].cpu()
    top = total.amax(1)
    best = (top + torch.from_numpy(found.filtered.evidence[0])).float()
    mean, square = found.filtered.means[0], found.filtered.squares[0]
    moments = torch.from_numpy(np.stack([mean, np.sqrt((square - mean**2).clip(0))], 1)).float()
    return total - top[:, None], best.where(given.seen[0].any(1).cpu(), torch.nan), moments


def observed(network: Tied, run: Run, rows: range) -> tuple[Observations, RowPotentials]:
    given = network.observe(run, torch.arange(rows.start, rows.stop))
    given = replace(given, latent=torch.ones_like(given.latent)).to(network.temper.device)
    return given, network.encoder.potentials(given.values, given.seen, given.inputs)
