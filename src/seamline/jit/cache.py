"""Keeps compiled kernels on disk."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic


class DiskCache(FunctionCache):
    """Numba's cache, but never a cause of failure, and aware of callees in other files."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # An unreadable or truncated file: start afresh.
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that compile a kernel at once, for other types, may take the same file.
        is_other = found and isinstance(signature, tuple) and found.signature.args != signature
        return None if is_other else found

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
            if not isinstance(named, Dispatcher | _Intrinsic):
                continue
            callee = getattr(named, "__wrapped__", None)
            if inspect.isfunction(callee) and callee not in seen:
                seen.add(callee)
                waiting.append(callee)
    return {inspect.getfile(each) for each in seen}


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
