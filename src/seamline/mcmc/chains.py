"""Running chains side by side, and what they hand back."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped
from tqdm import tqdm

Result = TypeVar("Result")
#: A chain reports the draws that it has just made. The call raises once the chain should stop.
Advance = Callable[[int], None]


@dataclass
class Draws:
    """One chain's draws, with the parameters unconstrained."""

    points: Float[np.ndarray, "draw ..."]
    changepoints: Int[np.ndarray, "draw change"]
    #: P(segment | row, parameters), averaged over the draws.
    regime_probs: Float[np.ndarray, "time segment"]
    stats: dict[str, Shaped[np.ndarray, " draw"]] = field(default_factory=dict)


def side_by_side(
    chains: Sequence[Callable[[Advance], Result]], draws: int, title: str, threads: bool
) -> list[Result]:
    """Run the chains, at once if `threads`. An error or an interrupt stops them all.

    Each chain has its own random generator, so the results do not depend on the scheduling.
    """
    stop = threading.Event()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with (
        tqdm(total=draws * len(chains), desc=title, disable=None, leave=False, delay=2) as bar,
        ThreadPoolExecutor(cores if threads else 1) as pool,
    ):

        def advance(count: int) -> None:
            if stop.is_set():
                raise CancelledError
            bar.update(count)

        try:
            running = [pool.submit(chain, advance) for chain in chains]
            for finished in wait(running, return_when=FIRST_EXCEPTION).done:
                finished.result()
            return [each.result() for each in running]
        finally:
            stop.set()
