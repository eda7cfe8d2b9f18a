"""For self-training: the start as a network, and an untrained one that is to outdo it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from seamline.chain.priors import TimedPrior
from seamline.init.build import built_network, dilated_sizes, phase_count, phased
from seamline.init.excerpts import excerpts
from seamline.init.gaussians import Whitened, window_for
from seamline.init.initialiser import InitialSegmentation, Problem, Scale, segment_lengths
from seamline.init.mixtures.clusters import USUAL_REGIMES
from seamline.init.mixtures.mixture import Points
from seamline.model.dynamics.linear import LinearEmission
from seamline.model.dynamics.local import LocalEncoder
from seamline.model.elbo import TEMPER
from seamline.model.network import Network
from seamline.model.scaling import Scaling

# The closed form is fitted to at most so many rows.
_FITTED_ROWS = 200_000
# Enough for a length to have a usual value, and few enough for each phase to be learned unaided.
_PHASES = 3


def untrained_and_closed_form(
    problem: Problem, found: InitialSegmentation, scaling: Scaling, regimes: int
) -> tuple[Network, Network]:
    # Gaussians may see fewer regimes than a network can. So if their number was chosen and is
    # small, the untrained one has each of them cut into several, one after the other.
    parts = 1 if problem.count else max(1, round(USUAL_REGIMES / regimes))
    chain = _chain(problem, regimes * parts)
    codes = [phased(path, parts * chain["phases"]) for path in found.paths]
    sizes = dilated_sizes(segment_lengths(found.paths), problem.model)
    network = built_network(problem, replace(found, paths=codes), scaling, **chain, **sizes)
    network.temper.fill_(TEMPER / network.encoder.stride)
    network.prior.start_from(codes)
    return network, _closed_form(problem, found, scaling, regimes)


def _chain(problem: Problem, regimes: int) -> dict[str, Any]:
    task, phases = problem.task, phase_count(problem, _PHASES)
    return {
        "regimes": regimes * phases,
        "phases": phases,
        "prior": "cycle" if task.cycle else "timed",
        "order": task.ring(regimes),
        "min_length": task.min_length or 1,
    }


@torch.no_grad()
def _closed_form(
    problem: Problem, found: InitialSegmentation, scaling: Scaling, regimes: int
) -> Network:
    """The state is the features. A regime's phases share its Gaussian."""
    chain = _chain(problem, regimes)
    taken = excerpts([len(run) for run in problem.runs], _FITTED_ROWS)
    values = [problem.runs[index].values[rows].numpy() for index, rows in taken]
    points = Points(values, found.scale or Scale(window_for(found.paths)))
    labels = points.labels([found.paths[index][rows] for index, rows in taken])
    fit, phases = points.gaussians(np.eye(regimes)[labels]), chain["phases"]
    if isinstance(fit, Whitened):
        kind, projection = "linear", fit.projection
        gaussians = {"centre": fit.gaussians.mean, "log_std": np.log(fit.gaussians.variance) / 2}
    else:
        kind, projection = "correlated", np.eye(points.values.shape[1])
        gaussians = {"centre": fit.mean, "whitening": fit.whitening}
    states = points.values @ projection
    parts: dict[str, Any] = {
        "encoder": "local",
        "transition": kind,
        "emission": "linear",
        "history": 0,
    }
    model = replace(problem.model, **parts, state=states.shape[1])
    network = built_network(
        Problem(problem.runs, problem.task, model), found, scaling, window=points.window, **chain
    )
    encoder, transition, emission = network.parts
    assert isinstance(encoder, LocalEncoder) and isinstance(emission, LinearEmission)

    # The emission is the same for all regimes, and serves only to give the rows back.
    rows = np.concatenate([own[:: points.stride] for own in values])
    design = np.c_[states, np.ones(len(states))]
    weights = np.linalg.lstsq(design, rows, rcond=1e-6)[0]
    for tensor, array in (
        (encoder.projection, points.basis @ projection),
        *((getattr(transition, key), it.repeat(phases, 0)) for key, it in gaussians.items()),
        (emission.weights, weights[:-1]),
        (emission.level, weights[-1]),
        (emission.log_std, np.log((rows - design @ weights).std(0) + 1e-6)),
    ):
        tensor.copy_(torch.from_numpy(array))
    network.temper.fill_(points.weight / points.stride)
    assert isinstance(network.prior, TimedPrior)
    network.prior.start_from_regimes(found.paths)
    return network.eval()
