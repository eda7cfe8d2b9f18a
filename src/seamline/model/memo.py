"""What follows from a part's weights alone, worked out once while they are known not to change.

For the few rows of a stream's push, such terms are half of the work.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

_Owner = TypeVar("_Owner")
_Result = TypeVar("_Result")
Memo = dict[tuple[Any, str], Any]
_memo: ContextVar[Memo | None] = ContextVar("memo", default=None)


@contextmanager
def weights_fixed(memo: Memo) -> Iterator[None]:
    """Inside, methods that are `of_weights` keep their results in `memo`."""
    token = _memo.set(memo)
    try:
        yield
    finally:
        _memo.reset(token)


def of_weights(method: Callable[[_Owner], _Result]) -> Callable[[_Owner], _Result]:
    @wraps(method)
    def remembered(owner: _Owner) -> _Result:
        if (memo := _memo.get()) is None:
            return method(owner)
        if (key := (owner, method.__name__)) not in memo:
            memo[key] = method(owner)
        return memo[key]

    return remembered
