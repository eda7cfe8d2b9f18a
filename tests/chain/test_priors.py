"""Both priors and their posteriors against enumeration."""

import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from chain.enumeration import (
    Enumerated,
    changepoints,
    durations,
    free_paths,
    ordered_paths,
    partial_paths,
)
from torch.testing import assert_close

from seamline import SeamlineError
from seamline.chain import FreePrior, OrderedPrior

every_chain = pytest.mark.parametrize(
    ("kind", "partial"),
    [(OrderedPrior, False), (OrderedPrior, True), (FreePrior, False), (FreePrior, True)],
)


def random_prior(kind, regimes, min_length, rng):
    prior = kind(regimes, min_length).double()
    for parameter in prior.parameters():
        parameter.data = torch.from_numpy(rng.normal(size=parameter.shape))
    return prior


def paths_of(prior, rows, partial):
    if isinstance(prior, FreePrior):
        log_first = prior.first_logits.log_softmax(0)
        return free_paths(rows, log_first, prior.log_switch(), prior.min_length, partial)
    if partial:
        return partial_paths(rows, prior.regimes, prior.min_length)
    log_w = prior.log_w(torch.arange(1, rows + 1, dtype=torch.float64) / rows)
    return ordered_paths(rows, prior.regimes, log_w, min(prior.min_length, rows // prior.regimes))


def random_case(kind, partial, seed):
    """A prior, a NaN-padded batch with wide gaps and -inf in some cases, and the true answers."""
    rng = np.random.default_rng(seed)
    ordered = kind is OrderedPrior
    regimes = int(rng.choice([1, 2, 3, 4, 9] if ordered else [1, 2, 3]))
    steps = 10 if ordered else 6
    prior = random_prior(kind, regimes, int(rng.choice([1, 2, 3, 20])), rng)
    lengths = rng.integers(regimes if ordered and not partial else 1, steps + 1, size=3)
    values = rng.normal(size=(3, steps, regimes)) * rng.choice([1, 1, 30, 1e4])
    allowed = [paths_of(prior, rows, partial) for rows in lengths]
    for series, paths in zip(values, allowed, strict=True):
        spared = list(paths)[rng.integers(len(paths))]
        ruled_out = rng.random(series.shape) < rng.choice([0, 0.3])
        ruled_out[np.arange(len(spared)), spared] = False
        series[ruled_out] = rng.choice([-np.inf, -1e25])
        series[len(spared) :] = np.nan
    log_lik = torch.from_numpy(values).float().double().requires_grad_()
    return prior, log_lik, lengths, list(map(Enumerated, log_lik, allowed))


@every_chain
def test_value_and_gradients_equal_enumeration(kind, partial, engine):
    for seed in range(25):
        prior, log_lik, lengths, truths = random_case(kind, partial, seed)
        found = prior.log_marginal(log_lik, lengths, partial=partial)
        expected = torch.stack([truth.log_marginal for truth in truths])
        assert_close(found, expected, rtol=1e-12, atol=1e-11)
        upstream = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
        inputs = [log_lik, *prior.parameters()]
        gradients = [
            torch.autograd.grad(each, inputs, upstream, materialize_grads=True)
            for each in (found, expected)
        ]
        assert_close(*gradients, rtol=0, atol=1e-9)


@every_chain
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_posterior_equals_enumeration(kind, partial, dtype):
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    for seed in range(25):
        prior, log_lik, lengths, truths = random_case(kind, partial, seed)
        posteriors = prior.posterior(log_lik.to(dtype), lengths, partial=partial)
        for found, truth in zip(posteriors, truths, strict=True):
            expected = truth.log_marginal.item()
            assert found.log_marginal == pytest.approx(expected, rel=tolerance, abs=tolerance)
            np.testing.assert_allclose(found.regime_probs, truth.regime_probs, atol=tolerance)
            np.testing.assert_allclose(found.change_probs, truth.change_probs, atol=tolerance)
            assert truth.prob(found.best_path) == pytest.approx(truth.probs.max(), rel=tolerance)
            assert found.change_probs[0] == 0
            paths = found.sample_paths(5, np.random.default_rng(seed))
            assert all(truth.prob(path) > 0 for path in paths)


@every_chain
@pytest.mark.parametrize("min_length", [1, 2])
def test_samples_have_the_posterior_frequencies(kind, partial, min_length):
    rng, draws = np.random.default_rng(0), 6000
    prior = random_prior(kind, 3, min_length, rng)
    rows = 5 if kind is FreePrior else 9
    log_lik = torch.from_numpy(rng.normal(size=(1, rows, 3)) / 2)
    truth = Enumerated(log_lik[0], paths_of(prior, rows, partial))
    (posterior,) = prior.posterior(log_lik, partial=partial)
    counts = Counter(map(tuple, posterior.sample_paths(draws, rng)))
    found = np.array([counts[tuple(path)] for path in truth.paths])
    assert found.sum() == draws
    assert (abs(found - draws * truth.probs) < 4.5 * np.sqrt(draws * truth.probs) + 2).all()
    paths = posterior.sample_paths(10, np.random.default_rng(1))
    assert posterior.sample(10, np.random.default_rng(1)) == list(map(changepoints, paths))


@every_chain
@pytest.mark.parametrize(("min_length", "stride"), [(1, 1), (7, 1), (40, 3), (5000, 1)])
def test_prior_sums_to_one(kind, partial, min_length, stride):
    prior = random_prior(kind, 11, min_length, np.random.default_rng(0))
    no_data = torch.zeros(3, 700, 11, dtype=torch.float64)
    found = prior.log_marginal(no_data, [700, 301, 11], stride=stride, partial=partial)
    assert found.abs().max() < 1e-10


@every_chain
@pytest.mark.parametrize(("regimes", "min_length"), [(3, 64), (17, 1), (17, 9)])
def test_kernels_equal_plain_pytorch_on_longer_series(kind, partial, regimes, min_length):
    rng = np.random.default_rng(regimes)
    prior = random_prior(kind, regimes, min_length, rng)
    log_lik = torch.from_numpy(3 * rng.normal(size=(2, 400, regimes))).requires_grad_()
    total = prior.log_marginal(log_lik, [400, 333], partial=partial).sum()
    inputs = [log_lik, *prior.parameters()]
    compiled = torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
    plain = torch.autograd.grad(total, inputs, create_graph=True, materialize_grads=True)
    assert_close(compiled, plain, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", [OrderedPrior, FreePrior])
@pytest.mark.parametrize("spread", [0.1, 3, 100])
def test_best_path_of_a_long_series_equals_textbook_viterbi(kind, spread):
    rng, rows, regimes, ages = np.random.default_rng(0), 1500, 4, 3
    prior = random_prior(kind, regimes, ages, rng) if kind is FreePrior else kind(regimes, ages)
    log_lik = (spread * rng.normal(size=(rows, regimes))).astype(np.float32)
    if kind is FreePrior:
        log_first, log_switch = prior.first_logits.detach(), prior.log_switch().detach().numpy()
    else:
        log_first = np.where(np.arange(regimes) == 0, 0, -np.inf)
        log_switch = np.where(np.eye(regimes) + np.eye(regimes, k=1), 0, -np.inf)
    log_leave = np.where(np.eye(regimes), -np.inf, log_switch)

    def top_score(cells):
        best = np.full((ages, regimes), -np.inf)  # By the segment's age; the last may end.
        best[0] = np.asarray(log_first, np.float64) + cells[0]
        for row in range(1, rows):
            stay = best[-1] + (log_switch.diagonal() if rows - row >= ages else 0)
            best = np.vstack([(best[-1, :, None] + log_leave).max(0), best[:-1]])
            best[-1] = np.maximum(best[-1], stay)
            best += cells[row]
        return best[-1].max() if kind is FreePrior else best[-1, -1]

    path = prior.posterior(torch.from_numpy(log_lik)[None])[0].best_path
    only_that_path = np.where(np.eye(regimes)[path], log_lik, -np.inf)
    assert top_score(only_that_path) == pytest.approx(top_score(log_lik), abs=1e-4)


@every_chain
def test_second_derivatives(kind, partial):
    rng = np.random.default_rng(0)
    prior = random_prior(kind, 2, 2, rng)
    log_lik = torch.from_numpy(rng.normal(size=(2, 5, 2))).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda values: prior.log_marginal(values, [5, 4], partial=partial), log_lik, fast_mode=True
    )


@every_chain
def test_impossible_series_has_no_gradient_and_no_posterior(kind, partial, engine):
    log_lik = torch.zeros(2, 9, 3)
    log_lik[0, 4] = -torch.inf
    prior = kind(3, 2)
    found = prior.log_marginal(log_lik.requires_grad_(), partial=partial)
    found.sum().backward()
    assert found[0] == -torch.inf
    assert not log_lik.grad[0].any()
    assert_close(log_lik.grad[1].sum(1), torch.ones(9))
    with pytest.raises(SeamlineError, match="no posterior"):
        _ = prior.posterior(log_lik, partial=partial)[0].best_path


@every_chain
@pytest.mark.parametrize("row", [0, 3, 4, 8])
def test_nan_in_the_data_is_not_hidden(kind, partial, row, engine):
    log_lik = torch.zeros(1, 9, 3)
    log_lik[0, row] = torch.nan
    assert kind(3, 2).log_marginal(log_lik, partial=partial).isnan()


@every_chain
def test_other_devices_get_a_result_on_that_device(kind, partial):
    prior = kind(3, 2).to("meta")
    log_lik = torch.zeros(2, 9, 3, device="meta", requires_grad=True)
    found = prior.log_marginal(log_lik, [9, 4], partial=partial)
    (found.sum() + prior.log_prior()).backward()
    assert (found.device.type, found.shape, found.dtype) == ("meta", (2,), torch.float32)
    assert log_lik.grad.shape == log_lik.shape


@every_chain
def test_posterior_pickles_without_its_results(kind, partial):
    log_lik = torch.randn(2, 500, 3, generator=torch.Generator().manual_seed(0))
    posterior = kind(3, 4).posterior(log_lik, [500, 400], partial=partial)[1]
    unused = pickle.dumps(posterior)
    probs, path = posterior.regime_probs, posterior.best_path
    assert len(pickle.dumps(posterior)) == len(unused)
    copy = pickle.loads(unused)
    np.testing.assert_array_equal(copy.regime_probs, probs)
    np.testing.assert_array_equal(copy.best_path, path)
    assert copy.sample(3, np.random.default_rng(0)) == posterior.sample(3, np.random.default_rng(0))


def test_w_recovers_a_planted_preference():
    # Weak evidence in runs of many lengths, whose one change falls near 70% of the way through.
    rng = np.random.default_rng(0)
    lengths = rng.integers(60, 140, size=200)
    changes = lengths * rng.normal(0.7, 0.06, size=200)
    values = rng.normal(size=(200, 140)) + 0.7 * (np.arange(140) >= changes[:, None])
    log_lik = torch.from_numpy(-((values[:, :, None] - [0, 0.7]) ** 2) / 2).float()

    def error(prior):
        found = [each.best_path.argmax() for each in prior.posterior(log_lik, lengths)]
        return np.abs(found - changes).mean()

    prior = OrderedPrior(2)
    optimiser = torch.optim.Adam(prior.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (-prior.log_marginal(log_lik, lengths).sum() - prior.log_prior()).backward()
        optimiser.step()
    position = torch.linspace(0, 1, 201)
    density = prior.log_w(position).detach().softmax(0)
    assert position[density.argmax()] == pytest.approx(0.7, abs=0.03)
    assert density[(position - 0.7).abs() < 0.12].sum() > 0.85  # Planted 0.95; flat 0.24.
    assert error(prior) < 0.7 * error(OrderedPrior(2))


def test_fixed_w_stays_flat_and_shares_the_checkpoint_format():
    fixed = OrderedPrior(3, learn_w=False)
    assert not fixed.log_marginal(torch.zeros(1, 9, 3)).requires_grad
    assert not fixed.log_w(torch.linspace(0, 1, 5)).any()
    shapes = {name: tuple(value.shape) for name, value in fixed.state_dict().items()}
    assert shapes == {"w_coefficients": (8,)}
    assert list(FreePrior(3).state_dict()) == ["first_logits", "leave_logits", "next_logits"]


def test_run_that_stops_early_shows_no_change():
    log_lik = torch.full((1, 300, 3), -0.2)
    log_lik[:, :, 0] = 0
    (posterior,) = OrderedPrior(3, min_length=10).posterior(log_lik, partial=True)
    assert not posterior.best_path.any()
    assert posterior.regime_probs[-1, 0] > 0.98


def test_switching_is_learned_and_counted():
    truth = FreePrior(3, min_length=5)
    leave = torch.tensor([0.02, 0.05, 0.1])
    following = torch.tensor([[0, 0.9, 0.1], [0.3, 0, 0.7], [0.5, 0.5, 0]])
    truth.leave_logits.data, truth.next_logits.data = leave.logit(), following.log()
    (nothing_seen,) = truth.posterior(torch.zeros(1, 3000, 3))
    paths = list(nothing_seen.sample_paths(10, np.random.default_rng(0)))
    assert min(min(durations(path)) for path in paths) == 5

    counted, learned = FreePrior(3, min_length=5), FreePrior(3, min_length=5)
    counted.start_from(paths)
    log_lik = 4 * torch.eye(3)[torch.from_numpy(np.array(paths))]
    optimiser = torch.optim.Adam(learned.parameters(), lr=0.2)
    for _ in range(60):
        optimiser.zero_grad()
        (-learned.log_marginal(log_lik).sum() - learned.log_prior()).backward()
        optimiser.step()
    expected = torch.diag(1 - leave) + leave[:, None] * following
    # Each regime has over 2,000 rows at which it could have ended.
    standard_error = (expected * (1 - expected) / 2000).sqrt()
    for prior in counted, learned:
        assert ((prior.log_switch().exp() - expected).abs() < 3 * standard_error).all()


def test_start_from_rules_nothing_out():
    prior = FreePrior(3)
    prior.start_from([np.zeros(1000, int)])
    assert prior.log_switch().min() > -10
    assert prior.log_switch().diagonal().min() > -0.01
    assert prior.log_prior().isfinite()


def test_stride_converts_rates_and_minimum_length():
    prior = random_prior(FreePrior, 3, 7, np.random.default_rng(0))
    by_row, by_step = prior.log_switch().exp(), prior.log_switch(stride=3).exp()
    assert_close(by_step.diagonal(), by_row.diagonal() ** 3)
    assert_close(by_step[0, 1] / by_step[0, 2], by_row[0, 1] / by_row[0, 2])
    log_lik = torch.from_numpy(np.random.default_rng(1).normal(size=(1, 6, 3)))
    paths = free_paths(6, prior.first_logits.log_softmax(0), by_step.log(), 2, False)
    truth = Enumerated(log_lik[0], paths)
    assert_close(prior.log_marginal(log_lik, stride=3)[0], truth.log_marginal)
    strided = OrderedPrior(2, 7).log_marginal(log_lik[:, :, :2], stride=3)
    assert_close(strided, OrderedPrior(2, 2).log_marginal(log_lik[:, :, :2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OrderedPrior(0), "regimes must be"),
        (lambda: FreePrior(2, min_length=1.5), "min_length must be"),
        (lambda: FreePrior(2).log_marginal(torch.zeros(1, 5, 2), stride=0), "stride must be"),
        (lambda: FreePrior(2).posterior(torch.zeros(1, 5, 3)), "needs 2"),
        (lambda: OrderedPrior(3).posterior(torch.zeros(1, 2, 3)), "3 segments do not fit"),
        (lambda: FreePrior(2).start_from([np.array([0, 2])]), "from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(SeamlineError, match=message):
        call()


class Elsewhere(torch.Tensor):
    """As on a GPU, NumPy gets only a copy."""

    is_cpu = False

    def cpu(self):
        with torch._C.DisableTorchFunctionSubclass():
            return self.clone()

    def numpy(self, force=False):
        raise TypeError("this tensor is on another device")


@every_chain
def test_on_a_gpu_the_kernels_run_on_a_copy(kind, partial, monkeypatch):
    prior, log_lik = kind(3, 2), torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0))

    def found(log_lik):
        total = prior.log_marginal(log_lik.requires_grad_(), [9, 7], partial=partial)
        wanted = [log_lik, *prior.parameters()]
        return total, *torch.autograd.grad(total.sum(), wanted, materialize_grads=True)

    expected = found(log_lik.clone())
    for name in ("ordered_total", "recurring_total"):
        monkeypatch.delattr(f"seamline.chain.plain.{name}")
    torch.testing.assert_close(
        [each.as_subclass(torch.Tensor) for each in found(log_lik.as_subclass(Elsewhere))],
        list(expected),
    )
