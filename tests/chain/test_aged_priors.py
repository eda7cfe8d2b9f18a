"""Against the chains that the priors describe, with every path listed."""

from itertools import product

import numpy as np
import pytest
import torch

from seamline.chain.priors import AgedCyclePrior, AgedFreePrior, AgedOrderedPrior


def shaken(prior):
    generator = torch.Generator().manual_seed(0)
    states = prior.regimes
    switch = 0.5 * (np.eye(states) + np.eye(states, k=1))
    prior.start_from_chain(np.full(states, 1 / states), switch + 0.05, rows=9)
    with torch.no_grad():
        for each in prior.parameters():
            each += each.requires_grad * torch.randn(each.shape, generator=generator)
    return prior


def random(rows, prior):
    generator = torch.Generator().manual_seed(1)
    log_w = 2 * torch.randn(1, rows, prior.regimes // prior.phases, generator=generator)
    log_w[:, 0] = 0
    return torch.randn(1, rows, prior.regimes, generator=generator), log_w


def listed(log_lik, log_w, first, switch, ages):
    """Every path, and its log probability with the rows."""
    rows, states = log_lik.shape[1:]
    paths = torch.tensor([*product(range(states), repeat=rows)])
    odds = switch[paths[:, :-1]]
    odds[..., ::ages] *= log_w[0, 1:].exp()
    chances = odds.gather(2, paths[:, 1:, None])[..., 0] / odds.sum(2)
    return paths, (first[paths[:, 0]] * chances.prod(1)).log() + log_lik[0].T.gather(0, paths).sum(
        1
    )


@pytest.mark.parametrize(
    "prior", [AgedFreePrior(6, 1, 3), AgedFreePrior(6, 1, 2), AgedCyclePrior(range(3), 1, 2)]
)
@torch.no_grad()
def test_recurring_regimes(prior):
    log_lik, log_w = random(5, shaken(prior))
    switch, tilt = prior.log_switch().exp(), prior.tilt(log_w, None)
    paths, logs = listed(log_lik, log_w, prior.first_logits.softmax(0), switch, prior.phases)
    assert prior.log_marginal(log_lik + tilt).item() == pytest.approx(
        logs.logsumexp(0).item(), abs=1e-4
    )
    assert prior.log_marginal(tilt).item() == pytest.approx(0, abs=1e-4)
    regimes = torch.eye(6 // prior.phases).double()[paths // prior.phases]
    found = prior.shown(prior.posterior(log_lik + tilt)[0]).regime_probs
    np.testing.assert_allclose(found, torch.tensordot(logs.softmax(0), regimes, 1), atol=1e-4)

    # A segment begins in its first age, which it leaves at once, and it never grows younger.
    assert switch.diagonal()[:: prior.phases].max() < 1e-9
    for source, target in (switch > 1e-9).nonzero().tolist():
        (regime, age), (following, next_age) = (divmod(it, prior.phases) for it in (source, target))
        assert next_age in (age, age + 1) if following == regime else (age and not next_age)
        assert not isinstance(prior, AgedCyclePrior) or following in (regime, (regime + 1) % 3)


@pytest.mark.parametrize("partial", [False, True])
@torch.no_grad()
def test_regimes_in_order(partial):
    prior, rows = shaken(AgedOrderedPrior(range(2), phases=2)), 7
    log_lik, log_w = random(rows, prior)
    odds = (prior.log_rates[1].double().exp() / (9 if partial else rows)).item()
    leave = torch.tensor([1, odds / (1 + odds), 1, 0]).double()
    switch = (1 - leave).diag() + leave[:-1].diag(1)
    by_position = prior.log_w(torch.arange(rows) / rows)[:, None] * (not partial)
    first = torch.full((4,), 0.25) if partial else torch.eye(4)[0]
    paths, logs = listed(log_lik, log_w + by_position, first, switch, 2)
    logs = logs if partial else logs.masked_fill(paths[:, -1] != 3, -torch.inf)

    tilted = log_lik + prior.tilt(log_w, None if partial else np.array([rows]))
    total = prior.log_marginal(tilted, partial=partial)
    assert total.item() == pytest.approx(logs.logsumexp(0).item(), abs=1e-3)
    wanted = torch.tensordot(logs.softmax(0), torch.eye(4).double()[paths], 1)
    found = prior.posterior(tilted, partial=partial)[0].regime_probs
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_a_fixed_w_makes_all_placings_equally_likely():
    prior = shaken(AgedOrderedPrior(range(2), learn_w=False, phases=2))
    changes = prior.shown(prior.posterior(torch.zeros(1, 12, 4))[0]).change_probs
    np.testing.assert_allclose(changes, np.r_[0, 0, np.full(9, 1 / 9), 0], atol=1e-4)


@torch.no_grad()
def test_padding_changes_nothing():
    prior = shaken(AgedOrderedPrior(range(2), phases=3))
    log_lik, log_w = random(20, prior)
    log_w[:, 14:], lengths = 0, np.array([14, 20])
    both = log_lik + prior.tilt(log_w.expand(2, -1, -1), lengths)
    alone = log_lik[:, :14] + prior.tilt(log_w[:, :14], lengths[:1])
    torch.testing.assert_close(prior.log_marginal(both, lengths)[:1], prior.log_marginal(alone))
