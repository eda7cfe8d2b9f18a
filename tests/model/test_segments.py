"""`switches`, `durations` and `change_weights`, against closed forms and counted paths."""

import numpy as np
import pytest
import torch
from model.linear import by_hand
from scipy.stats import nbinom

from seamline.model import Architecture, Model
from seamline.model.checkpoint import stored
from seamline.model.families import network_for


def model_with(**sizes):
    parts = {"encoder": "conv", "transition": "linear", "emission": "linear", "history": 0}
    torch.manual_seed(0)
    network = network_for(Architecture(channels=1, state=1, hidden=2, **parts | sizes))
    model = Model(stored(network, ["a"], {}))
    model.network.requires_grad_(False)
    return model


def counted(runs, regimes, rows):
    """Of the segments that are whole."""
    switches, lengths = np.zeros((regimes, regimes)), np.zeros((regimes, 10_000))
    for path in runs:
        firsts = np.flatnonzero(np.diff(path)) + 1
        np.add.at(switches, (path[firsts - 1], path[firsts]), 1)
        np.add.at(lengths, (path[firsts[:-1]], np.diff(firsts) - 1), 1)
    return [(each / each.sum(1, keepdims=True))[:, :rows] for each in (switches, lengths)]


@pytest.mark.parametrize("prior", ["recurring", "phased", "timed", "cycle"])
def test_a_chain_gives_what_its_own_paths_show(prior):
    phases = 1 if prior == "recurring" else 2
    model = model_with(prior=prior, regimes=3 * phases, phases=phases)
    model.network.prior.leave_logits.normal_(-1, 0.5)
    model.network.prior.next_logits.normal_()
    (paths,) = model.network.prior.posterior(torch.zeros(1, 5000, 3 * phases))
    drawn = paths.sample_paths(100, np.random.default_rng(0))
    switches, durations = counted((path // phases for path in drawn), 3, 30)
    np.testing.assert_allclose(model.switches, switches, atol=0.015)
    np.testing.assert_allclose(model.durations(30), durations, atol=0.015)


AGED = {"encoder": "tied", "transition": "residual", "emission": "gaussian", "history": 1}
AGED |= {"prior": "aged recurring", "regimes": 6, "phases": 2}


def test_a_w_that_is_flat_gives_the_chains_closed_form_past_what_is_walked():
    model = model_with(**AGED)
    model.network.prior.leave_logits.copy_(torch.tensor([25, -5.0] * 3))
    wanted = nbinom(1, torch.tensor(-5.0).sigmoid().item(), loc=2).pmf(np.arange(1, 2001))
    np.testing.assert_allclose(model.durations(2000), [wanted] * 3, atol=1e-5)
    np.testing.assert_allclose(model.switches, (1 - np.eye(3)) / 2, atol=1e-5)


def test_a_w_on_the_state_gives_what_simulated_runs_show():
    model = model_with(**AGED)
    model.network.prior.leave_logits.copy_(torch.tensor([25, -2.5] * 3))
    model.network.w.linear[0, :, 0] = torch.tensor([2.0, 0, -1])
    switches, durations = counted((run.labels for run in model.simulate(1000, 200)), 3, 30)
    np.testing.assert_allclose(model.switches, switches, atol=0.03)
    np.testing.assert_allclose(model.durations(30), durations, atol=0.015)
    assert abs(switches[2, 0] - 0.5) > 0.1  # which the chain alone would not give


@pytest.mark.parametrize("usual", [45, 40_005])
def test_an_order_has_the_lengths_of_a_usual_run(usual):
    model = by_hand((0.1, 0.2, 0.3), prior="ordered")
    model.network.scaling.baseline_rows.fill_(usual // 10)
    assert model.switches.tolist() == np.eye(3, k=1).tolist()
    longer = (usual - 1 - np.arange(1, usual)) * (usual - 2 - np.arange(1, usual))
    wanted = 1 - longer / ((usual - 1) * (usual - 2))  # all placings are equally likely
    np.testing.assert_allclose(model.durations(usual - 1).cumsum(1), [wanted] * 3, atol=0.03)


def test_a_name_that_comes_twice_in_an_order_pools_its_segments():
    model = model_with(prior="sequence", regimes=3, order=(0, 1, 0, 2))
    assert model.switches.tolist() == [[0, 0.5, 0.5], [1, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(model.durations(100).sum(1), 1)


def test_change_weights_are_the_priors_chances_of_one_change():
    model = model_with(prior="ordered", regimes=2)
    model.network.prior.w_coefficients.normal_()
    weights = model.change_weights(50)
    (prior,) = model.network.prior.posterior(torch.zeros(1, 50, 2))
    np.testing.assert_allclose(weights[1:] / weights[1:].sum(), prior.change_probs[1:], rtol=1e-3)
    assert weights.mean() == pytest.approx(1)
