"""Each segment's level, slope, spread, period and correlations, with what their errors need.

Segments of like length are estimated together, padded with NaN, so thousands cost little.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.report.columns import Columns

#: A leverage above this means that the rows do not determine the estimate.
UNDETERMINED = 1e6
#: The rows over which a jump is measured, so that a change may be misplaced by one.
JUMP_ROWS = 3

_CELLS, _BATCH_CELLS = 4_000_000, 200_000  # read of one series, and at once
_LEAST_ROWS, _BLOCKS = 128, 4  # read of a long segment, and in how many stretches
_MOST_CORRELATED = 64
_RIDGE = 1e-10

Cells = Float[np.ndarray, "segment column row"]
Each = Float[np.ndarray, "segment column"]
_Fields = TypeVar("_Fields", "Fit", "Sample")


class Fit(NamedTuple):
    """A regression of each column on 1, the time and the inputs, and what it leaves."""

    coefficients: Float[np.ndarray, "segment column term"]
    #: Their covariance, if the noise had unit variance and no memory.
    covariance: Float[np.ndarray, "segment column term term"]
    freedom: Each
    variance: Each
    kurtosis: Each
    autocorrelation: Each
    #: The squared autocorrelations, summed both ways up to the first negative one (Bartlett).
    reach: Each
    #: The power at the lowest frequencies, over that of AR(1) noise; with a period, of white noise.
    low_power: Each
    #: In rows, or NaN; and the highest autocorrelation after the first negative one.
    period: Each
    periodicity: Each
    #: The highest such autocorrelation well short of the period.
    overtone: Each


class Sample(NamedTuple):
    """What needs no regression, or only the one with a slope."""

    #: The rows read that have all their inputs, and how many of them have a value.
    rows: Float[np.ndarray, "segment 1"]
    cells: Each
    #: The mean and the scale of each regressor. Coefficients are for standardised ones.
    centre: Float[np.ndarray, "segment regressor"]
    scale: Float[np.ndarray, "segment regressor"]
    #: The smallest move that is not zero, and the mean square of moves over `JUMP_ROWS`.
    resolution: Each
    moves: Each
    #: Whether all values are whole numbers, and the least of them.
    whole: Bool[np.ndarray, "segment column"]
    least: Each
    correlation: Float[np.ndarray, "segment pair"]


class Estimates(NamedTuple):
    sample: Sample
    flat: Fit
    sloped: Fit
    #: The columns whose correlations were taken.
    pairs: Int[np.ndarray, "2 pair"]


def estimate(columns: Columns, bounds: Int[np.ndarray, " segment+1"]) -> Estimates:
    segments, width = len(bounds) - 1, len(columns) + (columns.inputs + 2) ** 2 // 4
    numbers = np.flatnonzero(columns.code < 0)
    numbers = numbers[: min(_MOST_CORRELATED, int((2 * _CELLS / segments) ** 0.5))]
    pairs = numbers[np.array(np.triu_indices(len(numbers), 1))]
    order, batches = [], []
    for batch, rows in _batches(bounds, width):
        order.append(batch)
        batches.append(_estimate_batch(columns, rows, pairs))
    back = np.argsort(np.concatenate(order))
    sample, flat, sloped = (_joined(parts, back) for parts in zip(*batches, strict=True))
    return Estimates(sample, flat, sloped, pairs)


def _joined(parts: tuple[_Fields, ...], order: Int[np.ndarray, " segment"]) -> _Fields:
    return type(parts[0])(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))


def _batches(
    bounds: Int[np.ndarray, " segment+1"], width: int
) -> Iterator[tuple[Int[np.ndarray, " segment"], Int[np.ndarray, "segment row"]]]:
    """Segments and the rows to read of them, padded with -1."""
    lengths = np.diff(bounds)
    most = _LEAST_ROWS
    while most < lengths.max() and np.minimum(lengths, 2 * most).sum() * width <= _CELLS:
        most *= 2
    sizes = (2 ** np.ceil(np.log2(lengths.clip(16)))).astype(int).clip(max=most)
    for size in np.unique(sizes).tolist():
        alike, row = np.flatnonzero(sizes == size), np.arange(size)
        at_once = max(1, _BATCH_CELLS // (size * width))
        for batch in np.split(alike, range(at_once, len(alike), at_once)):
            # Unbroken stretches from end to end: a stride would hide memory and cycles.
            length = lengths[batch, None]
            skipped = (length - size).clip(0) * (row * _BLOCKS // size) // (_BLOCKS - 1)
            yield batch, np.where(row < length, bounds[batch, None] + row + skipped, -1)


def _estimate_batch(
    columns: Columns, rows: Int[np.ndarray, "segment row"], pairs: Int[np.ndarray, "2 pair"]
) -> tuple[Sample, Fit, Fit]:
    raw, regressors = columns.raw(rows), columns.regressors(rows)
    usable = ((rows >= 0) & np.isfinite(regressors).all(axis=-1))[..., None]
    raw = np.where(usable, raw, np.nan)
    values = np.ascontiguousarray((raw - columns.season(rows)).swapaxes(1, 2))
    raw = np.ascontiguousarray(raw.swapaxes(1, 2))

    regressors = np.where(usable, regressors, np.nan).swapaxes(1, 2)
    centre = _mean(regressors)
    scale = np.sqrt(_mean((regressors - centre[..., None]) ** 2))
    scale[scale <= 1e-12 * np.abs(centre)] = 0
    standard = (regressors - centre[..., None]) / np.where(scale, scale, np.inf)[..., None]
    design = np.concatenate([np.ones_like(standard[:, :1]), np.nan_to_num(standard)], axis=1)

    whole, least = ~(raw % 1 > 0).any(axis=-1), np.fmin.reduce(raw, axis=-1)
    steps = np.abs(np.diff(raw))
    resolution = np.where(steps > 0, steps, np.inf).min(axis=-1)
    moves = _mean((values[..., JUMP_ROWS:] - values[..., :-JUMP_ROWS]) ** 2)

    # A rate is a plain mean, however skewed the counts.
    exempt = whole & (least == 0)
    values = _winsorised(values, exempt)
    sloped, residuals = _fit(values, design, exempt)
    design[:, 1] = 0
    flat, _ = _fit(values, design, exempt)
    count = np.isfinite(values).sum(axis=-1).astype(float)
    correlation = _correlation(residuals, pairs)
    read = usable.sum(axis=1).astype(float)
    sample = Sample(read, count, centre, scale, resolution, moves, whole, least, correlation)
    return sample, flat, sloped


def _mean(cells: Cells) -> Each:
    """Without the missing cells; 0 if all are."""
    known = np.isfinite(cells)
    return np.where(known, cells, 0).sum(axis=-1) / known.sum(axis=-1).clip(1)


def _winsorised(cells: Cells, exempt: Bool[np.ndarray, "segment column"]) -> Cells:
    """Clipped at what would be five deviations of Gaussian noise, to tame heavy tails."""
    last = np.isfinite(cells).sum(axis=-1, keepdims=True).clip(1) - 1
    ordered = np.sort(cells)
    low, high = (np.take_along_axis(ordered, at, -1) for at in (last // 10, last - last // 10))
    reach = np.where((high > low) & ~exempt[..., None], 1.5 * (high - low), np.inf)
    return cells.clip(low - reach, high + reach)


def _fit(
    values: Cells,
    design: Float[np.ndarray, "segment term row"],
    exempt: Bool[np.ndarray, "segment column"],
) -> tuple[Fit, Cells]:
    known, (segments, terms, rows) = np.isfinite(values), design.shape
    count, mean = known.sum(axis=-1), _mean(values)
    products = (design[:, :, None] * design[:, None]).reshape(segments, -1, rows)
    gram = (known.astype(float) @ products.swapaxes(1, 2)).reshape(segments, -1, terms, terms)
    # The ridge must outweigh rounding, and so grows with the rows.
    ridge = _RIDGE * (1 + count / 1000)
    covariance = np.linalg.inv(gram + ridge[..., None, None] * np.eye(terms))
    rank = np.round(terms - ridge * np.trace(covariance, axis1=-2, axis2=-1))

    def solve(cells: Cells) -> Float[np.ndarray, "segment column term"]:
        moments = np.where(known, cells, 0) @ design.swapaxes(1, 2)
        return (covariance @ moments[..., None])[..., 0]

    centred = values - mean[..., None]
    coefficients = solve(centred)
    residuals = centred - coefficients @ design
    if design[:, 1:].any():  # Spikes that hid within a trend's range stand out now.
        residuals = _winsorised(residuals, exempt)
        correction = solve(residuals)
        coefficients, residuals = coefficients + correction, residuals - correction @ design
    coefficients[..., 0] += mean

    # What is left of an exact fit is rounding, whose patterns mean nothing.
    power = _mean(residuals**2)
    noisy = power > 1e-14 * _mean(centred**2) + 1e-28 * mean**2
    unit = np.where(known, residuals, 0) / np.where(noisy, np.sqrt(power), np.inf)[..., None]
    freedom, squares = (count - rank).clip(0), unit * unit
    variance = noisy * power * count / freedom.clip(1)
    kurtosis = (squares * squares).sum(axis=-1) / count.clip(1)
    fit = Fit(coefficients, covariance, freedom, variance, kurtosis, *_dependence(unit, known))
    return fit, unit


def _dependence(unit: Cells, known: Bool[np.ndarray, "segment column row"]) -> tuple[Each, ...]:
    """A `Fit` from `autocorrelation` on. The residuals have unit variance, and 0 where missing."""
    rows, count = unit.shape[-1], known.sum(axis=-1).clip(1)
    early, late = unit[..., :-1] * known[..., 1:], unit[..., 1:] * known[..., :-1]
    first = (early * late).sum(axis=-1) / ((early**2 + late**2).sum(axis=-1) / 2 + 0.01)

    spectrum = np.abs(np.fft.rfft(unit, 2 * rows)) ** 2 / count[..., None]
    acf, lag = np.fft.irfft(spectrum)[..., : rows // 2], np.arange(rows // 2)
    beyond = np.logical_or.accumulate(acf < 0, axis=-1)
    reach = (2 * (np.where(beyond, 0, acf) ** 2).sum(axis=-1) - 1).clip(1)

    # The period is the first peak of the autocorrelation that comes near its highest.
    peaks = np.where(beyond, acf, 0)
    height = peaks.max(axis=-1)
    near = (peaks - 0.8 * height[..., None]).clip(0)
    onset = (near > 0).argmax(axis=-1)[..., None]
    near *= lag < 1.4 * onset
    period = (near @ lag) / near.sum(axis=-1).clip(1e-300)
    # Only rows with a partner one period on add to the peak, which lowers that of a few cycles.
    paired = np.where(3 * period < count, 1 - period / count, 1)
    period[height / paired <= (4 * np.sqrt(reach / count)).clip(0.25, 0.7)] = np.nan
    overtone = (peaks * (lag < 0.7 * onset)).max(axis=-1)

    low_power = _low_power(spectrum, first, period)
    return first, reach, low_power, period, height, overtone


def _low_power(
    spectrum: Float[np.ndarray, "segment column frequency"], autocorrelation: Each, period: Each
) -> Each:
    rows, low, rho = spectrum.shape[-1] - 1, np.arange(2, 14), autocorrelation[..., None]
    white = spectrum[..., low] * (1 - 2 * rho * np.cos(np.pi * low / rows) + rho**2) / (1 - rho**2)
    # Power that is high and still rising at the lowest frequencies is higher yet beyond them.
    power, rise = white.mean(axis=-1), white[..., :4].sum(-1) / (white[..., 4:].sum(-1) + 1e-300)
    power *= np.minimum(6 * rise, power**2 / 2).clip(1)
    slower = (low * period[..., None] < rows) | (low == low[0])  # than half of the cycle's rate
    under_cycle = (spectrum[..., low] * slower).sum(axis=-1) / slower.sum(axis=-1)
    return np.where(np.isnan(period), power, under_cycle)


def _correlation(
    unit: Cells, pairs: Int[np.ndarray, "2 pair"]
) -> Float[np.ndarray, "segment pair"]:
    """Over the rows in which both columns are known."""
    used, (a, b) = np.unique(pairs), np.searchsorted(np.unique(pairs), pairs)
    unit = unit[:, used]
    squares = unit**2 @ (unit != 0).astype(float).swapaxes(1, 2)
    norm = np.sqrt(squares[:, a, b] * squares[:, b, a])
    return (unit @ unit.swapaxes(1, 2))[:, a, b] / np.where(norm, norm, np.nan)
