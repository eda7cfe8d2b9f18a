"""The parts and the objective of a model with labels, against SciPy and a list of every path."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from chain.enumeration import Enumerated, free_paths
from scipy.stats import norm

from seamline.model.architecture import Architecture
from seamline.model.dynamics.dilated import DilatedEncoder
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.linear import LinearEmission, LinearTransition
from seamline.model.elbo import TEMPER
from seamline.model.observations import Observations
from seamline.training.crops import Crops
from seamline.training.objectives.labelled import labelled_gains
from seamline.training.objectives.self_training import Moments

SIZES = Architecture(
    family="dynamics",
    encoder="dilated",
    transition="linear",
    emission="linear",
    channels=2,
    regimes=4,
    state=3,
    hidden=8,
    history=0,
    prior="phased",
    phases=2,
    layers=3,
)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@torch.no_grad()
def shaken(module):
    for each in module.parameters():
        each.add_(0.3 * torch.randn_like(each))
    return module.eval()


@torch.no_grad()
def test_the_linear_emission_is_a_gaussian_on_the_seen_cells():
    part = shaken(LinearEmission(SIZES))
    states, values, seen = torch.randn(2, 7, 3), torch.randn(2, 7, 2), torch.rand(2, 7, 2) > 0.3
    cells = norm.logpdf(values[:, :, None], part.mean(states), part._log_std().exp())
    expected = (cells * seen[:, :, None].numpy()).sum(3)
    np.testing.assert_allclose(part(states, values, seen), expected, atol=1e-4)


@pytest.mark.parametrize("history", [0, 2])
@torch.no_grad()
def test_the_linear_transition_scores_what_it_draws(history):
    part, states = shaken(LinearTransition(replace(SIZES, history=history))), torch.randn(2, 6, 3)
    mean = part.draw(states[:, :-1], torch.zeros(2, 3))
    std = part.draw(states[:, :-1], torch.ones(2, 3)) - mean
    expected = norm.logpdf(states[:, -1:], mean, std).sum(2)
    np.testing.assert_allclose(part(states)[:, -1], expected, atol=1e-3)


@pytest.mark.parametrize("stride", [1, 2, 5, 14])
def test_the_dilated_encoder_reaches_nearly_as_far_as_it_says_and_no_further(stride):
    part = shaken(DilatedEncoder(replace(SIZES, stride=stride, hidden=32)))
    values = torch.randn(1, 4 * part.reach, 2, requires_grad=True)
    mean, _ = part(values, torch.ones_like(values, dtype=torch.bool))
    for row in range(2 * part.reach, 2 * part.reach + part.stride):
        (slopes,) = torch.autograd.grad(mean[0, row].sum(), values, retain_graph=True)
        farthest = (slopes[0].abs().sum(1).nonzero() - row).abs().max()
        assert 0.75 * part.reach <= farthest <= part.reach


def test_the_known_term_is_the_log_probability_of_the_labels():
    network, lengths = shaken(Dynamics(SIZES)), [5, 4, 5]
    inside = (torch.arange(5) < torch.tensor(lengths)[:, None])[..., None].expand(-1, -1, 2)
    given = Observations(
        torch.randn(3, 5, 2) * inside, inside, inside[..., 0], torch.tensor(lengths)
    )
    labels = np.array([[0, -1, -1, 1, -1], [-1, 1, 1, -1, -1], [-1] * 5])
    allowed = torch.from_numpy((labels[..., None] == [0, 1]) | (labels[..., None] < 0))
    crops = Crops(given, given, True, False, allowed, torch.full((3, 5), -1))
    found = labelled_gains(network, crops)

    known = obeying = 0.0
    prior = network.prior.first_logits.log_softmax(0), network.prior.log_switch()
    for log_lik, rows, own in zip(TEMPER * found.terms.total, lengths, labels, strict=True):
        listed = Enumerated(log_lik[:rows], free_paths(rows, *prior, 1, True))
        obeys = ((listed.paths // 2 == own[:rows]) | (own[:rows] < 0)).all(1)
        known += np.log(listed.probs[obeys].sum())
        obeying += np.log(listed.probs[obeys].sum()) + listed.log_marginal.item()
    assert known < -1
    logged = found.agreement["known/log_prob"].item()
    assert logged == pytest.approx(known / TEMPER / sum(lengths), rel=1e-4)
    assert found.elbo.item() == pytest.approx(obeying / TEMPER / sum(lengths), rel=1e-4)


def test_only_a_regime_that_is_dying_out_is_boosted():
    shares = torch.tensor([0.6, 0.2, 0.19, 0.0, 0.004, 0.006])
    boost = Moments(shares[:, None]).boost(phases=2)
    assert boost.tolist() == pytest.approx([0, 0, 0, 0, *[np.log(0.05 / 0.01)] * 2], abs=0.03)
