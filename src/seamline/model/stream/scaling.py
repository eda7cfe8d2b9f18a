"""`Scaling` without the future: each row's spikes, gaps and units from a few rows beyond it."""

import math

import numpy as np
from jaxtyping import Bool, Float

from seamline.data.noise import SpikeRule, is_spike
from seamline.jit import kernel
from seamline.model.scaling import FARTHEST, NEARBY_DEVIATIONS, SPIKES, Scaling

Cells = Float[np.ndarray, "row column"]
Seen = Bool[np.ndarray, "row column"]

# A spike is judged by so many rows on each side. A gap holds its last value until its end is so
# few rows away, and is a straight line from there.
_SPIKE_ROWS, _GAP_ROWS = SPIKES.nearby_moves // 2, 4
#: So a row that is missing, or may be a spike, waits for this many later ones.
LOOKAHEAD = _SPIKE_ROWS + _GAP_ROWS
_LONGEST_WARM_UP = 256
# So many deviations beyond any run's mean, a value would spoil the moments for a long time.
_WILD = 30
# A few training runs may agree by chance, so their means are taken to differ by at least this.
_LEAST_BETWEEN = 0.7
# What is carried from row to row for each column: its last value, and its moments so far.
_CARRIED = _LAST, _COUNT, _MEAN, _SQUARES = tuple(range(4))
# What is fixed for each: a spike's height, training's units, the limits of a run's own mean and
# standard deviation, and how many rows training's mean counts for.
_HEIGHT, _OFFSET, _SCALE, _LOW, _HIGH, _LEAST, _MOST, _LENT = range(8)


class CausalScaling:
    """Its columns are the channels, and then the covariates, which only have their gaps filled.

    Where each run has its own scale, recurring regimes go by the mean and spread of the rows so
    far. Those in order go by the first rows, since their mean never settles. They do without a
    drifting channel whose units cannot be told from those.
    """

    kept = ("_rows", "_finished", "_carried", "_fixed")

    def __init__(
        self, scaling: Scaling, recurs: bool, partial: bool, covariates: int, reach: int
    ) -> None:
        self._scaling, drifts = scaling, scaling.drifts.numpy(force=True)
        self._running = len(drifts) if recurs and drifts.any() else 0
        self._hidden = np.flatnonzero(scaling.unplaced(not partial) & (not recurs))
        #: The first so many rows are scaled together, and wait for each other.
        self.warm_up = min(int(scaling.baseline_rows), _LONGEST_WARM_UP) * int(drifts.any())
        if self._running:  # The first row's score waits for `reach` rows in any case.
            self.warm_up = max(self.warm_up, reach)
        self._fixed = np.zeros((_LENT + 1, len(drifts) + covariates))
        self._fixed[_HEIGHT], self._fixed[_SCALE] = np.inf, 1
        self._fixed[:, : len(drifts)] = _of_channels(scaling)
        self._carried = np.zeros((len(_CARRIED), self._fixed.shape[1]))
        self._carried[_LAST] = np.nan
        self._rows, self._finished = np.empty((0, self._fixed.shape[1])), 0

    def push(self, cells: Cells, last: bool) -> tuple[Cells, Seen, int]:
        """All rows that were not finished, scaled; and how many of them now are."""
        rows, first = np.concatenate([self._rows, cells]), min(self._finished, _SPIKE_ROWS)
        stop = len(rows) if last else _first_in_doubt(rows, first, self._fixed[_HEIGHT])
        together = 0 if self._finished else self.warm_up
        if together and not self._running:
            self._take_baseline(rows[:together])
        stop = 0 if stop < together and not last else stop
        scaled = np.empty((len(rows) - first, rows.shape[1]), dtype=np.float32)
        seen = np.empty(scaled.shape, dtype=bool)
        state = self._fixed, self._carried, self._running, together, self._scaling.usual_rows
        _scale(SPIKES, rows, first, stop, *state, scaled, seen)
        if len(self._hidden):
            scaled[:, self._hidden], seen[:, self._hidden] = 0, False
        self._finished += stop - first
        self._rows = rows[max(0, stop - _SPIKE_ROWS) :].copy()
        return scaled, seen, stop - first

    def _take_baseline(self, rows: Cells) -> None:
        channels = len(self._scaling.scale)
        self._fixed[_OFFSET, :channels] = self._scaling.units(rows[:, :channels], partial=True)[0]


def _of_channels(scaling: Scaling) -> Float[np.ndarray, "fixed channel"]:
    """A run's first rows may hold one regime alone, so their mean is drawn towards training's.

    The mean of a run's first tenth is taken to be off by about one deviation of its rows. That is
    weighed against the deviation between runs, which is about a third of their range.
    """
    means, log_stds = scaling.bounds.numpy(force=True).transpose(1, 2, 0)
    between = np.maximum(scaling.between_runs()[0] / 3, _LEAST_BETWEEN)
    own = (each.tolist() for each in (scaling.spike_height, scaling.centre, scaling.scale))
    return np.stack([*own, *means, *np.exp(log_stds), int(scaling.baseline_rows) / between**2])


@kernel(inline="always")
def _is_plain(rows: Cells, row: int, column: int, height: float) -> bool:
    """Neither missing nor a spike: a value near both before it is near their median too."""
    value = rows[row, column]
    if math.isinf(height) or row < 2:
        return math.isinf(height) and not math.isnan(value)
    before, earlier = rows[row - 1, column], rows[row - 2, column]
    return abs(value - before) <= height and abs(value - earlier) <= height


@kernel
def _first_in_doubt(rows: Cells, first: int, heights: Float[np.ndarray, " column"]) -> int:
    for row in range(max(first, len(rows) - LOOKAHEAD), len(rows)):
        for column in range(rows.shape[1]):
            if not _is_plain(rows, row, column, heights[column]):
                return row
    return len(rows)


@kernel
def _scale(
    rule: SpikeRule,
    rows: Cells,
    first: int,
    stop: int,
    fixed: Float[np.ndarray, "fixed column"],
    carried: Float[np.ndarray, "carried column"],
    running: int,
    together: int,
    usual_rows: int,
    scaled: Cells,
    seen: Seen,
) -> None:
    """Scale the rows from `first` on, and leave `carried` as it stands before row `stop`.

    The first `running` columns go by their moments, which take in `together` rows at once.
    """
    clean, nearby = np.empty(len(rows)), np.empty(2 * _SPIKE_ROWS + 1)
    for column in range(rows.shape[1]):
        _despike(rule, rows, column, first, fixed[_HEIGHT, column], nearby, clean)
        last, count = carried[_LAST, column], carried[_COUNT, column]
        mean, squares = carried[_MEAN, column], carried[_SQUARES, column]
        offset, scale, counted = fixed[_OFFSET, column], fixed[_SCALE, column], first
        for row in range(first, len(rows)):
            while column < running and counted < min(len(rows), max(row + 1, together)):
                value, margin = clean[counted], _WILD * fixed[_MOST, column]
                if fixed[_LOW, column] - margin < value < fixed[_HIGH, column] + margin:
                    count, step = count + 1, value - mean
                    mean += step / count
                    squares += step * (value - mean)
                counted += 1
            if count:
                lent = fixed[_LENT, column] * max(0.0, 1 - count / usual_rows)
                offset = mean + (fixed[_OFFSET, column] - mean) * lent / (count + lent)
                offset = min(max(offset, fixed[_LOW, column]), fixed[_HIGH, column])
                spread = max(math.sqrt(squares / count), fixed[_LEAST, column])
                scale = math.copysign(min(spread, fixed[_MOST, column]), scale)
            seen[row - first, column] = not math.isnan(clean[row])
            for ahead in range(min(_GAP_ROWS + 1, len(rows) - row)):
                value = clean[row + ahead]
                if not math.isnan(value):
                    bridged = ahead and not math.isnan(last)
                    last = last + (value - last) / (ahead + 1) if bridged else value
                    break
            standard = 0.0 if math.isnan(last) else (last - offset) / scale
            scaled[row - first, column] = min(max(standard, -FARTHEST), FARTHEST)
            if row == stop - 1:
                carried[_LAST, column], carried[_COUNT, column] = last, count
                carried[_MEAN, column], carried[_SQUARES, column] = mean, squares


@kernel
def _despike(
    rule: SpikeRule,
    rows: Cells,
    column: int,
    first: int,
    height: float,
    nearby: Float[np.ndarray, " slot"],
    clean: Float[np.ndarray, " row"],
) -> None:
    """Copy a column into `clean`, from row `first` on and with NaN for its spikes."""
    for row in range(first, len(rows)):
        clean[row] = value = rows[row, column]
        if math.isnan(value) or _is_plain(rows, row, column, height):
            continue
        count = place = 0
        for at in range(max(0, row - _SPIKE_ROWS), min(len(rows), row + _SPIKE_ROWS + 1)):
            place = count if at == row else place
            nearby[count] = rows[at, column]
            count += not math.isnan(rows[at, column])
        if is_spike(rule, nearby[:count], place, height, NEARBY_DEVIATIONS):
            clean[row] = np.nan
