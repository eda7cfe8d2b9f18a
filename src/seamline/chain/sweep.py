"""A finished forward sweep over a batch, on NumPy arrays: runs the kernels, on several threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from seamline.chain import decode, ordered, recurring

# Several parts a thread even out unequal lengths and busy cores.
_PARTS_PER_THREAD = 4
# Fewer entries of the ordered chain than this are not worth handing to another thread.
_ENTRIES_PER_PART = 400_000
# How many of those an entry of the recurring chain costs.
_RECURRING_COST = 4
# Bounds the temporary arrays of a long series.
_ROWS_AT_ONCE = 16_384


@dataclass(eq=False)
class Sweep:
    """All that the posterior depends on. `ordered` and `recurring` explain the fields."""

    odds: Float[np.ndarray, "batch time regime"]
    ends: Float[np.ndarray, "batch regime"]
    totals: Float[np.ndarray, " batch"]
    lengths: Int[np.ndarray, " batch"]
    min_lengths: Int[np.ndarray, " batch"]
    # Both empty on an ordered chain.
    sources: Float[np.ndarray, "batch time regime"]
    switch: Float[np.ndarray, "regime regime"]

    @classmethod
    def ordered(
        cls,
        log_lik: Float[np.ndarray, "batch time regime"],
        log_w: Float[np.ndarray, "#batch time"] | None,
        log_ends: Float[np.ndarray, "batch regime"],
        lengths: Int[np.ndarray, " batch"],
        min_lengths: Int[np.ndarray, " batch"],
        threads: int,
    ) -> Sweep:
        log_lik = np.ascontiguousarray(log_lik)
        log_w = np.empty((1, 0)) if log_w is None else np.ascontiguousarray(log_w, np.float64)
        odds, ends, totals = np.empty_like(log_lik), log_ends.copy(), np.empty(len(log_lik))
        arguments = log_lik, log_w, lengths, min_lengths, odds, ends, totals
        _run(ordered.forward, arguments, odds.size, threads)
        no_sources = np.empty((len(odds), 0, 0), odds.dtype)
        return cls(odds, ends, totals, lengths, min_lengths, no_sources, np.empty((0, 0)))

    @classmethod
    def recurring(
        cls,
        log_lik: Float[np.ndarray, "batch time regime"],
        log_first: Float[np.ndarray, " regime"],
        log_switch: Float[np.ndarray, "regime regime"],
        lengths: Int[np.ndarray, " batch"],
        min_lengths: Int[np.ndarray, " batch"],
        threads: int,
    ) -> Sweep:
        log_lik = np.ascontiguousarray(log_lik)
        first, switch = np.exp(log_first, dtype=np.float64), np.exp(log_switch, dtype=np.float64)
        stay = switch.diagonal()[None].copy()
        np.fill_diagonal(switch, 0)
        odds, sources = np.empty_like(log_lik), np.empty_like(log_lik)
        ends, totals = np.empty((len(odds), len(switch))), np.empty(len(odds))
        chain = first, stay, switch, *recurring.structure(switch)
        arguments = log_lik, *chain, lengths, min_lengths, odds, sources, ends, totals
        _run(recurring.forward, arguments, odds.size * _RECURRING_COST, threads)
        return cls(odds, ends, totals, lengths, min_lengths, sources, switch)

    def __getitem__(self, series: int) -> Sweep:
        """A batch of this one series, without its padding."""
        one, rows = slice(series, series + 1), slice(self.lengths[series])
        vectors = self.ends[one], self.totals[one], self.lengths[one], self.min_lengths[one]
        return Sweep(self.odds[one, rows], *vectors, self.sources[one, rows], self.switch)

    def expectations(
        self,
        scales: Float[np.ndarray, " batch"],
        with_changes: bool = True,
        threads: int = 1,
        overwrite: bool = False,
    ) -> tuple[
        Float[np.ndarray, "batch time regime"],
        Float[np.ndarray, "batch time"],
        Float[np.ndarray, "batch regime regime"],
    ]:
        """P(regime), P(a change follows the row) and the count of each switch, times `scales`.

        With `overwrite`, the first takes the place of `odds`, and the sweep is of no further use.
        """
        batch, longest, _ = self.odds.shape
        probs = self.odds if overwrite else np.empty_like(self.odds)
        changes = np.zeros((batch, longest if with_changes else 0))
        moves = np.zeros((batch, *self.switch.shape))
        shared = self.ends, self.lengths, self.min_lengths, scales, probs, changes
        if len(self.switch):
            hubs, from_hubs, links = recurring.structure(self.switch)
            chain = self.switch, hubs, from_hubs, links, from_hubs.T.copy()
            arguments = self.odds, self.sources, *chain, *shared, moves
            _run(recurring.backward, arguments, probs.size * _RECURRING_COST, threads)
        else:
            _run(ordered.backward, (self.odds, *shared), probs.size, threads)
        return probs, changes, moves

    def changes_across(
        self, probs: Float[np.ndarray, "time regime"], groups: Int[np.ndarray, " regime"]
    ) -> Float[np.ndarray, " time"]:
        """P(a regime begins at the row, after one of another group), given P(regime).

        For the first series of a recurring chain without a minimum length.
        """
        changes, across = np.zeros(len(probs)), self.switch * (groups[:, None] != groups)
        for first in range(1, len(probs), _ROWS_AT_ONCE):
            last = min(first + _ROWS_AT_ONCE, len(probs))
            sources = self.sources[0, first - 1 : last - 1]
            begun = 1 - 1 / (1 + self.odds[0, first:last].astype(np.float64))
            share = sources @ across / np.maximum(sources @ self.switch, 1e-300)
            changes[first:last] = (probs[first:last] * begun * share).sum(1)
        return changes.clip(max=1)

    def best_path(self) -> tuple[float, Int[np.ndarray, " time"]]:
        """The log posterior of the first series' most probable path, and that path."""
        odds, min_length = self.odds[0], self.min_lengths[0]
        came_from, path = np.empty(odds.shape, np.int32), np.empty(len(odds), np.int64)
        chain = odds, self.sources[0], self.switch
        return decode.best_path(*chain, self.ends[0], min_length, came_from, path), path

    def draw_path(self, last_regime: int, rng: np.random.Generator) -> Int[np.ndarray, " time"]:
        """One of the first series' paths that end in `last_regime`."""
        path = np.empty(self.lengths[0], np.int64)
        chain = self.odds[0], self.sources[0], self.switch
        decode.draw_path(*chain, last_regime, self.min_lengths[0], rng, path)
        return path


def _run(
    sweep: Callable[..., None], arguments: tuple[np.ndarray, ...], entries: int, threads: int
) -> None:
    """Call `sweep(start, stop, *arguments)` on parts of the batch until it is all done."""
    batch = len(arguments[0])
    parts = min(batch, entries // _ENTRIES_PER_PART, _PARTS_PER_THREAD * threads)
    if parts < 2 or threads < 2:
        sweep(0, batch, *arguments)
        return
    waiting = deque(pairwise(batch * part // parts for part in range(parts + 1)))

    def work() -> None:
        while True:
            try:
                start, stop = waiting.popleft()
            except IndexError:
                return
            sweep(start, stop, *arguments)

    helpers = []
    with suppress(RuntimeError):  # No thread can start, as when the interpreter is closing.
        for _ in range(min(threads, parts) - 1):
            helpers.append(_pool(os.getpid()).submit(work))
    work()
    # On a busy machine a helper may not have begun, and there is then nothing to wait for.
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits its parent's pool without the threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="seamline")
