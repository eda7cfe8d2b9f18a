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
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from seamline.chain import decode, markov, ordered, recurring
from seamline.chain.products import narrow, padded

# Several parts a thread even out unequal lengths and busy cores.
_PARTS_PER_THREAD = 4
# Fewer entries of the ordered chain than this are not worth handing to another thread.
_ENTRIES_PER_PART = 400_000
#: How many of those an entry costs in the recurring chain, or where the ends are open.
OTHER_COST = 4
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
    #: The `states` and `hubs`, if `markov` made the sweep.
    markov: tuple[Float[np.ndarray, "4 width"], Int[np.ndarray, " hub"]] | None = None

    @classmethod
    def ordered(
        cls,
        log_lik: Float[np.ndarray, "batch time regime"],
        log_w: Float[np.ndarray, "#batch time"] | None,
        log_ends: Float[np.ndarray, "batch regime"],
        lengths: Int[np.ndarray, " batch"],
        min_lengths: Int[np.ndarray, " batch"],
        threads: int,
        log_starts: Float[np.ndarray, "batch regime"] | None = None,
    ) -> Sweep:
        log_lik = np.ascontiguousarray(log_lik)
        log_w = np.empty((1, 0)) if log_w is None else np.ascontiguousarray(log_w, np.float64)
        odds, ends, totals = np.empty_like(log_lik), log_ends.copy(), np.empty(len(log_lik))
        least = min_lengths if log_w.size or (min_lengths > 1).any() else None
        arguments = log_lik, log_w, log_starts, lengths, least, odds, ends, totals
        run_in_parts(ordered.forward, arguments, odds.size, threads)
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
        states, hubs = np.zeros((4, len(switch))), np.arange(len(switch))
        states[markov.STAY] = switch.diagonal()
        np.fill_diagonal(switch, 0)
        is_markov = (min_lengths == 1).all()
        if is_markov and not narrow(switch):
            hubs, states[[markov.IS_LINK, markov.STEP]] = markov.structure(switch)
        states = padded(states, log_lik.dtype if is_markov else np.float64)
        from_hubs = padded(switch[hubs], log_lik.dtype)
        states[markov.PADDING, len(switch) :] = -np.inf
        odds, sources = np.empty_like(log_lik), np.empty_like(log_lik)
        ends, totals = np.empty((len(odds), len(switch))), np.empty(len(odds))
        chain = (hubs, from_hubs, lengths) if is_markov else (from_hubs, lengths, min_lengths)
        wanted = odds, sources, ends, totals
        arguments = log_lik, first[None], states, *chain, *wanted, narrow(switch)
        kernel = markov.forward if is_markov else recurring.forward
        run_in_parts(kernel, arguments, odds.size * OTHER_COST, threads)
        kept = (states, hubs) if is_markov else None
        return cls(odds, ends, totals, lengths, min_lengths, sources, switch, kept)

    def __getitem__(self, series: int) -> Sweep:
        """A batch of this one series, without its padding."""
        one, rows = slice(series, series + 1), slice(self.lengths[series])
        vectors = self.ends[one], self.totals[one], self.lengths[one], self.min_lengths[one]
        chain = self.sources[one, rows], self.switch, self.markov
        return Sweep(self.odds[one, rows], *vectors, *chain)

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
        wanted, switches = (scales, probs, changes), (moves, narrow(self.switch))
        kept, cost = (self.odds, self.sources), probs.size * OTHER_COST
        if self.markov:
            chain = *self.markov, padded(self.switch[self.markov[1]].T, probs.dtype)
            arguments: tuple[Any, ...] = (*kept, *chain, self.ends, self.lengths)
            run_in_parts(markov.backward, (*arguments, *wanted, *switches), cost, threads)
        elif len(self.switch):
            both = padded(self.switch, probs.dtype), padded(self.switch.T, probs.dtype)
            arguments = *kept, *both, self.ends, self.lengths, self.min_lengths
            run_in_parts(recurring.backward, (*arguments, *wanted, *switches), cost, threads)
        else:
            least = self.min_lengths if with_changes or (self.min_lengths > 1).any() else None
            arguments = self.odds, self.ends, self.lengths, least, *wanted
            run_in_parts(ordered.backward, arguments, probs.size, threads)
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


def choose(
    weights: Float[np.ndarray, "case option"], rng: np.random.Generator
) -> Int[np.ndarray, " case"]:
    """One option for each case, in proportion to its weight."""
    totals = weights.cumsum(1)
    return (totals > rng.random((len(totals), 1)) * totals[:, -1:]).argmax(1)


def run_in_parts(
    sweep: Callable[..., None], arguments: tuple[Any, ...], entries: int, threads: int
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
