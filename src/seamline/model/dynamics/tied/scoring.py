"""A trained `Tied` network over a run of any length, a chunk at a time."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.dynamics.tied.network import Tied
from seamline.model.observations import Observations
from seamline.model.scaling import Run

# The smoother's chunks overlap by so many rows. The filter's need not: it goes on where it was.
_MARGIN = 512

Scored = tuple[Float[Tensor, "row code"], Float[Tensor, " row"], Float[Tensor, "row state"]]


def scored(
    network: Tied,
    run: Run,
    rows: range,
    beliefs: np.ndarray,
    keep: int,
    partial: bool,
    is_whole: bool = False,
) -> Scored:
    """Each row's scores less their largest; that largest, or NaN without values; and its state.

    The filter goes on from `beliefs`, and leaves in them those after `keep` rows. A row's scores
    are final once the next row's inputs are known. If the run `is_whole`, w goes by position too.
    """
    if not rows:
        sizes = network.architecture
        return torch.empty(0, sizes.regimes), torch.empty(0), torch.empty(0, sizes.state)
    given = _observed(network, run, rows)
    potentials = network.encoder.potentials(given.values, given.seen, given.inputs)
    found = network.scores(given, network.chain(partial), potentials, 0.0, beliefs, keep)
    place = (np.array([len(run)]), rows.start) if is_whole else (None,)
    total = torch.from_numpy(found.filtered.scores) + network.tilt(found.log_w, *place).cpu()
    top = total[0].amax(1)
    best = (top + torch.from_numpy(found.filtered.evidence[0])).float()
    return (
        total[0] - top[:, None],
        best.where(given.seen[0].any(1).cpu(), torch.nan),
        found.means[0],
    )


def smoothed(
    network: Tied,
    run: Run,
    means: Float[Tensor, "time state"],
    path: Int[np.ndarray, " time"],
    chunk: int,
) -> Float[Tensor, "time state"]:
    """The mean of Q given a `path` of regimes. `means` are the filter's."""
    ages, states = network.architecture.phases, torch.empty_like(means)
    path = path * ages + (np.diff(path, prepend=-1) == 0) * (ages > 1)
    for first in range(0, len(run), chunk):
        rows = range(max(0, first - _MARGIN), min(len(run), first + chunk + _MARGIN))
        given, own = _observed(network, run, rows), means[None, rows.start : rows.stop]
        potentials = network.encoder.potentials(given.values, given.seen, given.inputs)
        arguments = own.to(given.values.device), path[None, rows], np.zeros(own.shape)
        found = network.states(given, potentials, *arguments)[0]
        states[first : first + chunk] = found[0, first - rows.start :][:chunk]
    return states


def _observed(network: Tied, run: Run, rows: range) -> Observations:
    given = network.observe(run, torch.arange(rows.start, rows.stop))
    return replace(given, latent=torch.ones_like(given.latent)).to(network.temper.device)
