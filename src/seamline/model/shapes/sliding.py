"""The observations of `Windows` at neighbouring rows, from running sums that they share.

Rows are the last axis, so each point of a window is a slice of a moving average.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from seamline.model.network import Rows
from seamline.model.scaling import Run
from seamline.model.windows import Windows, mirrored


class Slid(NamedTuple):
    """The plain view at each width, and the rows nearby, in the order of an observation."""

    points: Float[np.ndarray, "point row"]
    points_seen: Bool[np.ndarray, "point row"]
    latent: Bool[np.ndarray, " row"]
    nearby: Float[np.ndarray, "cell row"]
    nearby_seen: Bool[np.ndarray, "cell row"]
    inputs: Float[np.ndarray, "covariate row"]


class Sliding:
    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._margin = max(-(-max(windows.widths) // 2), windows.lags)
        firsts, self._counts = windows.pools
        self._firsts, self._nearby = firsts + self._margin, windows.nearby[None] + self._margin

    def __call__(self, run: Run, rows: Rows) -> Slid:
        """`rows` ascend. The work goes by the distance from the first to the last."""
        windows, margin, lags = self._windows, self._margin, self._windows.lags
        around = mirrored(np.arange(rows[0] - margin, rows[-1] + 1 + margin), len(run))
        values, seen = (each.numpy()[around].T for each in (run.values, run.seen))
        inputs = values[:0] if run.inputs is None else run.inputs.numpy()[around].T
        at = rows - rows[0]
        points = _slices(self._averages(values), self._firsts, at)
        if seen.all():
            points_seen, latent = np.ones(points.shape, dtype=bool), np.ones(len(at), dtype=bool)
        else:
            coverage = _slices(self._averages(seen), self._firsts, at)
            widest = coverage[-windows.view_size :].reshape(windows.points, -1, len(at))
            points_seen, latent = coverage > 0, (widest.mean(0) > 0.5).all(0)

        nearby, nearby_seen, inputs = (
            _slices(each[None], self._nearby, at) for each in (values, seen, inputs)
        )
        side = lags * windows.channels
        nearby_seen[:side, : rows.searchsorted(lags)] = False
        nearby_seen[side : 2 * side, rows.searchsorted(len(run) - lags) :] = False
        return Slid(points, points_seen, latent, nearby, nearby_seen, inputs)

    def _averages(
        self, series: Shaped[np.ndarray, "channel time"]
    ) -> Float[np.ndarray, "width channel time"]:
        """From each row on. The sums are in double precision, so their start makes no odds."""
        sums = np.zeros((len(series), series.shape[1] + 1))
        np.cumsum(series, 1, dtype=sums.dtype, out=sums[:, 1:])
        averages = np.empty((len(self._counts), *series.shape), dtype=np.float32)
        for own, count in zip(averages, self._counts, strict=True):
            if count == 1:
                own[:] = series
            else:
                own[:, : 1 - count] = (sums[:, count:] - sums[:, :-count]) * (1 / count)
        return averages


def _slices(
    series: Shaped[np.ndarray, "group channel time"],
    firsts: Int[np.ndarray, "group first"],
    at: Rows,
) -> Shaped[np.ndarray, "group_first_channel row"]:
    """`series[group, channel, first + at]`, for each of a group's firsts."""
    series, span = np.ascontiguousarray(series), int(at[-1]) + 1
    groups, channels, length = series.shape
    if not channels:
        return np.empty((0, len(at)), series.dtype)
    of_group, of_channel, step = series.strides
    shape, strides = (groups, length - span + 1, channels, span), (of_group, step, of_channel, step)
    shifted = np.ndarray(shape, series.dtype, series, strides=strides)
    taken = shifted[np.arange(groups)[:, None], firsts].reshape(-1, span)
    if span > len(at):  # A stream skips some of its last rows. Those before them are in place.
        moved = np.flatnonzero(at != np.arange(len(at)))
        taken[:, moved] = taken[:, at[moved]]
    return taken[:, : len(at)]
