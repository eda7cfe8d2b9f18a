"""From a switching system to the network that starts as it."""

from dataclasses import replace

import torch

from seamline.chain.priors.aged import AgedPrior
from seamline.config import ModelConfig
from seamline.init.build import built_network
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.latent.em import System
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.views import SharedView


@torch.no_grad()
def network_of(
    problem: Problem, model: ModelConfig, system: System, embedding: Tied | None, paths: Paths = ()
) -> Tied:
    """`embedding` has the view, if `system` has none. A prior without ages starts from `paths`."""
    shape, task, scaling = system.shape, problem.task, problem.scaling
    posed = Problem(problem.runs, task, replace(model, state=system.state), series=problem.series)
    sizes = {"regimes": shape.regimes * shape.ages, "phases": shape.ages, "prior": "recurring"}
    sizes["jumps"] = shape.jumps
    if shape.regimes > 1 or paths:
        sizes["prior"] = "aged " * (shape.ages > 1) + task.prior
        sizes |= {"order": task.ring(shape.regimes), "min_length": task.min_length or 1}
    assert scaling is not None
    network = built_network(posed, InitialSegmentation(paths), scaling, **sizes)
    assert isinstance(network, Tied)

    # Without ages, the moves stand in for the jumps, and are the same.
    kinds = (
        each.reshape(-1, shape.regimes, *each.shape[1:])
        for each in (system.steps, system.covariance)
    )
    for steps, weights, covariance in zip(network.linear_steps, *kinds, strict=True):
        steps.start_from(weights, covariance)
    if isinstance(network.prior, AgedPrior):
        network.prior.start_from_chain(*system.chain, shape.usual_rows)
    elif paths:
        network.prior.start_from(paths)

    shared = getattr(network.emission, "network", None)
    if embedding:
        _copy(embedding.encoder, network.encoder)
        if isinstance(shared, SharedView):
            _copy(embedding.emission, network.emission)
    else:
        assert system.view is not None and system.variance is not None
        network.encoder.views.start_from(system.view, system.variance)
        if isinstance(shared, SharedView):
            shared.views.start_from(system.view, system.variance ** (not network.emission.raw))
    return network


def _copy(source: torch.nn.Module, target: torch.nn.Module) -> None:
    """What the one regime of `source` has, every regime of `target` gets."""
    weights = source.state_dict()
    for name, own in target.state_dict().items():
        own.copy_(weights[name])
