"""Shares the room in a page among the series that can be explored."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from seamline.data import Stretch
from seamline.data.labelled import Stretches
from seamline.report.digest import Outline
from seamline.report.explorer.recording import Recording
from seamline.report.queries import Query, candidates, most_useful
from seamline.result import Result

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = 6_000_000  # in all series; about what fits a page
_LEAST_SHARE = _NUMBERS // 64  # Rather than give a series less, the least doubtful one is left out.
MOST_SERIES = 200


class Recordings:
    """The most doubtful series so far, in bounded memory."""

    def __init__(self) -> None:
        self._kept: dict[Outline, Recording] = {}
        self._left_out: Outline | None = None

    @property
    def outlines(self) -> list[Outline]:
        return list(self._kept)

    def add(
        self,
        outline: Outline,
        result: Result,
        table: pd.DataFrame,
        evidence: Float[np.ndarray, " channel"],
        known: Stretches,
    ) -> None:
        if self._left_out and outline.doubt <= self._left_out.doubt:
            return
        queries = candidates(result, [Stretch(*stretch, "") for stretch in known])
        kept = self._kept
        kept[outline] = Recording.of(result, table, evidence, queries, _NUMBERS)
        while len(kept) > MOST_SERIES or _share(kept, _NUMBERS) < _LEAST_SHARE:
            self._left_out = min(reversed(kept), key=lambda outline: outline.doubt)
            del kept[self._left_out]
        if _size(kept) > 1.5 * _NUMBERS:
            self._kept = _within(kept, _NUMBERS)

    def queries(self) -> list[tuple[Outline, Query]]:
        outlines, each = self.outlines, [recording.queries for recording in self._kept.values()]
        return [(outlines[at], query) for at, query in most_useful(each)]

    def names(self, outline: Outline) -> list[str]:
        return self._kept[outline].names

    def packed(self, queries: list[tuple[Outline, Query]], room: int) -> list[str]:
        """Each series in `outlines`, together in `room` letters if that can be done."""
        kept = {
            outline: replace(recording, queries=[query for its, query in queries if its is outline])
            for outline, recording in self._kept.items()
        }
        # Digits that no chart can show are the first to go.
        levels = 1e6 if _size(self._kept) < _NUMBERS / 3 else 1e3
        for _ in range(5):
            texts = [recording.packed(levels) for recording in kept.values()]
            if (length := sum(map(len, texts))) <= room:
                break
            kept = _within(kept, int(0.9 * _size(kept) * room / length))
        return texts


def _size(kept: dict[Outline, Recording]) -> int:
    return sum(recording.size for recording in kept.values())


def _within(kept: dict[Outline, Recording], numbers: int) -> dict[Outline, Recording]:
    share = _share(kept, numbers)
    return {outline: recording.within(share) for outline, recording in kept.items()}


def _share(kept: dict[Outline, Recording], total: int) -> int:
    """The largest size to which these can be cut and still fit. The small ones stay whole."""
    left = total
    for done, size in enumerate(sorted(recording.size for recording in kept.values())):
        if size > (share := left // (len(kept) - done)):
            return share
        left -= size
    return total
