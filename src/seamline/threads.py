"""Shares the cores with other programs, by keeping idle threads from spinning.

Between two operations, an OpenMP thread spins for milliseconds before it sleeps. If the cores are
busy, it takes the place of the thread that it waits for, and two fits at once take many times as
long as one. `OMP_WAIT_POLICY` is read only when PyTorch is imported, and would outlast the call.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

# A user who has set one of these has chosen how threads wait.
_CHOICES = "OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"


def sleeping_threads() -> AbstractContextManager[object]:
    """Have PyTorch's threads sleep when idle. Afterwards, all is as the caller had it."""
    runtime = _openmp()
    if runtime and torch.get_num_threads() > 1 and not any(map(os.environ.get, _CHOICES)):
        if hasattr(runtime, "kmp_set_blocktime"):
            return _no_block_time(runtime)
        if hasattr(runtime, "GOMP_parallel"):
            return _idle_team(runtime)
    return ExitStack()


@cache
def _openmp() -> ctypes.CDLL | None:
    """A library in which the names of PyTorch's OpenMP can be found."""
    with suppress(OSError):
        return ctypes.CDLL("libiomp5md.dll" if sys.platform == "win32" else torch._C.__file__)
    return None


@contextmanager
def _no_block_time(runtime: ctypes.CDLL) -> Iterator[None]:
    """For Intel's and LLVM's OpenMP."""
    before = runtime.kmp_get_blocktime()
    runtime.kmp_set_blocktime(0)
    try:
        yield
    finally:
        runtime.kmp_set_blocktime(before)


@contextmanager
def _idle_team(runtime: ctypes.CDLL) -> Iterator[None]:
    """GNU's OpenMP has no such setting, but it hardly spins while it has more threads than cores.

    So a thread of ours starts a team that does nothing, and that ends when the thread does.
    """
    threads, done = torch.get_num_threads(), threading.Event()
    spare_cores = max(runtime.omp_get_num_procs() - threads, 0)

    def hold() -> None:
        runtime.GOMP_parallel(runtime.omp_get_thread_num, None, spare_cores + 2, 0)
        done.wait()

    holder = threading.Thread(target=hold, name="seamline-idle-team", daemon=True)
    # With most cores to spare, spinning harms nobody, and the team would be large.
    if spare_cores <= threads:
        with suppress(RuntimeError):  # No thread can start, as when the interpreter is closing.
            holder.start()
    try:
        yield
    finally:
        done.set()
        if holder.ident:
            holder.join()


class ProcessWide:
    """A change to the whole process, which the last of the calls that overlap takes back."""

    def __init__(self, change: Callable[[], Callable[[], None]]) -> None:
        """`change` returns what undoes it."""
        self._change, self._lock, self._calls = change, threading.Lock(), 0
        self._undo: Callable[[], None] = lambda: None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._calls == 0:
                self._undo = self._change()
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if self._calls == 0:
                    self._undo()


@cache
def _openblas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has an OpenBLAS of its own)

    return ThreadpoolController().select(threading_layer="pthreads")


#: OpenBLAS spins too, and our matrices are too small to gain from its threads.
one_blas_thread = ProcessWide(lambda: _openblas().limit(limits=1).restore_original_limits)
