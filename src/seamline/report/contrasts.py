"""The evidence that each estimate differs between the segments on the two sides of a change."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from seamline.report.columns import Columns
from seamline.report.estimates import JUMP_ROWS, UNDETERMINED, Fit, estimate

Sides = Float[np.ndarray, "2 change column"]
Each = Float[np.ndarray, "change column"]

_BORROWED_ROWS = 16  # of the whole series' noise, which short segments cannot tell by themselves


class Contrast(NamedTuple):
    """One estimate before and after each change."""

    values: Sides
    #: Nats in favour of a difference, after the penalty; -inf where there is nothing to compare.
    evidence: Each

    def only(self, where: ArrayLike) -> "Contrast":
        return Contrast(self.values, np.where(where, self.evidence, -np.inf))


class Contrasts:
    """Wald statistics with long-run variances, less a BIC penalty and one for the many tries."""

    def __init__(self, columns: Columns, bounds: Int[np.ndarray, " segment+1"]) -> None:
        self._columns, self._changes = columns, bounds[1:-1]
        self._sample, flat, sloped, self.pairs = estimate(columns, bounds)
        sample = self._sample
        self._count = _sides(sample.cells)
        self._penalty = np.log(self._count.sum(axis=0).clip(1)) / 2 + np.log(10 * len(columns))
        resolution = np.nan_to_num(sample.resolution.min(axis=0), posinf=0)
        # Tied values are not free of noise: allow that one row might have been a step off.
        rounding = (1e-8 * np.abs(sloped.coefficients[..., 1:]).sum(axis=-1)) ** 2
        rounding += (1e-14 * flat.coefficients[..., 0]) ** 2 + 1e-300
        self._floor = _sides(resolution**2 / sample.cells.clip(1) + rounding)
        #: Which columns are counts: whole numbers that come down to 0, and are not constant.
        self.counts = (
            sample.whole.all(axis=0)
            & (np.fmin.reduce(sample.least) == 0)
            & sloped.variance.any(axis=0)
        )

        with np.errstate(all="ignore"):
            self._use(flat, sloped, np.ones(self._penalty.shape, dtype=bool))
            trend = self._has_trend() & (columns.code < 0)
            self._use(flat, sloped, trend)
            self._compare(trend)

    def _compare(self, trend: Bool[np.ndarray, "change column"]) -> None:
        """Where one difference would bring another with it, only the cause is kept."""
        numbers = self._columns.code < 0
        self.gains = [self._gain(2 + at).only(numbers) for at in range(self._columns.inputs)]
        same_gains = np.all([np.ones_like(trend), *(g.evidence <= 0 for g in self.gains)], axis=0)
        slope = self._gain(1).only(trend)
        level = self._level(trend, slope).only(same_gains)
        period = self._period().only(numbers)
        jump = Contrast(*level.only(trend))
        if not self._columns.inputs:
            local = self._jump().only(numbers & (level.evidence <= 0))
            better = local.evidence > jump.evidence
            jump = Contrast(*(np.where(better, a, b) for a, b in zip(local, jump, strict=True)))
        noise = numbers & ~(self.counts & (np.maximum(level.evidence, slope.evidence) > 0))
        self.own = {
            "missing": self._missing().only(numbers),
            "level": level.only(~trend),
            "jump": jump,
            "slope": slope,
            "spread": self._spread().only(noise),
            "period": period,
            "autocorrelation": self._autocorrelation().only(noise & (period.evidence <= 0)),
        }
        self.correlation = self._correlation()

    def _use(self, flat: Fit, sloped: Fit, trend: Bool[np.ndarray, "change column"]) -> None:
        """Take both sides of each change from one of the fits, and work out their noise."""

        def chosen(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            where = trend.reshape(trend.shape + (1,) * (one.ndim - 2))
            return np.where(where, _sides(other), _sides(one))

        self._fit = fit = Fit(*map(chosen, flat, sloped))
        count, freedom = self._count.clip(1), fit.freedom
        weight = freedom * (fit.variance > self._floor)
        # A fitted mean and slope bias the autocorrelation down; then err towards more memory.
        rho = fit.autocorrelation + (1 + trend) * (1 + 2 * fit.autocorrelation) / count
        usual = (weight * rho).sum(axis=(0, 1)) / (weight.sum(axis=(0, 1)) + _BORROWED_ROWS)
        borrowed = _BORROWED_ROWS * np.minimum(1, (_BORROWED_ROWS / count) ** 2)
        rho = ((weight * rho + borrowed * usual) / (weight + borrowed)).clip(0, 1)
        rho = (rho + np.sqrt((1 - rho**2) / (count + borrowed))).clip(max=1 - 1e-9)
        memory = (1 + rho) / (1 - rho)
        # A cycle averages out, unlike AR(1) noise; a drift under the noise outlasts it.
        slow = fit.low_power * np.where(count > 2 * _BORROWED_ROWS, 1, 0)
        memory = np.where(np.isnan(fit.period), memory * np.maximum(1, slow), 2 * slow)
        # A smooth signal forgets sooner than AR(1) noise, if the segment is long enough to show it.
        smooth = 3 * fit.reach * (1 + 40 * fit.reach / count) * np.maximum(1, slow)
        memory = np.minimum(memory, smooth)
        #: How many rows are worth one independent row.
        self._memory = np.where(weight > 0, memory, 1).clip(1, count)

        self._noise = (fit.variance + self._floor) * self._memory
        lacking = (_BORROWED_ROWS - freedom.sum(axis=0)).clip(0, freedom.sum(axis=(0, 1)) / 2)
        total = (freedom * self._noise).sum(axis=0)
        overall = total.sum(axis=0) / freedom.sum(axis=(0, 1)).clip(1)
        self._freedom = freedom.sum(axis=0) + lacking
        self._pooled = (total + lacking * overall) / self._freedom

    def _evidence(self, difference: Each, variance: Each, freedom: Each | float = 1e9) -> Each:
        nats = (freedom + 1) / 2 * np.log1p((difference**2 / variance).clip(max=1e30) / freedom)
        return np.where(np.isnan(nats), -np.inf, nats - self._penalty)

    def _linear(self, values: Sides, leverage: Sides, doubt: Each | float = 0.0) -> Contrast:
        """By the larger of Welch's variance and the pooled one: a few tied rows fool the first."""
        own = np.where(self._fit.freedom > 2, self._noise, self._pooled)
        variance = np.maximum((own * leverage).sum(axis=0), self._pooled * leverage.sum(axis=0))
        evidence = self._evidence(values[1] - values[0], variance + doubt, self._freedom)
        return Contrast(values, evidence).only(self._count.all(axis=0))

    def _has_trend(self) -> Bool[np.ndarray, "change column"]:
        fit = self._fit
        variance = np.maximum(self._noise, self._pooled * (fit.freedom < _BORROWED_ROWS))
        variance = variance * fit.covariance[..., 1, 1]
        evidence = self._evidence(fit.coefficients[..., 1], variance, self._freedom)
        return np.where(fit.freedom > 0, evidence, 0).max(axis=0) > 0

    def _gain(self, term: int) -> Contrast:
        """The coefficient of the time or of an input, in the data's units."""
        scale = _sides(self._sample.scale)[..., term - 1, None]
        leverage = self._fit.covariance[..., term, term]
        gain = self._linear(self._fit.coefficients[..., term] / scale, leverage / scale**2)
        return gain.only((leverage < UNDETERMINED).all(axis=0))

    def _level(self, trend: Bool[np.ndarray, "change column"], slope: Contrast) -> Contrast:
        """Both fits at the time of the change, and at the same inputs."""
        centre, scale = _sides(self._sample.centre), _sides(self._sample.scale)
        times = self._columns.regressors(np.stack([self._changes - 1, self._changes]))[..., 0]
        # Near the side whose inputs vary least, since its fit reaches least far.
        weight = scale[::-1] + 1e-300
        at = (centre * (weight / weight.sum(axis=0))).sum(axis=0)
        at[:, 0] = times.mean(axis=0)
        offset = np.where(np.isclose(at, centre, rtol=1e-9, atol=0), 0, at - centre)
        offset = np.where(scale > 0, offset / scale, np.sign(offset))
        point = np.ones(self._fit.coefficients.shape)
        point[..., 1:] = offset[:, :, None]
        point[..., 1] *= trend
        leverage = np.einsum("...i,...ij,...j", point, self._fit.covariance, point)
        # Lines that bend are apart wherever the bend is placed a little early or late.
        slack = (times[1] - times[0]) / 2 + 0.1 * scale[..., 0].min(axis=0)
        bend = np.where(slope.evidence > 0, slope.values[1] - slope.values[0], 0)
        values = (point * self._fit.coefficients).sum(axis=-1)
        level = self._linear(values, leverage, (bend * slack[:, None]) ** 2)
        return level.only((leverage < UNDETERMINED).all(axis=0))

    def _jump(self) -> Contrast:
        """A channel that wanders has no level, but may move further at the change than it does."""
        enough = self._count.min(axis=0) > _BORROWED_ROWS
        before = (self._changes - (JUMP_ROWS + 1) // 2).clip(0)
        rows = np.stack([before, np.where(enough.any(axis=1), before + JUMP_ROWS, before)])
        values = self._columns.raw(rows) - self._columns.season(rows)
        variance = (_sides(self._sample.moves) + self._floor).max(axis=0)
        evidence = self._evidence(values[1] - values[0], variance, freedom=8)
        return Contrast(values, evidence).only(
            enough & (self._fit.autocorrelation > 0.5).all(axis=0)
        )

    def _missing(self) -> Contrast:
        """A channel that is lost or comes back. Gaps come in runs, so it must be for most rows."""
        rows = _sides(self._sample.rows)
        shares = 1 - self._count / rows
        evidence = self._evidence(shares[1] - shares[0], (1 / rows).sum(axis=0) / 4)
        return Contrast(shares, evidence).only(np.abs(shares[1] - shares[0]) > 0.5)

    def _squares_error(self) -> Sides:
        """One over the independent rows that squares and products of the noise are worth."""
        rho = self._fit.autocorrelation.clip(max=0)  # A zigzag's squares have memory too.
        memory = np.maximum(self._fit.reach, (1 + rho**2) / (1 - rho**2))
        memory *= 1 + 8 * (memory - 1) / self._count  # A short segment hides some of it.
        return np.where(self._fit.freedom > 2, memory / self._fit.freedom, np.nan)

    def _spread(self) -> Contrast:
        fit = self._fit
        logs = np.log(fit.variance + self._floor)
        tails = (
            (fit.kurtosis - 1).max(axis=0).clip(np.where(np.isnan(fit.period).any(axis=0), 2, 1))
        )
        # Under heavy tails the kurtosis is itself too low, and the clipping varies by chance.
        heavy = np.maximum(fit.kurtosis.max(axis=0), np.median(fit.kurtosis, axis=(0, 1))) / 3
        tails *= heavy.clip(1, 2.5)
        error = tails * self._squares_error().sum(axis=0)
        # The log variance of a few rows has a long lower tail.
        evidence = self._evidence(logs[1] - logs[0], error, 4 * tails / error)
        noisy = (fit.variance > self._floor.max(axis=0)).any(axis=0)
        return Contrast(np.sqrt(fit.variance), evidence).only(noisy)

    def _autocorrelation(self) -> Contrast:
        rho = self._fit.autocorrelation
        error = (self._squares_error() * (self._fit.kurtosis / 3).clip(1) ** 0.5).sum(axis=0)
        evidence = self._evidence(np.arctanh(rho[1]) - np.arctanh(rho[0]), error)
        return Contrast(rho, evidence).only(self._has_noise())

    def _has_noise(self) -> Bool[np.ndarray, "change column"]:
        excess = (self._fit.variance - self._floor).min(axis=0)
        return (excess > 0) & (self._count.min(axis=0) > _BORROWED_ROWS)

    def _period(self) -> Contrast:
        """Another period, or a cycle on one side where the other had the rows to show it."""
        period, height, count = self._fit.period, self._fit.periodicity, self._count
        error = 0.01**2 + (0.1 / period) ** 2 + (0.1 * period / count) ** 2
        error = error + 0.1 * (1 - height) / (height**2 * count)
        other = self._evidence(np.log(period[1] / period[0]), error.sum(axis=0))
        gained = np.where(np.isnan(period), -height, height).sum(axis=0).clip(0)
        lone = self._evidence(gained, (np.fmax(*period) / 4 / count + 1 / count).sum(axis=0))
        absent = np.where(np.isnan(period), height, 0).max(axis=0) < height.max(axis=0) / 3
        evidence = np.where(np.isnan(period).any(axis=0), np.where(absent, lone, -np.inf), other)
        # A cycle with a strong overtone could be given either period.
        plain = ~(self._fit.overtone > height / 3) | np.isnan(period)
        return Contrast(period, evidence).only(self._has_noise() & plain.all(axis=0))

    def _correlation(self) -> Contrast:
        """For each of `pairs`, by Fisher's transformation."""
        (a, b), values = self.pairs, _sides(self._sample.correlation)
        error = self._squares_error() * (self._fit.kurtosis / 3).clip(1)
        error = np.sqrt(error[..., a] * error[..., b]).sum(axis=0)
        before, after = np.arctanh(values.clip(-0.99, 0.99))
        nats = (after - before) ** 2 / error / 2 - self._penalty[:, a] - np.log(len(a) or 1) / 2
        noise = self._has_noise()
        return Contrast(values, nats).only(noise[:, a] & noise[:, b] & ~np.isnan(nats))


def _sides(by_segment: Float[np.ndarray, "segment ..."]) -> Float[np.ndarray, "2 change ..."]:
    return np.stack([by_segment[:-1], by_segment[1:]])
