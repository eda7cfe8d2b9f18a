"""Makes Numba's compiling shorter, and tells the user that it is going on.

Numba makes each function ready for Python to call: it writes a wrapper, optimises both, and turns
them into machine code. A caller then links in the function's IR, and does all that again. So a
kernel has a twin for other kernels to call, whose compiling stops at the IR.
"""

import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import CPUDispatcher

from seamline.jit.cache import DiskCache

#: Apart from Seamline's other notes, since this one says nothing of the data.
log = logging.getLogger("seamline.compiling")

# A pause shorter than this needs no excuse.
_QUIET_SECONDS = 2.0
_KEPT = "compiling for this machine, which takes some seconds. Later runs will not need to."
_NOT_KEPT = (
    "compiling for this machine, which takes some seconds. "
    "To spare later runs that, set NUMBA_CACHE_DIR to a folder that you can write in."
)
_INHERITED = attrgetter("fastmath", "forceinline", "nrt", "error_model")


class Kernel(CPUDispatcher):
    """What `njit` returns. Compiled code that names it gets its twin."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        unwrapped = options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        self._twin = CPUDispatcher(function, targetoptions=unwrapped, pipeline_class=_ToLink)
        super().__init__(function, targetoptions=options, pipeline_class=_ToRun)
        try:
            self._cache = DiskCache(function)
        except (RuntimeError, OSError):  # Numba finds no folder to write to.
            pause.is_kept = False

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._twin)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Left to the passes over the whole module, which do the same again."""
        module.data_layout = self._codegen._data_layout

    def add_ir_module(self, module: Any) -> None:
        """The wrapper that unpacks Python's arguments is long, and is left unoptimised."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython") and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class _Fragment(_Library):
    """Only ever linked into another library, which optimises it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Flags(Flags):
    """Numba keeps its own compiled functions, such as `np.empty`, by their caller's flags.

    It compares all of them at every operator. Only those that a callee inherits can matter.
    """

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and _INHERITED(self) == _INHERITED(other)


class _ToRun(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.flags = _Flags(self.state.flags)
        with pause.going_on():
            return super().compile_extra(function)


class _ToLink(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _Fragment(context.codegen(), function.__qualname__)
        self.state.flags = _Flags(self.state.flags)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers look a function up by its entry point, which need only be unique.
        result = result._replace(entry_point=[].clear)
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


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
