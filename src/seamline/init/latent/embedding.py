"""Learning a curved view of the state under one regime, by the ELBO."""

import numpy as np
import torch

from seamline.init.latent.pieces import Pieces
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.scoring import scores
from seamline.model.dynamics.tied.system import Potentials
from seamline.model.elbo import elbo_a_row

_STEPS, _RATE, _CROPS, _CROP_ROWS = 300, 0.04, 16, 48
_PIECES_AT_ONCE = 8


def embedded(network: Tied, pieces: Pieces, rng: np.random.Generator) -> Tied:
    """The same network, trained. Its steps stay linear, as EM will take them to be."""
    network.transition.network.requires_grad_(False)
    network.is_linear = True
    learned = [each for each in network.parameters() if each.requires_grad]
    optimizer = torch.optim.Adam(learned, _RATE, (0.9, 0.99), fused=True)
    rows = int(pieces.lengths.sum())
    for step in range(_STEPS):
        optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / 10, 1, 2 - 2 * step / _STEPS)
        batch = pieces.crops(_CROPS, _CROP_ROWS, rng).batch(partial=True)
        elbo = elbo_a_row(network, batch, int(rng.integers(2**62)))[0]
        optimizer.zero_grad()
        (-elbo - network.log_prior() / rows).backward()
        if torch.nn.utils.clip_grad_norm_(learned, 10.0, foreach=True).isfinite():
            optimizer.step()
    return network


@torch.no_grad()
def potentials_of(network: Tied, pieces: Pieces) -> Potentials:
    """With constants that make them meet the emission, so that scores are the cells' density."""
    found = []
    for chosen in np.array_split(np.arange(len(pieces)), -(-len(pieces) // _PIECES_AT_ONCE)):
        given = pieces[chosen].batch(partial=True).observations
        own = network.encoder.potentials(given.values, given.seen, given.inputs)
        found.append((*own[:2], scores(network, given, own, network.usual_chains()[1]).constant))
    return Potentials(*(torch.cat(each).numpy() for each in zip(*found, strict=True)))
