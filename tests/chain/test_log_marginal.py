"""`seamline.log_marginal` against enumeration, the paper's algorithm and closed forms."""

import math

import numpy as np
import pytest
import torch
from chain.enumeration import Enumerated, ordered_paths
from torch.testing import assert_close

from seamline import SeamlineError, log_marginal


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def algorithm_1(lik, weights):
    """Lim, Che, Lee and Yang (2020), line for line, with Proposition 6's W. Indices start at 1."""
    n, m = lik.shape
    P = {(j + 1, i + 1): lik[j, i] for j in range(n) for i in range(m)}
    w = dict(enumerate([*weights[:-1], 1.0], start=1))
    S = {(0, t): 1.0 for t in range(n)}
    for k in range(1, m):
        S[k, k - 1] = 0.0
        for t in range(k, n):
            S[k, t] = S[k, t - 1] + S[k - 1, t - 1] * w[t]
    W = S[m - 1, n - 1]

    L = {(0, t): 0.0 for t in range(m - 1, n)}
    R = {(m, t): 1.0 for t in range(m - 1, n)}
    earliest = math.prod(P[j, min(j, m)] for j in range(1, n + 1))
    for k in range(1, m):
        L[k, m - 1] = earliest * math.prod(w[t] for t in range(1, m)) / W
    for t in range(m - 1, n):
        for k in range(m - 1, 0, -1):
            b = t - (m - 1 - k)
            R[k, t] = R[k + 1, t] * P[b + 1, k] * w[b + 1] / (P[b + 1, k + 1] * w[b])
    for t in range(m, n):
        for k in range(1, m):
            L[k, t] = L[k - 1, t] + L[k, t - 1] * R[k, t - 1]
    return sum(L[m - 1, t] for t in range(m - 1, n))


@pytest.mark.parametrize("weights", ["none", "shared", "each"])
def test_value_and_gradients_equal_enumeration(weights, engine):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        steps = int(rng.integers(1, 11))
        segments = int(rng.choice([1, steps, *rng.integers(1, steps + 1, size=3)]))
        lengths = rng.integers(segments, steps + 1, size=3)
        log_lik = normal(3, steps, segments, seed=seed) * rng.choice([1, 1e4])
        log_w = normal(3, steps, seed=seed + 1) * 3
        for series, rows in enumerate(lengths):
            log_lik[series, rows:] = log_w[series, rows - 1 :] = torch.nan
            if rows > segments > 1:
                # Neither rules out the placing whose changes come last.
                log_lik[series, 1, 1] = log_w[series, 0] = -torch.inf
        if weights == "shared":
            log_w = normal(steps, seed=seed + 1)
        inputs = [log_lik.requires_grad_(), log_w.requires_grad_()][: 1 if weights == "none" else 2]

        found = log_marginal(*inputs, lengths=torch.from_numpy(lengths))
        each_w = [None] * 3 if weights == "none" else log_w.expand(3, steps)
        expected = torch.stack(
            [
                Enumerated(cells, ordered_paths(rows, segments, its_w)).log_marginal
                for cells, its_w, rows in zip(log_lik, each_w, lengths, strict=True)
            ]
        )
        assert_close(found, expected, rtol=1e-13, atol=1e-12)
        upstream = normal(3)
        gradients = [
            torch.autograd.grad(each, inputs, upstream, materialize_grads=True)
            for each in (found, expected)
        ]
        assert_close(*gradients, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("rows", "segments"), [(2, 2), (12, 12), (30, 4), (90, 19)])
def test_equals_the_papers_algorithm(rows, segments, engine):
    log_lik, log_w = normal(rows, segments), normal(rows, seed=1)
    expected = math.log(algorithm_1(log_lik.exp().numpy(), log_w.exp().numpy()))
    assert log_marginal(log_lik[None], log_w).item() == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("w_shape", [(6,), (2, 6)])
def test_gradcheck(w_shape, engine):
    inputs = normal(2, 6, 3).requires_grad_(), normal(*w_shape).requires_grad_()

    def function(log_lik, log_w):
        return log_marginal(log_lik, log_w, [6, 4])

    assert torch.autograd.gradcheck(function, inputs)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_hessian_with_ruled_out_cells_and_wide_gaps():
    log_lik = normal(6, 3)
    log_lik[2, 2], log_lik[4, 0] = -torch.inf, -1e4

    def ours(cells):
        return log_marginal(cells[None], cells[:, 1])[0]

    def enumerated(cells):
        return Enumerated(cells, ordered_paths(6, 3, cells[:, 1])).log_marginal

    expected = torch.autograd.functional.hessian(enumerated, log_lik)
    assert_close(torch.autograd.functional.hessian(ours, log_lik), expected)
    assert_close(torch.func.jacrev(torch.func.grad(ours))(log_lik), expected)


def test_segment_that_falls_far_behind_comes_back(engine):
    # Segment 1 leads by 2e6 nats after 201 rows, and then turns out to have started too early.
    log_lik = torch.zeros(1, 600, 2)
    log_lik[0, 1:201, 0] = log_lik[0, 201:500, 1] = log_lik[0, 500:, 0] = -1e4
    found = log_marginal(log_lik.requires_grad_())
    found.backward()
    assert found.item() == pytest.approx(-2e6 - math.log(599), abs=0.1)
    assert_close(log_lik.grad[0, :, 1], (torch.arange(600) >= 500).float())


def test_a_million_rows_in_float32():
    rows = 1_000_000
    log_lik = (normal(1, rows, 2) * 0.01 - 3).float().requires_grad_()
    found = log_marginal(log_lik)
    found.backward()
    # With two segments the placings can be listed.
    before, after = log_lik[0].detach().double().cumsum(0).unbind(1)
    joint = before[:-1] + after[-1] - after[:-1]
    assert found.dtype == torch.float32
    assert_close(found[0], (joint.logsumexp(0) - math.log(rows - 1)).float(), rtol=1e-7, atol=0)
    assert_close(log_lik.grad[0, 1:, 1], joint.softmax(0).cumsum(0).float(), rtol=0, atol=1e-5)
    assert_close(log_lik.grad.sum(2), torch.ones(1, rows), rtol=0, atol=1e-6)


def test_equal_segments_give_the_plain_likelihood_however_many_placings():
    # There are about 1e900 placings, and the sum of their weights must cancel.
    column = normal(1, 3000, 1)
    for log_w in None, normal(3000) * 50:
        assert_close(log_marginal(column.expand(1, 3000, 1500), log_w)[0], column.sum())


def test_backward_twice_gives_the_same_gradient():
    log_lik = normal(2, 30, 4).requires_grad_()
    total = log_marginal(log_lik).sum()
    (first,) = torch.autograd.grad(total, log_lik, retain_graph=True)
    kept = first.clone()
    assert_close(torch.autograd.grad(total, log_lik)[0], kept)
    assert_close(first, kept)


def test_any_layout_and_float_type():
    log_lik = normal(4, 9, 2).permute(2, 1, 0).bfloat16()
    expected = log_marginal(log_lik.double().contiguous())
    assert_close(log_marginal(log_lik.double()), expected)
    assert_close(log_marginal(log_lik, torch.ones(9, dtype=torch.float16)), expected.float())
    assert log_marginal(log_lik[:0], lengths=[]).shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(1, 3, 4),), "4 segments do not fit in the 3 rows"),
        ((torch.zeros(2, 5, 4), None, [5, 3]), "3 rows of series 1"),
        ((torch.zeros(5, 2),), r"log_lik\[None\]"),
        ((torch.zeros(1, 5, 0),), "at least one row and segment"),
        ((np.zeros((1, 5, 2)),), "must be a tensor"),
        ((torch.zeros(2, 5, 2), torch.zeros(4)), r"log_w must have shape \(5,\) or \(2, 5\)"),
        ((torch.zeros(2, 5, 2), None, [5]), "each of the 2 series"),
        ((torch.zeros(2, 5, 2), None, [5, 2.5]), "one integer"),
        ((torch.zeros(2, 5, 2), None, [5, 6]), r"lengths\[1\] is 6"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(SeamlineError, match=message):
        log_marginal(*arguments)
