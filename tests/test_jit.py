"""Kernels: their disk cache, and the note that they are being compiled."""

import gc
import subprocess
import sys
import time

import numba
import numpy as np
import pytest
import torch

from seamline.chain import FreePrior, OrderedPrior, sweep
from seamline.chain.rehearsal import rehearse
from seamline.jit import ahead, cache, compiling

HEADER = "from seamline.jit import kernel\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Call it for the kernel `outer`, as a new process would find it."""
    (tmp_path / "inner.py").write_text(HEADER + "@kernel\ndef inner(x): return x + 1\n")
    outer = "from inner import inner\n@kernel\ndef outer(x): return inner(x)\n"
    (tmp_path / "outer.py").write_text(HEADER + outer)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def imported():
        cache._digest.cache_clear()
        monkeypatch.setattr(compiling, "pause", compiling._Pause())
        sys.modules.pop("inner", None)
        sys.modules.pop("outer", None)
        return __import__("outer").outer

    return imported


def forbid_writing(folder, monkeypatch):
    # Even root cannot make a folder inside a file.
    (folder / "__pycache__").touch()
    for name in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(name, str(folder / "__pycache__/x"))


def test_the_cache_is_reused_until_a_callee_changes_or_a_file_is_damaged(fresh, tmp_path):
    def call():
        outer = fresh()
        return outer(1), len(outer.stats.cache_hits)

    assert [call(), call()] == [(2, 0), (2, 1)]
    inner = tmp_path / "inner.py"
    inner.write_text(inner.read_text().replace("x + 1", "x + 10"))
    assert call() == (11, 0)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert call() == (11, 0)


def test_the_cache_is_not_needed(fresh, tmp_path, monkeypatch):
    forbid_writing(tmp_path, monkeypatch)
    assert fresh()(1) == 2 and not list(tmp_path.rglob("*.nbi"))


def test_a_kernel_that_another_has_called_can_be_called_from_python_and_from_njit(fresh):
    assert fresh()(1) == 2 and gc.isenabled()
    inner = sys.modules["inner"].inner
    assert inner(1) == 2 and numba.njit(lambda x: inner(x))(np.arange(2)).tolist() == [1, 2]


@pytest.mark.parametrize("changed", ["inner.py", "outer.py"])
def test_a_kill_between_the_index_and_the_code_leaves_no_old_code_in_use(fresh, tmp_path, changed):
    assert fresh()(1) == 2
    old = {path: path.read_bytes() for path in tmp_path.rglob("*.nbc")}
    source = tmp_path / changed
    source.write_text(source.read_text().replace("return ", "return 100 + "))
    assert fresh()(1) == 102
    for path, code in old.items():
        path.write_bytes(code)
    assert fresh()(1) == 102


def test_a_numba_with_another_kind_of_cache_only_compiles_anew(fresh, monkeypatch):
    monkeypatch.delattr(numba.core.caching.IndexDataCacheFile, "load")
    assert fresh()(1) == 2 and not compiling.pause.is_kept


@pytest.mark.parametrize(("kept", "remedy"), [(True, "Later runs"), (False, "NUMBA_CACHE_DIR")])
def test_a_long_pause_is_explained_once(fresh, tmp_path, monkeypatch, caplog, kept, remedy):
    if not kept:
        forbid_writing(tmp_path, monkeypatch)
    monkeypatch.setattr(compiling.log, "disabled", False)
    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 0)
    outer = fresh()
    assert (outer(1), outer(1.5)) == (2, 2.5)
    (note,) = caplog.messages
    assert note.startswith("compiling for this machine") and remedy in note
    assert fresh()(1) == 2 and len(caplog.messages) == (1 if kept else 2)


def test_a_file_that_another_process_took_for_other_types_is_not_used(fresh, tmp_path):
    outer = fresh()
    assert (outer(1), outer(1.5)) == (2, 2.5)
    of_integers, of_floats = sorted(tmp_path.rglob("outer.*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())
    assert fresh()(1.5) == 2.5


def test_another_process_compiles_ahead_only_when_there_is_compiling(fresh, tmp_path, monkeypatch):
    (tmp_path / "later.py").write_text("import inner, time; inner.inner(1j); time.sleep(60)")
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(ahead, "_may_start", lambda: True)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[0]
    )
    outer = fresh()
    with ahead.compiling_ahead("later"):
        assert (outer(1), outer(1.5)) == (2, 2.5)
        while len(list(tmp_path.rglob("inner.*.nbc"))) < 3 and started[0].poll() is None:
            time.sleep(0.05)
    assert len(started) == 1 and started[0].returncode is not None
    outer, inner = fresh(), sys.modules["inner"].inner
    with ahead.compiling_ahead("later"):
        assert (outer(1), inner(1j), len(inner.stats.cache_hits)) == (2, 1 + 1j, 1)
    assert len(started) == 1


@pytest.mark.parametrize("prior", [OrderedPrior(2, 5), FreePrior(2), FreePrior(2, 5)], ids=str)
def test_the_rehearsal_calls_the_kernels_with_the_types_that_training_does(prior, monkeypatch):
    def calls(work):
        seen = set()

        def run(kernel, arguments, *_):
            seen.add((kernel, *map(numba.typeof, arguments)))
            kernel(0, 1, *arguments)

        monkeypatch.setattr(sweep, "run_in_parts", run)
        work()
        return seen

    log_lik = torch.zeros(1, 30, 2, requires_grad=True)
    trained = calls(lambda: prior.log_marginal(log_lik).backward())
    assert len(trained) == 2 and trained <= calls(lambda: rehearse(prior.recurs, wide=False))
