"""`kernel`: Numba's `njit`, with the settings that every compiled function here shares.

Kernels release the GIL and never use Numba's own thread pool (`parallel=True`), none of whose
portable back ends is safe both from several Python threads and after a fork.
"""

from collections.abc import Callable
from typing import Any

import numba

from seamline.jit import compiling


def kernel(
    function: Callable[..., Any] | None = None, allocates: bool = True, **options: Any
) -> Any:
    """Compile on first call, and keep the result on disk where a folder can be written.

    Use as `@kernel`, or with `njit`'s options as `@kernel(inline="always")`. Division by zero
    gives inf or NaN, as in NumPy. `fastmath=True` assumes that there are no infinities; name the
    flags, as in `fastmath={"contract"}`, wherever -inf can occur. A kernel that makes no array,
    and returns none, compiles sooner with `allocates=False`, since it need not count references.
    """
    if function is None:
        return lambda function: kernel(function, allocates, **options)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    defaults: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options = defaults | options | {"_nrt": allocates}
    compiled: Any = numba.njit(**options)(function)
    compiling.kernels.add(compiled)
    try:
        from seamline.jit.cache import DiskCache

        compiled._cache = DiskCache(function)
    except Exception:  # No folder can be written, or this Numba has another kind of cache.
        compiling.pause.is_kept = False
    return compiled
