"""Runs kept on disk when they would crowd memory."""

from __future__ import annotations

import mmap
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO, overload

import numpy as np

from seamline.data.series import Series
from seamline.errors import SeamlineError
from seamline.words import first_line

#: Bytes of runs that may stay in memory.
BUDGET = 256_000_000
_ARRAYS = ("values", "time", "labels", "inputs")


def size_of(run: Series) -> int:
    return sum(array.nbytes for key in _ARRAYS if (array := getattr(run, key)) is not None)


def hold(runs: Iterable[Series]) -> Sequence[Series]:
    """A list of the runs if they are within the budget, else a cache of them."""
    held: list[Series] = []
    size, rest = 0, iter(runs)
    for run in rest:
        if size > BUDGET:
            drained = (held.pop(0) for _ in range(len(held)))
            return CachedRuns(chain(drained, [run], rest))
        held.append(run)
        size += size_of(run)
    return held


def map_runs(runs: Sequence[Series], change: Callable[[Series], Series]) -> Sequence[Series]:
    """The changed runs, on disk if these are."""
    changed = map(change, runs)
    return CachedRuns(changed) if isinstance(runs, CachedRuns) else list(changed)


class CachedRuns(Sequence[Series]):
    """Runs whose arrays are views of one mapped file, however many runs there are.

    The file has no name, so the system removes it with the last view, even after a kill.
    """

    def __init__(self, runs: Iterable[Series]) -> None:
        try:
            with tempfile.TemporaryFile(prefix="seamline-") as file:
                stored = [_write(run, file) for run in runs]
                file.flush()
                # Shared and writable: PyTorch warns of read-only arrays, and a private
                # mapping larger than memory may be refused.
                self._map = mmap.mmap(file.fileno(), 0)
        except OSError as error:
            raise SeamlineError(
                f"cannot cache the runs in {tempfile.gettempdir()}: {first_line(error)}. "
                "Free some space, or set TMPDIR to a folder on a larger disk."
            ) from error
        self._runs = []
        for run, places in stored:
            views: dict[str, Any] = {
                key: np.ndarray(shape, dtype, self._map, offset)
                for key, (shape, dtype, offset) in places.items()
            }
            self._runs.append(replace(run, **views))
        self._handed_out = 0

    def __len__(self) -> int:
        return len(self._runs)

    @overload
    def __getitem__(self, index: int) -> Series: ...
    @overload
    def __getitem__(self, index: slice) -> list[Series]: ...
    def __getitem__(self, index: int | slice) -> Series | list[Series]:
        if isinstance(index, slice):
            return self._runs[index]
        if self._handed_out > BUDGET and hasattr(mmap, "MADV_DONTNEED"):
            # Pages that were read count against this process until it lets go of them.
            # Views stay valid: their pages come back from the file.
            self._map.madvise(mmap.MADV_DONTNEED)
            self._handed_out = 0
        self._handed_out += size_of(self._runs[index])
        return self._runs[index]

    def holding(self, runs: list[Series]) -> CachedRuns:
        """A cache of runs whose arrays are those of this one, so that nothing is written again."""
        other = object.__new__(CachedRuns)
        other._map, other._runs, other._handed_out = self._map, runs, self._handed_out
        return other

    def __reduce__(self) -> tuple[type[CachedRuns], tuple[list[Series]]]:
        return CachedRuns, (self._runs,)


def _write(run: Series, file: BinaryIO) -> tuple[Series, dict[str, Any]]:
    """Append a run's arrays. Returns the run without them, and where each one went."""
    places = {}
    for key in _ARRAYS:
        array = getattr(run, key)
        if array is not None and not array.dtype.hasobject:
            file.write(bytes(-file.tell() % 64))  # Aligned, for vector loads.
            places[key] = array.shape, array.dtype, file.tell()
            file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    emptied: dict[str, Any] = dict.fromkeys(places)
    return replace(run, **emptied), places
