"""One series as the page carries it: row by row, or in bins away from its changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from seamline.report.digest import by_strength
from seamline.report.explorer.packing import packed, quantised
from seamline.report.queries import Query
from seamline.report.sketch import on_axis
from seamline.report.words import shortened
from seamline.result import Result

if TYPE_CHECKING:
    import pandas as pd

_MOST_CHANNELS, _MOST_INPUTS, _MOST_REGIMES = 64, 8, 32
_MOST_ACCOUNTS = 2000
_FEWEST_BINS = 100


@dataclass(frozen=True)
class Signal:
    """The least and the greatest value in each bin."""

    name: str
    role: str  # channel, input or fit
    categories: list[str] | None
    #: For choosing the channels that show at first.
    evidence: float
    low: Float[np.ndarray, " bin"]
    high: Float[np.ndarray, " bin"]


@dataclass(frozen=True)
class Recording:
    edges: Int[np.ndarray, " bin+1"]
    #: That of each bin's first row.
    time: np.ndarray | None
    signals: list[Signal]
    channels: int
    #: Both are summed over each bin.
    change_probs: Float[np.ndarray, " bin"]
    regime_probs: Float[np.ndarray, "bin regime"]
    segments: dict[str, Any]
    names: list[str]
    queries: list[Query]

    @classmethod
    def of(
        cls,
        result: Result,
        table: pd.DataFrame,
        evidence: Float[np.ndarray, " channel"],
        queries: list[Query],
        most: int,
    ) -> Recording:
        """In at most about `most` numbers, and sharing no array of rows with the result."""
        series, signals = result.series, []

        def add(name: str, role: str, values: np.ndarray, evidence: float = 0.0) -> None:
            categories = series.categories.get(name) if role == "channel" else None
            signals.append(Signal(shortened(name), role, categories, evidence, values, values))

        for at in np.sort(np.argsort(-evidence, kind="stable")[:_MOST_CHANNELS]):
            add(series.columns[at], "channel", series.values[:, at], float(evidence[at]))
        if series.inputs is not None:
            for name, values in zip(
                series.input_columns, series.inputs.T[:_MOST_INPUTS], strict=False
            ):
                add(name, "input", values)
        # `exact` and `sample` have a regime for each segment, whose probabilities say nothing more.
        regime_probs = np.empty((len(series), 0))
        if result.row_scores is not None:
            add("fit of each row", "fit", result.row_scores)
            if len(result.names) <= _MOST_REGIMES:
                regime_probs = result.regime_probs
        whole = cls(
            np.arange(len(series) + 1),
            series.time,
            signals,
            len(series.columns),
            result.change_probs,
            regime_probs,
            _segments(table),
            result.names,
            queries,
        )
        return whole._in_bins(whole._edges_kept(most))

    @cached_property
    def size(self) -> int:
        """About how many numbers it packs into."""
        widths = np.diff(self.edges)
        return (len(widths) + int(np.count_nonzero(widths > 1))) * self._numbers_a_bin

    @property
    def _numbers_a_bin(self) -> int:
        # Probabilities and regular times compress to little.
        return len(self.signals) + 1 + self.regime_probs.shape[1] // 8

    def within(self, most: int) -> Recording:
        return self if self.size <= most else self._in_bins(self._edges_kept(most))

    def _edges_kept(self, most: int) -> Int[np.ndarray, " edge"]:
        """Even bins, which take up to a quarter of the room; then the rows that matter most."""
        edges = self.edges
        if self.size <= most:
            return np.arange(len(edges))
        room = max(most // self._numbers_a_bin, 8 * _FEWEST_BINS)
        # A power of two, so that these bins are unions of any earlier ones.
        width = 1 << int(8 * edges[-1] // room).bit_length()
        kept = edges % width == 0
        kept[-1] = True
        spare = room - 2 * int(kept.sum())
        # A stretch that is asked for and is too long for this is seen well enough in bins.
        for query in self.queries:
            if query.end - query.start <= room // 4 // len(self.queries):
                kept[slice(*np.searchsorted(edges, [query.start, query.end + 1]))] = True
                spare -= query.end - query.start
        if len(changes := self.segments["start"][1:].astype(np.int64)):
            after = np.searchsorted(changes, edges).clip(max=len(changes) - 1)
            distance = np.minimum(abs(changes[after] - edges), abs(changes[after - 1] - edges))
            spare = min(spare, len(edges) - 1)
            kept |= distance < np.partition(distance, spare)[spare]
        return np.flatnonzero(kept)

    def _in_bins(self, kept: Int[np.ndarray, " edge"]) -> Recording:
        firsts, by_row = kept[:-1], len(kept) == self.edges[-1] + 1

        def joined(signal: Signal) -> Signal:
            low = np.fmin.reduceat(signal.low, firsts)
            return replace(
                signal, low=low, high=low if by_row else np.fmax.reduceat(signal.high, firsts)
            )

        return replace(
            self,
            edges=self.edges[kept],
            time=None if self.time is None else self.time[firsts],
            signals=list(map(joined, self.signals)),
            change_probs=np.add.reduceat(self.change_probs, firsts, dtype=np.float64),
            regime_probs=np.add.reduceat(self.regime_probs, firsts, dtype=np.float32),
        )

    def packed(self, levels: float) -> str:
        """As `recording.js` reads it. `levels` is as for `quantised`."""
        widths = np.diff(self.edges)
        wide = widths > 1
        # Rounding the running total keeps the mass of a change that is spread over many rows.
        total = np.round(np.cumsum(np.nan_to_num(self.change_probs)) * 1e4)
        percents = np.round(100 * np.nan_to_num(self.regime_probs) / widths[:, None])
        signals = [
            {
                "name": signal.name,
                "role": signal.role,
                "categories": signal.categories and [shortened(name) for name in signal.categories],
                "evidence": float(np.nan_to_num(signal.evidence)),
                "low": quantised(signal.low, levels),
                "high": quantised(signal.high[wide], levels),
            }
            for signal in self.signals
        ]
        return packed(
            {
                "widths": widths.astype(np.uint32),
                "time": _time(self.time),
                "signals": signals,
                "channels": self.channels,
                "changeProbs": np.diff(total, prepend=0).clip(0).astype(np.uint32),
                "regimeProbs": list(percents.T.astype(np.uint8)),
                "segments": self.segments,
            }
        )


def _segments(table: pd.DataFrame) -> dict[str, Any]:
    start = table["start"].to_numpy()
    told = by_strength(table)[0][:_MOST_ACCOUNTS]
    return {
        "start": start.astype(np.uint32),
        "regime": table["regime"].to_numpy().astype(np.uint32),
        "before": (start - table["start_low"].to_numpy()).astype(np.uint32),
        "after": (table["start_high"].to_numpy() - start).astype(np.uint32),
        "accounts": dict(zip(start[told].tolist(), table["change"].iloc[told], strict=True)),
    }


def _time(time: np.ndarray | None) -> dict[str, Any] | None:
    if time is None:
        return None
    values, axis = on_axis(time, np.arange(len(time)))
    if axis == "row":
        return None
    if values.dtype.kind != "M":
        return {"axis": axis, "values": values.astype(np.float64)}
    ticks = values.astype("M8[us]").astype(np.int64)
    # How much of 2024-03-01 12:00:00.000000 is worth showing.
    letters = {86_400_000_000: 10, 1_000_000: 19, 1000: 23, 1: 26}
    unit = next(unit for unit in letters if not (ticks % unit).any())
    steps = np.diff(ticks // unit, prepend=0).astype(np.float64)
    return {"axis": axis, "steps": steps, "microseconds": unit, "letters": letters[unit]}
