"""Sharing the cores, and leaving the caller's settings as they were."""

import os
import threading
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from threadpoolctl import threadpool_info, threadpool_limits

import seamline
from seamline import threads

SEEN = []


def blas_threads():
    return {
        it["num_threads"] for it in threadpool_info() if it.get("threading_layer") == "pthreads"
    }


def state():
    holders = [each for each in threading.enumerate() if each.name == "seamline-idle-team"]
    return len(holders), blas_threads(), torch.get_num_threads()


class Watch(Callback):
    def on_train_start(self, *_):
        SEEN.append(state())
        raise KeyError


@pytest.fixture
def usual(monkeypatch):
    """As in a program that has set nothing, with GNU's OpenMP on two cores."""
    for name in threads._CHOICES:
        monkeypatch.delenv(name, raising=False)
    before, teams = torch.get_num_threads(), []
    runtime = SimpleNamespace(omp_get_num_procs=lambda: 2, omp_get_thread_num=None, teams=teams)
    runtime.GOMP_parallel = lambda work, data, size, flags: teams.append(size)
    monkeypatch.setattr(threads, "_openmp", lambda: runtime)
    threads._openblas()
    torch.set_num_threads(2)
    with threadpool_limits(2, user_api="blas"):
        yield runtime
    torch.set_num_threads(before)


def test_a_fit_shares_the_cores_and_puts_all_back_even_if_it_fails(usual):
    before, variables = state(), dict(os.environ)
    values = np.repeat([0.0, 5.0], 40) + np.random.default_rng(0).normal(size=80)
    with pytest.raises(KeyError):
        seamline.fit(values, overrides=[f"+trainer.callbacks=[{{_target_:{__name__}.Watch}}]"])
    assert SEEN.pop() == (1, {1} if before[1] else set(), 2)
    assert (state(), dict(os.environ)) == (before, variables)


@pytest.mark.parametrize(("cores", "teams"), [(2, [2]), (4, [4]), (64, [])])
def test_the_idle_team_just_outnumbers_the_cores(usual, cores, teams):
    usual.omp_get_num_procs = lambda: cores
    with threads.sleeping_threads():
        pass
    assert usual.teams == teams


def test_a_users_own_wait_policy_stands(usual, monkeypatch):
    monkeypatch.setenv("OMP_WAIT_POLICY", "ACTIVE")
    with threads.sleeping_threads():
        pass
    assert usual.teams == []


def test_llvms_block_time_is_put_back(usual):
    times = [200]
    usual.kmp_get_blocktime, usual.kmp_set_blocktime = lambda: times[-1], times.append
    with threads.sleeping_threads():
        assert times == [200, 0]
    assert times == [200, 0, 200] and usual.teams == []


def test_the_real_runtime_gives_the_same_answers(usual, monkeypatch):
    monkeypatch.undo()
    for name in threads._CHOICES:
        monkeypatch.delenv(name, raising=False)
    values = torch.randn(300_000, generator=torch.Generator().manual_seed(0))
    with threads.sleeping_threads():
        inside = values.exp().sum()
    assert inside == values.exp().sum() and state()[0] == 0


def test_of_overlapping_calls_the_last_lifts_the_limit(usual):
    if not (before := blas_threads()):
        pytest.skip("NumPy does not use OpenBLAS here")
    first, second = ExitStack(), ExitStack()
    first.enter_context(threads.one_blas_thread())
    second.enter_context(threads.one_blas_thread())
    first.close()
    assert blas_threads() == {1}
    second.close()
    assert blas_threads() == before
