"""Priors whose states are phases, or entries of an order, against a list of every path."""

import pickle

import numpy as np
import pytest
import torch
from chain.enumeration import Enumerated, free_paths, ordered_paths, partial_paths

from seamline.chain import sweep
from seamline.chain.priors import PhasedPrior, SequencePrior


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def phased(regimes, phases, seed=0):
    prior = PhasedPrior(regimes * phases, phases=phases).double()
    with torch.no_grad():
        for at, each in enumerate(prior.parameters()):
            each.copy_(random(*each.shape, seed=seed + at))
    return prior


def assert_shown(prior, log_lik, listed, regime_of, partial=False):
    prior.sharpness.fill_(1)
    shown = prior.shown(prior.posterior(log_lik[None], partial=partial)[0])
    paths = np.array(regime_of)[listed.paths]
    regime_probs = np.tensordot(listed.probs, np.eye(max(regime_of) + 1)[paths], 1)
    change_probs = listed.probs @ (np.diff(paths, prepend=paths[:, :1]) != 0)
    for each in (shown, pickle.loads(pickle.dumps(shown))):
        np.testing.assert_allclose(each.regime_probs, regime_probs, atol=1e-6)
        np.testing.assert_allclose(each.change_probs, change_probs, atol=1e-6)
    total = prior.log_marginal(log_lik[None], partial=partial)[0]
    torch.testing.assert_close(total, listed.log_marginal)
    drawn = np.stack(list(shown.sample_paths(3000, np.random.default_rng(0))))
    np.testing.assert_allclose((drawn == 0).mean(0), regime_probs[:, 0], atol=0.04)


@pytest.mark.parametrize(("regimes", "phases"), [(3, 1), (2, 2), (2, 3), (3, 2)])
def test_phases_are_summed_out_of_regimes_and_changes(regimes, phases, monkeypatch):
    monkeypatch.setattr(sweep, "_ROWS_AT_ONCE", 3)
    prior, log_lik = phased(regimes, phases), random(5, regimes * phases, seed=9)
    paths = free_paths(5, prior.first_logits.log_softmax(0), prior.log_switch(), 1, False)
    assert_shown(prior, log_lik, Enumerated(log_lik, paths), np.repeat(range(regimes), phases))


def test_a_regime_never_returns_to_an_earlier_phase():
    switch = phased(2, 3).log_switch().exp().detach().numpy()
    barred = [(1, 0), (2, 0), (2, 1), (4, 3), (5, 3), (5, 4)]
    assert [tuple(each) for each in np.argwhere(switch < 1e-12).tolist()] == barred
    np.testing.assert_allclose(switch.sum(1), 1)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize(("order", "phases"), [([0, 1, 0, 2], 1), ([1, 0, 1], 2)])
def test_an_order_may_name_a_regime_twice(order, phases, partial):
    prior = SequencePrior(order, phases=phases).double()
    log_lik = random(9, (max(order) + 1) * phases)
    codes = [regime * phases + phase for regime in order for phase in range(phases)]
    paths = partial_paths(9, len(codes), 1) if partial else ordered_paths(9, len(codes))
    listed = Enumerated(log_lik[:, codes], paths)
    assert_shown(prior, log_lik, listed, np.repeat(order, phases), partial)


def test_sharpness_is_a_power_of_the_probabilities():
    prior = phased(3, 2)
    posterior = prior.posterior(random(1, 6, 6))[0]
    prior.sharpness.fill_(0.5)
    roots = np.sqrt(posterior.regime_probs.reshape(6, 3, 2).sum(2))
    np.testing.assert_allclose(prior.shown(posterior).regime_probs, roots / roots.sum(1)[:, None])
