"""A result reduced to what a picture can show, so that drawing costs the same for any length."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from seamline.result import UNLIKE, Result
from seamline.scores import label_changepoints

_MOST_PANELS, _MOST_INPUTS = 8, 2  # of the signal; and for inputs, if not all fit
_MOST_ROWS = 6000  # drawn one by one
_BINS = 1500  # for longer series


@dataclass
class Trace:
    """One channel by bin. A bin of one row has low = mean = high."""

    name: str
    low: Float[np.ndarray, " bin"]
    mean: Float[np.ndarray, " bin"]
    high: Float[np.ndarray, " bin"]
    reconstruction: Float[np.ndarray, " bin"] | None = None
    #: What the values 0, 1, ... stand for. `mean` is then a bin's commonest.
    categories: list[str] | None = None


@dataclass
class Bands:
    """Stretches of the axis, each with a number."""

    edges: Shaped[np.ndarray, " band+1"]
    numbers: Int[np.ndarray, " band"]


@dataclass
class Sketch:
    name: str
    axis: str
    x: Shaped[np.ndarray, " bin"]
    rows_a_bin: int
    channels: int
    traces: list[Trace]
    inputs: int
    input_traces: list[Trace]
    regimes: Bands
    names: list[str]
    unlike: Bool[np.ndarray, " band"]
    labels: Bands | None
    change_probs: Float[np.ndarray, " bin"]
    intervals: Shaped[np.ndarray, "change 2"]
    row_scores: Float[np.ndarray, " bin"] | None


def room_for_channels(result: Result) -> int:
    return _MOST_PANELS - min(_MOST_INPUTS, len(result.series.input_columns))


def sketch(result: Result, channels: list[int], intervals: Int[np.ndarray, "change 2"]) -> Sketch:
    """The given channels of a result, in at most a few thousand bins."""
    series, rows = result.series, len(result.series)
    size = 1 if rows <= _MOST_ROWS else -(-rows // _BINS)
    bins = np.arange(0, rows, size)

    def mean(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        count = np.add.reduceat(known, bins, dtype=np.int64)
        total = np.add.reduceat(np.where(known, values, 0), bins, dtype=np.float64)
        return total / np.where(count, count, np.nan)

    def trace(name: str, values: np.ndarray) -> Trace:
        values = np.ascontiguousarray(values)
        low, high = np.fmin.reduceat(values, bins), np.fmax.reduceat(values, bins)
        return Trace(name, low, mean(values), high)

    def channel_trace(channel: int) -> Trace:
        name, values = series.columns[channel], series.values[:, channel]
        drawn = trace(name, values)
        if categories := series.categories.get(name):
            drawn.categories, drawn.mean = categories, _commonest(values, size)
        elif result.reconstruction is not None:
            drawn.reconstruction = mean(result.reconstruction[:, channel])
        return drawn

    def starts_of(changepoints: list[int]) -> np.ndarray:
        return np.array([0, *changepoints]) if len(changepoints) < _BINS else bins

    def bands(starts: np.ndarray, numbers: np.ndarray) -> Bands:
        return Bands(on_axis(series.time, np.append(starts, rows - 1))[0], numbers[starts])

    starts, labels = starts_of(result.changepoints), series.labels
    segments = np.searchsorted(result.changepoints, starts, side="right")
    x, axis = on_axis(series.time, (bins + size // 2).clip(max=rows - 1))
    inputs = np.empty((0, rows)) if series.inputs is None else series.inputs.T
    widest = intervals[np.argsort(intervals[:, 0] - intervals[:, 1])[:_BINS]]
    return Sketch(
        name=series.name,
        axis=axis,
        x=x,
        rows_a_bin=size,
        channels=len(series.columns),
        traces=[channel_trace(channel) for channel in channels],
        inputs=len(series.input_columns),
        input_traces=list(map(trace, series.input_columns[: _MOST_PANELS - len(channels)], inputs)),
        regimes=bands(starts, result.regimes),
        names=result.names,
        unlike=unlike_segments(result)[segments],
        labels=None if labels is None else bands(starts_of(label_changepoints(labels)), labels),
        change_probs=np.add.reduceat(result.change_probs, bins, dtype=np.float64).clip(0, 1),
        intervals=on_axis(series.time, widest.ravel())[0].reshape(-1, 2),
        row_scores=None if result.row_scores is None else mean(result.row_scores),
    )


def _commonest(codes: Float[np.ndarray, " time"], size: int) -> Float[np.ndarray, " bin"]:
    if size == 1:
        return codes.astype(float)
    parts = (part[part >= 0].astype(int) for part in np.split(codes, range(size, len(codes), size)))
    return np.array([np.bincount(part).argmax() if len(part) else np.nan for part in parts])


def unlike_segments(result: Result) -> Bool[np.ndarray, " segment"]:
    if result.segment_scores is None:
        return np.zeros(len(result.changepoints) + 1, dtype=bool)
    return np.asarray(result.segment_scores) < UNLIKE


def on_axis(time: np.ndarray | None, rows: Int[np.ndarray, " n"]) -> tuple[np.ndarray, str]:
    """Where these rows lie on the horizontal axis, and what that axis is called."""
    if time is None:
        return rows, "row"
    if time.dtype.kind in "Miuf":
        return time[rows], "" if time.dtype.kind == "M" else "time"
    if time.dtype.kind == "m":
        return time[rows] / np.timedelta64(1, "s"), "seconds"
    if isinstance(first := time[0], datetime):
        # On the first row's clock throughout, which the end of summer time cannot turn back.
        since = np.array([moment - first for moment in time[rows]], dtype="m8[us]")
        return np.datetime64(first.replace(tzinfo=None), "us") + since, first.tzname() or ""
    return rows, "row"
