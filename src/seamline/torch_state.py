"""PyTorch's global state, as Seamline needs it. Afterwards, all is as the caller had it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

from seamline.threads import ProcessWide


def _float32() -> Callable[[], None]:
    before = torch.get_default_dtype()
    if before == torch.float32:
        return lambda: None
    torch.set_default_dtype(torch.float32)
    return lambda: torch.set_default_dtype(before)


_in_float32, _turn = ProcessWide(_float32), threading.RLock()


@contextmanager
def usual_torch() -> Iterator[None]:
    """New tensors are float32, and autograd can use them."""
    with _in_float32(), ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.no_grad())
        if torch.is_autocast_enabled("cpu"):
            modes.enter_context(torch.autocast("cpu", enabled=False))
        yield


@contextmanager
def own_generator(seed: int | None = None) -> Iterator[None]:
    """Networks draw from the one generator of the process, so threads take turns with it."""
    with _turn, torch.random.fork_rng(devices=[]):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def _after_fork() -> None:
    """The thread whose turn it was is not in the child."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
