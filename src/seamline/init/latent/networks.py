"""From a switching system to the network that starts as it."""

from dataclasses import replace

import torch

from seamline.chain.priors.aged import AgedOrderedPrior, AgedPrior
from seamline.config import ModelConfig, TaskConfig
from seamline.init.build import built_network
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.latent.em import System
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.steps import ResidualTransition
from seamline.model.dynamics.views import SharedView
from seamline.model.elbo import elbo_a_row, regime_probs
from seamline.model.parts import Part
from seamline.model.terms import Batch

_STEPS, _RATE = 200, 0.05


@torch.no_grad()
def network_of(
    problem: Problem,
    task: TaskConfig,
    model: ModelConfig,
    system: System,
    embedding: Tied | None,
    paths: Paths = (),
) -> Tied:
    """`embedding` has the view, if `system` has none. A prior without ages is left as built."""
    shape, scaling = system.shape, problem.scaling
    assert scaling is not None
    network = built_network(
        Problem(problem.runs, task, replace(model, state=system.state), series=problem.series),
        InitialSegmentation(paths),
        scaling,
        regimes=shape.regimes * shape.ages,
        phases=shape.ages,
        jumps=shape.jumps,
        prior=f"aged {task.prior}" if shape.ages > 1 else task.prior,
        order=task.ring(shape.regimes),
        min_length=task.min_length or 1,
    )
    assert isinstance(network, Tied)

    # Without jumps, the moves stand in for them, and are the same.
    kinds = (
        each.reshape(-1, shape.regimes, *each.shape[1:])
        for each in (system.steps, system.covariance)
    )
    for steps, weights, covariance in zip(network.linear_steps, *kinds, strict=True):
        steps.start_from(weights, covariance)
    if isinstance(network.prior, AgedPrior):
        network.prior.start_from_chain(*system.chain, shape.usual_rows)
        if isinstance(network.prior, AgedOrderedPrior):  # The pieces may have been thinned.
            network.prior.usual_rows.fill_(scaling.usual_rows)

    shared = getattr(network.emission, "network", None)
    if embedding:
        _copy(embedding.encoder, network.encoder)
        if isinstance(shared, SharedView):
            _copy(embedding.emission, network.emission)
    else:
        assert system.views is not None
        weights, log_variance = system.views
        network.encoder.views.start_from(weights, log_variance)
        if isinstance(shared, SharedView):  # A log rate or a logit has no noise for its unit.
            shared.views.start_from(weights, log_variance * (not network.emission.raw))
    return network


def fit_other_parts(network: Tied, started: Tied, batch: Batch, seed: int) -> None:
    """Fit a part that the start could not set, such as a user's, to the states of `started`.

    Left at its first weights, it would pull the start apart before it had learned anything.
    """
    unset: list[Part] = (
        [] if isinstance(network.transition, ResidualTransition) else [network.transition]
    )
    if not isinstance(getattr(network.emission, "network", None), SharedView):
        unset.append(network.emission)
    if not (weights := [it for part in unset for it in part.parameters() if it.requires_grad]):
        return
    with torch.no_grad():
        _, terms, log_lik = elbo_a_row(started, batch, seed)
        probs = regime_probs(started, batch, log_lik) / batch.rows
    given, optimizer = batch.observations, torch.optim.Adam(weights, _RATE)
    for step in range(_STEPS):
        optimizer.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        with torch.enable_grad():
            gain = (probs * network.log_joint(given, terms.states)).sum()
            network.zero_grad()
            (-gain).backward(inputs=weights)
        if torch.nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
            optimizer.step()
    network.zero_grad()


def _copy(source: torch.nn.Module, target: torch.nn.Module) -> None:
    """What the one regime of `source` has, every regime of `target` gets."""
    weights = source.state_dict()
    for name, own in target.state_dict().items():
        own.copy_(weights[name])
