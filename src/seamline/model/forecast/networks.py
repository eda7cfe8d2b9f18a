"""Draws of a run's future through the model's own transition, w and emission."""

import numpy as np
import torch
from jaxtyping import Bool, Float

from seamline.data import Series
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.walk import Walk
from seamline.model.forecast.history import ages
from seamline.model.forecast.present import posterior_so_far
from seamline.model.support import Support

# The last states are drawn given so many rows. The paths that lead there span at most so many.
_RECENT_ROWS, _PATH_ROWS, _FEWEST_PATHS = 256, 2_000_000, 8


def futures(
    network: Dynamics,
    support: Support,
    run: Series,
    future_inputs: Float[np.ndarray, "row input"],
    count: int,
    partial: bool,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "count row channel"], Bool[np.ndarray, "count row"]]:
    """The rows in the user's units, and by which of them the run's last segment is over."""
    chain, q = posterior_so_far(network, run, np.empty((0, 0)), partial)
    first, distinct = max(0, len(run) - _RECENT_ROWS), max(_FEWEST_PATHS, _PATH_ROWS // len(run))
    recent, lasted = zip(
        *((it[first:], ages(it)[-1]) for it in chain.sample_paths(min(count, distinct), rng)),
        strict=True,
    )
    paths = np.resize(recent, (count, len(run) - first))
    walk = Walk(
        network, paths[:, -1], np.resize(lasted, count), q.states(paths, rng, first)[0], rng
    )

    inputs = torch.from_numpy(future_inputs).float() if future_inputs.size else None
    visited, states = [walk.at], []
    for ahead in range(len(future_inputs)):
        known = None if inputs is None else inputs[ahead].expand(count, 1, -1).to(walk.states)
        walk.step(known, len(run) + ahead)
        visited.append(walk.at)
        states.append(walk.states[:, -1])
    paths = np.stack(visited, 1)
    ended = np.logical_or.accumulate(np.diff(paths // network.prior.phases) != 0, 1)
    return support.emitted(q.run, torch.stack(states, 1), paths[:, 1:], inputs, rng), ended
