"""The kernels that work in plain floats, where their range is at risk, against PyTorch in logs."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from seamline.chain import FreePrior, OrderedPrior, autograd, partial, plain
from seamline.chain.marginal import open_ends
from seamline.chain.priors import TimedPrior
from seamline.chain.recurring import LEAST_LOG_SWITCH


def harsh_chain(rng, regimes, links):
    """Starts, stays and switches of every size down to the floor."""
    logits = rng.normal(size=(regimes + 1, regimes)) * rng.choice([1, 10, 40])
    if links:
        linked = 1 + np.flatnonzero(rng.random(regimes) < 0.7)
        steps = np.eye(regimes + 1, regimes, -1) + np.eye(regimes + 1, regimes)
        logits[linked] = np.where(steps, logits, -np.inf)[linked]
    table = torch.from_numpy(logits).log_softmax(1).clamp(min=LEAST_LOG_SWITCH)
    return table[0].requires_grad_(), table[1:].requires_grad_()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("min_length", [1, 2, 40])
@pytest.mark.parametrize("regimes", [3, 8, 21, 57])
def test_the_recurring_chain_keeps_what_falls_far_behind(regimes, min_length, dtype):
    tolerance = 1e-9 if dtype == torch.float64 else 5e-5
    for seed in range(6):
        rng = np.random.default_rng(seed)
        first, switch = harsh_chain(rng, regimes, links=seed % 2)
        values = rng.normal(size=(2, 100, regimes)) * [1, 10, 30, 100, 1e3, 30][seed]
        values[:, :, 1:][rng.random((2, 100, regimes - 1)) < 0.02] = -np.inf
        log_lik = torch.from_numpy(values).to(dtype).requires_grad_()
        sizes, results = (np.array([100, 65]), np.full(2, min_length)), []
        for total in autograd.recurring_total, plain.recurring_total:
            sums = total(log_lik, first, switch, *sizes)
            by_lik, by_first, by_switch = torch.autograd.grad(sums.sum(), [log_lik, first, switch])
            results.append((sums, by_lik, by_first, by_switch * (switch > LEAST_LOG_SWITCH)))
        assert_close(*results, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("min_length", [1, 3])
def test_a_row_that_nothing_explains_gives_no_gradient_and_spoils_no_other_series(min_length):
    log_lik = torch.randn(3, 70, 4, generator=torch.Generator().manual_seed(0))
    log_lik[0, 40], log_lik[1, 40, 2] = -torch.inf, torch.nan
    chain = harsh_chain(np.random.default_rng(0), 4, links=False)
    sizes = np.full(3, 70), np.full(3, min_length)
    for total in (
        lambda values: autograd.recurring_total(values, *chain, *sizes),
        lambda values: OrderedPrior(4, min_length).log_marginal(values, partial=True),
    ):
        sums = total(log_lik.requires_grad_())
        (probs,) = torch.autograd.grad(sums.sum(), log_lik)
        assert sums[0] == -torch.inf and sums[1].isnan() and not probs[0].any()
        assert_close(probs[2].sum(1), torch.ones(70))


@pytest.mark.parametrize("min_length", [1, 2])
@pytest.mark.parametrize("spread", [0, 1])
def test_rounding_in_float32_does_not_add_up(min_length, spread):
    rng, rows = np.random.default_rng(0), 300_000
    table = torch.from_numpy(rng.normal(size=(6, 5))).log_softmax(1)
    values, found = torch.from_numpy(spread * rng.normal(size=(1, rows, 5))).float(), []
    for log_lik in values.requires_grad_(), values.double():
        sizes = np.array([rows]), np.array([min_length])
        total = autograd.recurring_total(log_lik, table[0], table[1:], *sizes)
        found.append((total / rows, torch.autograd.grad(total, log_lik)[0].double()))
    assert_close(*found, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("regimes", "rows", "min_length", "spread"),
    [
        (20, 300, 1, 0),
        (20, 300, 7, 1),
        (20, 300, 7, 100),
        (60, 200, 4, 0.3),
        (150, 1200, 9, 0.3),
        (180, 1440, 9, 0.3),
    ],
)
def test_open_ends_equal_a_sweep_from_each_regime(regimes, rows, min_length, spread, monkeypatch):
    gap = partial.widest_gap(partial.stand_in(open_ends(np.array([rows]), min_length, regimes))[1])
    assert (gap > partial.WIDEST_GAP) == (regimes == 180)
    values = spread * np.random.default_rng(0).normal(size=(2, rows, regimes))
    log_lik, lengths = torch.from_numpy(values).requires_grad_(), [rows, rows // 3]
    prior = OrderedPrior(regimes, min_length)

    def sums_and_probs():
        sums = prior.log_marginal(log_lik, lengths, partial=True)
        return sums.detach(), torch.autograd.grad(sums.sum(), log_lik)[0]

    found = sums_and_probs()
    monkeypatch.setattr(partial, "WIDEST_GAP", -1)
    sums, probs = sums_and_probs()
    assert_close(found, (sums, probs), rtol=1e-10, atol=1e-10)
    for series, posterior in enumerate(prior.posterior(log_lik, lengths, partial=True)):
        assert posterior.log_marginal == pytest.approx(sums[series].item(), abs=1e-9)
        np.testing.assert_allclose(
            posterior.regime_probs, probs[series, : lengths[series]], atol=1e-9
        )


@pytest.mark.parametrize("prior", [FreePrior(5), TimedPrior(12, phases=3)], ids=["free", "timed"])
@pytest.mark.parametrize("stride", [1, 7])
@pytest.mark.parametrize("spread", [1, 30])
def test_the_switches_in_numpy_equal_those_in_pytorch(prior, stride, spread):
    rng, found = np.random.default_rng(0), []
    logits = list(prior.double().parameters())
    for each in logits:
        each.data = torch.from_numpy(spread * rng.normal(size=each.shape))
    upstream = [torch.from_numpy(rng.normal(size=each.shape)) for each in logits[::2]]
    for chain in prior._chain(stride), (prior._log_first(), prior.log_switch(stride)):
        found.append((*chain, *torch.autograd.grad(chain, logits, upstream)))
    assert_close(*found, rtol=1e-9, atol=1e-12)
