"""One channel's readings on an even grid: without aliasing, and without smearing a step or a gap.

Times are in rows of the grid. Gaps and steps cut the readings into pieces, and a row takes its
value from the one piece that its time lies in. A row that mixed the two sides of a step would be
unlike both, and so become a segment of its own.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

Readings = Float[np.ndarray, " reading"]
Pieces = Int[np.ndarray, " reading"]

# Times within this of a row are that row's, since files round them.
_NEAR = 0.05
# Readings are apart by a gap if by so many times the ninth decile of their spacing.
_GAP = 1.5
# A step is so many times the mean move within so many rows to either side.
_STEP, _AROUND = 6.0, 8
# The low-pass filter is Lanczos's, tabulated at so many points a row.
_LOBES, _POINTS = 3, 512
_OFFSETS = np.arange(-(_LOBES + 1) * _POINTS, (_LOBES + 1) * _POINTS + 1) / _POINTS
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / _LOBES) * (abs(_OFFSETS) < _LOBES)
# A row's filter needs this much weight, where a reading at its own time has 1.
_LEAST_WEIGHT = 0.25


def on_grid(
    at: Readings, values: Readings, rows: int, in_turn: bool = False
) -> Float[np.ndarray, " row"]:
    """The channel at the times 0 to `rows` - 1. `at` is sorted, and `values` may have NaN.

    Among tags that are read `in_turn`, nothing is guessed that could date a step wrongly: a row
    is missing if the step may lie on either side of it, or if a slow tag was not read near it.
    """
    seen = ~np.isnan(values)
    at, values = at[seen], values[seen].astype(np.float64)
    if not len(at):
        return np.full(rows, np.nan)
    if (abs(at - np.rint(at)) < _NEAR).all() and np.diff(np.rint(at)).all():
        at = np.rint(at)
    spacing = np.diff(at)
    ticks = spacing[spacing > 0] if spacing.any() else np.ones(1)
    least, median, most = np.quantile(ticks, [0.1, 0.5, 0.9], method="lower")
    gaps = spacing > max(_GAP * most, 1)
    steps = _steps(values, max(1, round(1 / median)))
    piece = np.concatenate([[0], np.cumsum(gaps | steps)])

    row = np.arange(rows)
    after = np.searchsorted(at, row).clip(max=len(at) - 1)
    before = np.where(at[after] <= row, after, after - 1).clip(0)
    nearest = np.where(row - at[before] <= at[after] - row, before, after)
    between = piece[before] != piece[after]
    found = np.where(between, values[nearest], np.interp(row, at, values))
    is_dense = median < 1 - _NEAR
    if is_dense or in_turn:
        # Uneven readings have no aliases to speak of, and would unsettle the filter's lobes.
        mean = _averaged(at, values, piece, piece[nearest], is_dense and most < 2 * least)
        found = np.where(np.isnan(mean), found, mean).clip(values.min(), values.max())

    distance = abs(at[nearest] - row)
    unread = (between & np.append(gaps, False)[before]) | ((before == after) & (distance > most))
    unread |= in_turn and median > 1 + _NEAR
    found[(unread & (distance > 0.5)) | (between & in_turn)] = np.nan
    return found


def _steps(values: Readings, width: int) -> Bool[np.ndarray, " move"]:
    """The moves across which the mean of `width` readings jumps, far more than it does nearby."""
    from scipy.ndimage import maximum_filter1d

    edge = np.arange(1, len(values))
    if len(edge) <= 2 * width:
        return np.zeros(len(edge), dtype=bool)
    sums = np.concatenate([[0], np.cumsum(values - values[0])])
    first, end = (edge - width).clip(0), (edge + width).clip(max=len(values))
    later, earlier = (sums[end] - sums[edge]) / (end - edge), (sums[edge] - sums[first])
    jumps = abs(later - earlier / (edge - first))
    # Means of fewer readings are noisier, so there is no step near an end.
    peaks = (jumps == maximum_filter1d(jumps, 2 * width - 1)) & (end - first == 2 * width)
    (peak,), sums = np.nonzero(peaks), np.concatenate([[0], np.cumsum(jumps)])
    reach = (_AROUND + 1) * width
    bounds = (peak + np.array([[-reach], [1 - width], [width], [reach + 1]])).clip(0, len(jumps))
    total, count = (np.diff(each, axis=0)[::2].sum(0) for each in (sums[bounds], bounds))
    peaks[peak] = jumps[peak] * count > _STEP * total
    return peaks


def _averaged(
    at: Readings, values: Readings, piece: Pieces, piece_of: Int[np.ndarray, " row"], even: bool
) -> Float[np.ndarray, " row"]:
    """Each row's low-passed value if readings are `even`, and else the mean of those nearest it."""
    rows, cell = len(piece_of), np.rint(at).astype(np.int64)
    phase = np.rint((at - cell + _LOBES + 1) * _POINTS).astype(np.int64)
    sums, weights = np.zeros((2, rows))
    for offset in range(-_LOBES, _LOBES + 1) if even else [0]:
        row = (cell + offset).clip(0, rows - 1)
        weight = (piece_of[row] == piece) & (row == cell + offset)
        if even:
            weight = weight * _LANCZOS[phase - offset * _POINTS]
        sums += np.bincount(row, weight * values, rows)
        weights += np.bincount(row, weight, rows)
    return np.divide(sums, weights, out=np.full(rows, np.nan), where=weights > _LEAST_WEIGHT)
