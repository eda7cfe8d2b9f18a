"""Priors whose states are phases, or entries of an order, against a list of every path."""

import pickle

import numpy as np
import pytest
import torch
from chain.enumeration import Enumerated, free_paths, ordered_paths, partial_paths

from seamline.chain import markov, plain, sweep
from seamline.chain.autograd import recurring_total
from seamline.chain.priors import CyclePrior, PhasedPrior, SequencePrior, TimedPrior


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def phased(regimes, phases, seed=0):
    return shuffled(PhasedPrior(regimes * phases, phases=phases), seed)


def shuffled(prior, seed=0):
    prior = prior.double()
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


def possible(prior):
    switch = prior.log_switch().exp().detach().numpy() * (1 - np.eye(prior.regimes))
    return [tuple(each) for each in np.argwhere(switch > 1e-12).tolist()]


def test_a_timed_regime_goes_through_its_later_phases_and_a_cycle_to_its_next_entry():
    assert possible(TimedPrior(4, phases=2)) == [(0, 1), (1, 2), (1, 3), (2, 3), (3, 0), (3, 1)]
    assert possible(CyclePrior([0, 1, 0, 2])) == [(0, 1), (1, 2), (2, 3), (3, 0)]


@pytest.mark.parametrize(
    ("prior", "regime_of"),
    [
        (TimedPrior(6, phases=3), [0, 0, 0, 1, 1, 1]),
        (CyclePrior([0, 1, 2], phases=2), [0, 0, 1, 1, 2, 2]),
        (CyclePrior([0, 1, 0, 2]), [0, 1, 0, 2]),
    ],
)
def test_chains_with_few_switches_match_enumeration(prior, regime_of):
    prior, log_lik = shuffled(prior), random(5, prior.codes.max() + 1, seed=3)
    paths = free_paths(5, prior.first_logits.log_softmax(0), prior.log_switch(), 1, False)
    assert_shown(prior, log_lik, Enumerated(log_lik[:, prior.codes], paths), regime_of)


@pytest.mark.parametrize("min_length", [1, 3])
@pytest.mark.parametrize("spread", [1, 300])  # the second forces switches that are barred
@pytest.mark.parametrize(
    ("prior", "hubs"), [(TimedPrior(20, phases=4), 5), (CyclePrior(range(11)), 1)]
)
def test_skipping_barred_switches_changes_no_sum_or_gradient(prior, hubs, spread, min_length):
    prior = shuffled(prior)
    log_lik = (spread * random(2, 40, prior.regimes)).requires_grad_()
    switch = prior.log_switch().exp().detach().numpy() * (1 - np.eye(prior.regimes))
    assert len(markov.structure(switch)[0]) == hubs

    def found(total):
        chain = prior.first_logits.log_softmax(0), prior.log_switch()
        sums = total(log_lik, *chain, np.array([40, 31]), np.full(2, min_length))
        return sums, *torch.autograd.grad(sums.sum(), [log_lik, *prior.parameters()])

    torch.testing.assert_close(found(recurring_total), found(plain.recurring_total))


def test_phases_give_a_length_that_is_not_geometric():
    prior = TimedPrior(8, phases=4)
    prior.start_from([np.tile(np.repeat(np.arange(8), 10), 50)])
    (unseen,) = prior.posterior(torch.zeros(1, 40_000, 8))
    lengths = np.diff(prior.shown(unseen).sample(1, np.random.default_rng(0))[0])
    # Four geometric lengths of mean 10 and variance 90, where a single one would vary by 39.
    assert lengths.mean() == pytest.approx(40, rel=0.05)
    assert lengths.std() == pytest.approx(360**0.5, rel=0.1)


@pytest.mark.parametrize("min_length", [1, 4])
def test_a_result_stays_on_the_ring_when_the_data_leave_it(min_length):
    prior, truth = CyclePrior(range(4), min_length), np.repeat([2, 3, 0, 2, 3], 30)
    (posterior,) = prior.posterior(torch.from_numpy(500 * np.eye(4)[truth])[None])
    path = prior.decode(posterior, partial=False)
    assert set(np.diff(path) % 4) == {0, 1}
    assert (path != truth).sum() == min_length


@pytest.mark.parametrize(("phases", "leave"), [(1, 0.3), (3, 0.2)])
def test_phases_are_fitted_to_the_lengths_of_segments(phases, leave):
    given = phases + np.random.default_rng(0).negative_binomial(phases, leave, 4000)
    prior = TimedPrior(6, phases=3)
    prior.start_from_regimes([np.repeat(np.arange(4000) % 2, given)])
    (unseen,) = prior.posterior(torch.zeros(1, 60_000, 6))
    lengths = np.diff(prior.shown(unseen).sample(1, np.random.default_rng(0))[0])
    assert lengths.mean() == pytest.approx(phases / leave, rel=0.05)
    assert lengths.std() == pytest.approx((phases * (1 - leave)) ** 0.5 / leave, rel=0.1)
