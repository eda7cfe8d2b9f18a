"""Tells the user that kernels are being compiled."""

import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from weakref import WeakSet

from numba.core import event

#: Apart from Seamline's other notes, since this one says nothing of the data.
log = logging.getLogger("seamline.compiling")
#: Ours. Other code in the process may use Numba too.
kernels: WeakSet[Any] = WeakSet()

# A pause shorter than this needs no excuse.
_QUIET_SECONDS = 2.0
_KEPT = "compiling for this machine, which takes some seconds. Later runs will not need to."
_NOT_KEPT = (
    "compiling for this machine, which takes some seconds. "
    "To spare later runs that, set NUMBA_CACHE_DIR to a folder that you can write in."
)


class _Listener(event.Listener):
    """A kernel's callees are compiled inside its own event."""

    def __init__(self) -> None:
        self._depth, self._pause = 0, ExitStack()

    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] in kernels:
            self._depth += 1
            if self._depth == 1:
                self._pause.enter_context(pause.going_on())

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] in kernels:
            self._depth -= 1
            if self._depth == 0:
                self._pause.close()


class _Pause:
    """The time that this process has spent compiling. Numba compiles on one thread at a time."""

    def __init__(self) -> None:
        self.seconds, self.explained = 0.0, False
        #: Whether a folder can be written, in which to keep what is compiled.
        self.is_kept = True
        #: Called whenever compiling begins.
        self.listeners: list[Callable[[], None]] = []

    @contextmanager
    def going_on(self) -> Iterator[None]:
        for listener in self.listeners[:]:
            listener()
        # Numba makes many objects, and each full collection would go through PyTorch's too.
        began, collecting = time.perf_counter(), gc.isenabled()
        excuse = threading.Timer(_QUIET_SECONDS - self.seconds, self._explain)
        with suppress(RuntimeError):  # No thread can start, as when the interpreter is closing.
            excuse.start()
        gc.disable()
        try:
            yield
        finally:
            excuse.cancel()
            self.seconds += time.perf_counter() - began
            if collecting:
                gc.enable()

    def _explain(self) -> None:
        if not self.explained:
            self.explained = True
            log.warning(_KEPT if self.is_kept else _NOT_KEPT)


pause = _Pause()
event.register("numba:compile", _Listener())
