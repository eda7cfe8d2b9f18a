"""`kernel`: Numba's `njit`, with the settings that every compiled function here shares.

Kernels release the GIL and never use Numba's own thread pool (`parallel=True`), none of whose
portable back ends is safe both from several Python threads and after a fork.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile on first call, and keep the result on disk where a folder can be written.

    Use as `@kernel`, or with `njit`'s options as `@kernel(inline="always")`. Division by zero
    gives inf or NaN, as in NumPy. `fastmath=True` assumes that there are no infinities; name the
    flags, as in `fastmath={"contract"}`, wherever -inf can occur.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    defaults: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**defaults | options)(function)
    # Numba raises RuntimeError when it finds no folder to write to; each process then compiles.
    with suppress(RuntimeError, OSError):
        compiled._cache = _DiskCache(function)
    return compiled


class _DiskCache(FunctionCache):
    """Numba's cache, but never a cause of failure, and aware of callees in other files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # An unreadable or truncated file: start afresh.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # A full disk, or a folder that has become read-only.
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # Numba watches only the kernel's own file, so after an upgrade it would keep running the
        # old code of a callee that lives in another.
        digests = sorted(_digest(path) for path in _source_files(self._function))
        return super()._index_key(signature, codegen), tuple(digests)


def _source_files(function: Callable[..., Any]) -> set[str]:
    """The files of a function and of every kernel or intrinsic it calls, however indirectly."""
    seen, waiting = {function}, [function]
    while waiting:
        caller = waiting.pop()
        for name in caller.__code__.co_names:
            named = caller.__globals__.get(name)
            if not type(named).__module__.startswith("numba."):
                continue
            callee = getattr(named, "__wrapped__", None)
            if inspect.isfunction(callee) and callee not in seen:
                seen.add(callee)
                waiting.append(callee)
    return {inspect.getfile(each) for each in seen}


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
