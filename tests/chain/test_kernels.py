"""The compiled code where it is at risk: other processors, threads, forks and the disk cache."""

import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from chain.enumeration import Enumerated, changepoints, ordered_paths
from quiet import but_compiling

from seamline import log_marginal
from seamline.chain import FreePrior, OrderedPrior, ordered, sweep


def run_python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, but_compiling(done.stderr)) == (0, "")


def value_and_gradient(seed, marginal=log_marginal):
    rng = np.random.default_rng(seed)
    log_lik = torch.from_numpy(rng.normal(size=(5, 200, 11))).requires_grad_()
    value = marginal(log_lik, lengths=[200, 11, 12, 150, 30])
    value.sum().backward()
    return np.append(log_lik.grad.numpy(), value.detach().numpy())


@pytest.fixture
def four_threads(monkeypatch):
    """Call it to have even a small batch shared among threads."""

    def switch_on():
        monkeypatch.setattr(sweep, "_ENTRIES_PER_PART", 1)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 4)

    return switch_on


@pytest.mark.parametrize(
    "marginal", [log_marginal, OrderedPrior(11, 3).log_marginal, FreePrior(11, 3).log_marginal]
)
def test_threads_change_nothing(marginal, four_threads):
    alone = [value_and_gradient(seed, marginal) for seed in range(12)]
    four_threads()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(value_and_gradient, range(12), [marginal] * 12))
    np.testing.assert_array_equal(together, alone)


@pytest.mark.skipif(platform.system() != "Linux", reason="fork is the default only on Linux")
def test_works_in_a_child_forked_after_threads_ran(four_threads):
    four_threads()
    expected = value_and_gradient(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(value_and_gradient, (0,)).get(timeout=60)
    np.testing.assert_array_equal(found, expected)


BOTH_CHAINS = """
import sys
import numpy as np
from seamline.chain.sweep import Sweep

rng = np.random.default_rng(0)
log_lik = (5 * rng.normal(size=(2, 150, 11))).astype(np.float32)
log_lik[:, 70, 3] = -np.inf
sizes, switch = (np.array([150, 99]), np.array([1, 4]), 1), np.log(rng.dirichlet(np.ones(11), 11))
results = []
for sweep in (
    Sweep.ordered(log_lik, rng.normal(size=(1, 150)), np.zeros((2, 11)), *sizes),
    Sweep.recurring(log_lik, switch[0], switch, *sizes),
    Sweep.recurring(log_lik, switch[0], switch, sizes[0], np.array([1, 1]), 1),
):
    results += [sweep.totals, *sweep.expectations(np.ones(2))]
results = np.concatenate(results, axis=None)
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
@pytest.mark.parametrize("features", ["", "+avx2,+fma"], ids=["sse2", "avx2"])
def test_same_answers_without_avx512(features, tmp_path):
    if features and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this processor has no AVX2")
    code = BOTH_CHAINS + "assert 'torch' not in sys.modules; np.save('results', results)"
    run_python(code, tmp_path, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=features)
    native = {}
    exec(BOTH_CHAINS, native)
    np.testing.assert_allclose(
        np.load(tmp_path / "results.npy"), native["results"], rtol=1e-5, atol=1e-5
    )


def test_single_series_kernels_equal_enumeration():
    rng = np.random.default_rng(0)
    log_lik = rng.normal(size=(7, 3))
    truth = Enumerated(torch.from_numpy(log_lik), ordered_paths(7, 3))
    probs = np.empty_like(log_lik)
    value = ordered.log_marginal_and_probs(log_lik, probs)
    assert value == pytest.approx(truth.log_marginal.item(), abs=1e-12)
    np.testing.assert_allclose(probs, truth.regime_probs, atol=1e-12)

    draws = np.empty((4000, 2), np.int64)
    for draw in draws:
        ordered.sample_changepoints(log_lik, rng, draw)
    shares = [(draws == changepoints(path)).all(1).mean() for path in truth.paths]
    np.testing.assert_allclose(shares, truth.probs, atol=0.025)
