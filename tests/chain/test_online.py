"""The online chain, against sums over every path and against the chain that sees a whole run."""

import itertools

import numpy as np
import pytest
import torch
from chain.enumeration import changepoints, durations

from seamline.chain.online import OnlineChain
from seamline.chain.priors import CyclePrior, FreePrior, OrderedPrior, PhasedPrior


def online(prior, partial=False, least=None, tail=8):
    least = least or max(8, prior.min_length)
    return OnlineChain(prior._moves(30, partial), partial, least, tail, outside=0.05)


def randomised(prior, seed=0):
    torch.manual_seed(seed)
    for name, weights in prior.named_parameters():
        weights.data = torch.randn_like(weights) - 2 * (name == "leave_logits")
    return prior


def noisy(path, states, strength, seed=0):
    log_lik = np.random.default_rng(seed).normal(size=(len(path), states)) * strength
    log_lik[np.arange(len(path)), path] += strength**2
    return (log_lik - log_lik.max(1, keepdims=True)).astype(np.float32)


def filtered(moves, log_lik):
    """P(state at the last row), by listing every path whose closed segments are long enough."""
    rows, states = log_lik.shape
    probs = np.zeros(states)
    for path in itertools.product(range(states), repeat=rows):
        weight, age = np.exp(moves.log_first[path[0]] + log_lik[np.arange(rows), path].sum()), 1
        for before, after in itertools.pairwise(path):
            if age < moves.min_length:
                weight *= before == after
            else:
                weight *= moves.stay[before] if before == after else moves.switch[before, after]
            age = age + 1 if before == after else 1
        probs[path[-1]] += weight
    return probs / probs.sum()


@pytest.mark.parametrize("min_length", [1, 2, 3])
@pytest.mark.parametrize("kind", [FreePrior, OrderedPrior])
def test_the_latest_row_has_the_probabilities_of_the_sum_over_paths(kind, min_length):
    prior = randomised(kind(3, min_length))
    log_lik = noisy([0, 0, 1, 1, 1, 2, 2], 3, 1.0)
    for taken, rows in itertools.combinations(range(8), 2):
        chain = online(prior)
        chain.advance(log_lik[:taken])
        expected = filtered(prior._moves(30, False), log_lik[:rows].astype(float))
        np.testing.assert_allclose(chain.peek(log_lik[taken:rows]), expected, atol=1e-9)


@pytest.mark.parametrize("min_length", [1, 6])
def test_a_long_run_leaves_the_probabilities_of_its_last_rows(min_length):
    """The ring has gone round hundreds of times, and wild rows have passed through its sums."""
    prior = randomised(FreePrior(3, min_length))
    log_lik = noisy(np.arange(200_000) // 17 % 3, 3, 1.5)
    log_lik[1000:1010, :2] = -1e30
    long, short = online(prior), online(prior)
    long.advance(log_lik[:-1])
    short.advance(log_lik[-300:-1])
    np.testing.assert_allclose(long.peek(log_lik[-1:]), short.peek(log_lik[-1:]), atol=1e-7)


@pytest.mark.parametrize("min_length", [1, 5])
def test_changes_and_intervals_are_the_quantiles_of_the_whole_posterior(min_length):
    prior, log_lik = OrderedPrior(4, min_length), noisy(np.arange(400) // 100, 4, 0.8)
    found = online(prior, least=400).advance(log_lik, last=True)
    (posterior,) = prior.posterior(torch.from_numpy(log_lik)[None])
    rows = changepoints(found[:, 0])
    assert len(rows) == 3
    for index, row in enumerate(rows):
        passed = posterior.regime_probs[:, index + 1 :].sum(1)
        expected = np.searchsorted(passed, [0.5, 0.05, 0.95])
        assert [row, *(row + found[row, 1:])] == expected.tolist()


def test_settled_rows_have_the_regimes_that_the_whole_run_gives():
    prior = PhasedPrior(8, phases=2)
    prior.start_from([path := np.arange(20_000) // 13 % 8])
    log_lik = noisy(path, 8, 1.0)
    (posterior,) = prior.posterior(torch.from_numpy(log_lik)[None])
    found = online(prior).advance(log_lik, last=True)
    assert np.mean(found[:, 0] == prior.decode(posterior, False)) > 0.995


@pytest.mark.parametrize("strength", [0.0, 0.3, 3.0])
@pytest.mark.parametrize("partial", [False, True])
def test_rows_settle_within_the_bounds_and_in_segments_that_are_long_enough(strength, partial):
    prior = randomised(FreePrior(5, 4))
    log_lik = noisy(np.arange(3000) // 7 % 5, 5, strength)
    chain, pieces, settled = online(prior, partial), [], 0
    for taken, row in enumerate(log_lik, start=1):
        pieces.append(chain.advance(row[None]))
        settled += len(pieces[-1])
        assert min(taken, 8) <= taken - settled <= chain.most
    found = np.concatenate([*pieces, chain.advance(log_lik[:0], last=True)])
    assert len(found) == len(log_lik)
    np.testing.assert_array_equal(found, online(prior, partial).advance(log_lik, last=True))
    if strength:
        assert min(durations(found[:, 0])[1:-1]) >= 4


@pytest.mark.parametrize(("skip", "strength"), [(1, 0.8), (1, 0.2), (3, 12.0)])
def test_a_cycle_keeps_to_its_ring(skip, strength):
    prior = CyclePrior(range(4), phases=2)
    prior.start_from([path := np.arange(5000) // 3 % 8])
    entries = online(prior).advance(noisy(path * skip % 8, 8, strength), last=True)[:, 0]
    assert set(np.diff(entries) % 4) == {0, 1}


@pytest.mark.parametrize("seed", range(5))
def test_regimes_in_order_neither_go_back_nor_skip_one(seed):
    log_lik = noisy(np.random.default_rng(seed).integers(0, 6, 30).repeat(40), 6, 1.0, seed)
    entries = online(OrderedPrior(6, 3)).advance(log_lik, last=True)[:, 0]
    assert entries[0] == 0 and set(np.diff(entries)) == {0, 1}


@pytest.mark.parametrize("kind", [FreePrior, OrderedPrior])
def test_only_a_partial_run_may_begin_and_end_with_a_short_segment(kind):
    log_lik = np.float32([[0, -90, -99]] * 2 + [[-9, 0, -9]] * 30 + [[-99, -90, 0]] * 2)
    for partial, expected in ((True, [2, 32]), (False, [5, 29])):
        found = online(kind(3, 5), partial).advance(log_lik, last=True)[:, 0]
        assert changepoints(found) == expected


def test_a_run_shorter_than_a_segment_is_one():
    found = online(FreePrior(3, 10)).advance(noisy([2, 2, 2], 3, 5.0), last=True)
    assert found[:, 0].tolist() == [2, 2, 2]
