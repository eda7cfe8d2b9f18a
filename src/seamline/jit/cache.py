"""Keeps compiled kernels on disk."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic


class DiskCache(FunctionCache):
    """Numba's cache, but never a cause of failure, and never of other code than is asked for."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _Checked(self._cache_file, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # An unreadable or truncated file: start afresh.
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # A full disk, or a folder that has become read-only.
            super().save_overload(signature, compiled)


class _Checked:
    """Numba's files, in which the machine code itself says what it was compiled from.

    Numba writes its index before the code, uses the files' names again, and watches only the
    kernel's own source. So after an upgrade, a kill or a race, the index may name other code.
    """

    def __init__(self, files: Any, function: Callable[..., Any]) -> None:
        self._load, self._save, self.flush = files.load, files.save, files.flush
        self._function = function
        self._written = Path(inspect.getfile(function)).stat().st_mtime

    def load(self, key: Any) -> Any:
        origin, code = self._load(key) or (None, None)
        return code if origin == self._origin(key) else None

    def save(self, key: Any, code: Any) -> None:
        self._save(key, (self._origin(key), code))

    def _origin(self, key: Any) -> tuple[Any, ...]:
        digests = sorted(_digest(path) for path in _source_files(self._function))
        return numba.__version__, key, self._written, digests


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
