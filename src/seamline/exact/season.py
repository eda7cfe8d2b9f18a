"""A pattern that repeats, and carries on through the changes: its periods, and its shape."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from seamline.checks import refusal
from seamline.errors import SeamlineError
from seamline.exact.clock import CALENDAR, Clock, Time
from seamline.exact.residuals import Pieces
from seamline.exact.scale import Channel

# A period of up to so many rows is a season even if it only switches between flat levels.
BRIEF = 12
# One of whole rows, or of the calendar, may be sharp, as office hours are. Any other is smooth.
_SHARP_HARMONICS, _SMOOTH_HARMONICS = 28, 6
# A period must come round so often to be told from changes: twice if the calendar vouches for it.
_CYCLES, _CALENDAR_CYCLES = 3, 2
_MOST_PEAKS, _MOST_PERIODS = 4, 3
# The noise's correlation is taken to be the likeliest of these.
_CORRELATIONS = np.array([-0.7, 0, 0.4, 0.7, 0.9, 1])


class Period(NamedTuple):
    steps: float
    #: "given", "calendar", or else "whole" or "free" if it was found in the data.
    source: str


class Pattern(NamedTuple):
    """A sum of sinusoids, whose size may grow. `frequencies` are in cycles a step."""

    frequencies: tuple[float, ...] = ()
    #: For each frequency, that of the cosine and then of the sine.
    coefficients: tuple[float, ...] = ()
    #: The size is 1 at the time `middle`, and gains `growth` a step.
    middle: float = 0.0
    growth: float = 0.0

    def __call__(self, time: Time) -> Channel:
        total = np.zeros(len(time))
        for at, frequency in enumerate(self.frequencies):
            total += waves(time, [frequency]) @ self.coefficients[2 * at : 2 * at + 2]
        return total * self.size(time)

    def size(self, time: Time) -> Channel:
        return np.maximum(1 + self.growth * (time - self.middle), 0)


@dataclass(frozen=True)
class Season:
    periods: tuple[Period, ...]
    pattern: Pattern
    #: The nats that its parameters cost.
    cost: float

    def __call__(self, time: Time) -> Channel:
        return self.pattern(time)


def waves(time: Time, frequencies: Sequence[float]) -> Float[np.ndarray, "time wave"]:
    angles = 2 * np.pi * (np.outer(time, frequencies) % 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(
        len(time), 2 * len(frequencies)
    )


def given_periods(periods: Any, clock: Clock) -> list[Period]:
    """A user's periods: numbers of usual steps, names from the calendar, or durations."""
    several = isinstance(periods, Iterable) and not isinstance(periods, str)
    found = []
    for period in periods if several else [periods]:
        steps = period
        if isinstance(period, str) and (steps := clock.steps_in(_seconds(period))) is None:
            raise SeamlineError(
                f"the period {period!r} needs a column of dates or times. Give it in rows."
            )
        if (
            isinstance(steps, bool)
            or not isinstance(steps, Real)
            or not 2 <= float(steps) < math.inf
        ):
            raise refusal("Each of periods", "two rows or more", period)
        found.append(Period(float(steps), "given"))
    return found


def _seconds(period: str) -> float:
    import pandas as pd

    try:
        return CALENDAR.get(period) or pd.Timedelta(period).total_seconds()
    except ValueError:
        wanted = f"a number of rows, one of {', '.join(CALENDAR)}, or a duration such as 8h"
        raise refusal("Each of periods", wanted, period) from None


def likely_periods(channel: Channel, time: Time, clock: Clock) -> list[Period]:
    """Those of the calendar, and those that the peaks of the channel's spectrum suggest."""
    span = float(np.ptp(time)) + 1
    lengths = [clock.steps_in(CALENDAR[name]) or 0 for name in ("day", "week", "year")]
    calendar = [each for each in lengths if 2 <= each <= span / _CALENDAR_CYCLES]
    found = []
    if peaks := _peaks(channel, time):
        # A sharp pattern has many peaks, none of which need be a low harmonic.
        wholes = np.arange(2, 2 * _SHARP_HARMONICS + 1)[:, None]
        fits = (abs(np.rint(wholes * peaks) / wholes - peaks) < 0.25 / span).sum(axis=1)
        if fits.max() > 1:
            found.append(Period(int(wholes[fits.argmax(), 0]), "whole"))
    for frequency in peaks:
        # The strongest wave may be a harmonic of the period.
        for multiple in range(1, BRIEF + 1):
            steps = multiple / frequency
            if abs(multiple / round(steps) - frequency) < 0.25 / span and (
                multiple <= 3 or steps < 2 * BRIEF + 1
            ):
                found.append(Period(round(steps), "whole"))
        found += [Period(multiple / frequency, "free") for multiple in (1, 2)]
    return [Period(each, "calendar") for each in calendar] + [
        each
        for each in dict.fromkeys(found)
        if each.steps <= span / _CYCLES
        and not any(abs(1 / each.steps - 1 / known) < 0.5 / span for known in calendar)
    ]


def _peaks(channel: Channel, time: Time) -> list[float]:
    """The frequencies at which the spectrum stands above its surroundings by more than chance."""
    seen = ~np.isnan(channel)
    places = np.rint(time[seen] - time.min()).astype(np.int64)
    if len(places) < 4 * _CYCLES or (span := int(places.max()) + 1) > 50 * len(places):
        return []
    # Changes and wander drown the slow waves. Differences flatten that, and make changes brief.
    moves = np.diff(channel[seen])
    moves -= np.median(moves)
    limit = 4 * np.quantile(abs(moves), 0.9)
    line = channel[seen] - np.polyval(np.polyfit(places, channel[seen], 1), places)
    fine = 8 if span < 100_000 else 2
    peaks: dict[int, float] = {}
    for values, at in ((moves.clip(-limit, limit), places[1:]), (line, places)):
        power = abs(np.fft.rfft(np.bincount(at, values, span), fine * span)) ** 2
        ratio = power / _background(power[::fine], len(power))
        ratio[: fine * _CYCLES - 1] = 0
        for _ in range(_MOST_PEAKS):
            # The largest of n such ratios is about log n by chance.
            if ratio[top := int(ratio.argmax())] < math.log(10 * span):
                break
            near = slice(max(top - fine, 1), top + fine + 1)
            top = near.start + int(power[near].argmax())
            peaks.setdefault(round(top / fine), top / (fine * span))
            ratio[max(top - 3 * fine, 0) : top + 3 * fine] = 0
    return list(peaks.values())


def _background(power: Float[np.ndarray, " frequency"], points: int) -> Float[np.ndarray, " point"]:
    """The mean power without the peaks, from the medians of bands, at so many even points."""
    bands = np.array_split(np.arange(1, len(power)), int(np.clip(len(power) // 24, 1, 400)))
    medians = np.array([np.median(power[band]) for band in bands]) / math.log(2)
    places = np.linspace(0, len(power) - 1, points)
    return (
        np.interp(places, [band.mean() for band in bands], medians) + 1e-12 * power.max() + 1e-300
    )


def fit_season(
    channel: Channel, pieces: Pieces, periods: Sequence[Period], floor: float
) -> Season | None:
    """The periods and harmonics with the most evidence beside the lines of `pieces`, by BIC."""
    season = _chosen(fit := _Fit(channel, pieces, floor, Pattern()), periods)
    if season is None or not (growing := fit.growing(season.pattern)):
        return season
    grown = _chosen(_Fit(channel, pieces, floor, growing), periods)
    return grown and replace(grown, cost=grown.cost + math.log(len(channel)) / 2)


def _chosen(fit: _Fit, periods: Sequence[Period]) -> Season | None:
    chosen: list[Period] = []
    frequencies: list[float] = []
    cost, best = 0.0, fit.scores([])[-1]
    waiting = list(periods)
    while waiting and (len(chosen) < _MOST_PERIODS or waiting[0].source == "given"):
        options = [fit.added(frequencies, period) for period in waiting]
        at = max(range(len(options)), key=lambda at: options[at].score - options[at].cost)
        if options[at].score - options[at].cost <= best and waiting[at].source != "given":
            break
        waiting.pop(at)
        chosen.append(options[at].period)
        frequencies += options[at].frequencies
        cost, best = cost + options[at].cost, options[at].score
    if not frequencies:
        return None
    coefficients = tuple(fit.coefficients(frequencies).tolist())
    pattern = Pattern(tuple(map(float, frequencies)), coefficients, *fit.envelope[2:])
    return Season(tuple(chosen), pattern, cost)


class _Option(NamedTuple):
    period: Period
    frequencies: list[float]
    score: float
    cost: float


class _Fit:
    """Least squares under AR(1) noise, of what the segments' lines leave of a channel."""

    def __init__(self, channel: Channel, pieces: Pieces, floor: float, envelope: Pattern) -> None:
        self.envelope = envelope
        seen = ~np.isnan(channel) & pieces.usable
        self.pieces, self.floor = pieces.at(np.flatnonzero(seen)), floor
        self.time, self.span = self.pieces.time, float(np.ptp(pieces.time)) + 1
        self.left = self.pieces.leftover(channel[seen, None])

    def growing(self, pattern: Pattern) -> Pattern | None:
        """With the growth that its size shows within the segments, if BIC is for any."""
        middle, season = float(self.time.mean()), pattern(self.time)
        pieces = self.pieces.beside(season)
        table = pieces.leftover(np.column_stack([season * (self.time - middle), self.left]))
        ramp, left = table.T
        rho = left[1:] @ left[:-1] / (left @ left + 1e-300)
        ramp, left = (table[1:] - max(rho, 0) * table[:-1]).T
        rows, squares = len(left), ramp @ ramp + 1e-300
        explained = (ramp @ left) ** 2 / squares / (left @ left + rows * self.floor + 1e-300)
        if rows * explained < 2 * math.log(rows + 1):
            return None
        return pattern._replace(middle=middle, growth=float(ramp @ left / squares))

    def added(self, frequencies: list[float], period: Period) -> _Option:
        """The period with its best number of harmonics, beside those `frequencies`."""
        most = _SMOOTH_HARMONICS if period.source == "free" else _SHARP_HARMONICS
        count = min(int(period.steps / 2), most)
        price = math.log(max(len(self.time), 1)) / 2

        def option(steps: float, count: int) -> _Option:
            own = [k / steps for k in range(1, count + 1)]
            own = [f for f in own if all(abs(f - old) > 0.5 / self.span for old in frequencies)]
            scores = self.scores(frequencies + own)[len(frequencies) :]
            parameters = np.cumsum([0] + [1 if abs(f - 0.5) < 1e-9 else 2 for f in own])
            # A period that is known to a cycle in the series' length costs three parameters' worth.
            costs = price * (parameters + {"whole": 1, "free": 3}.get(period.source, 0))
            used = 1 + int(np.argmax((scores - costs)[1:])) if own else 0
            return _Option(Period(steps, period.source), own[:used], scores[used], costs[used])

        best = option(period.steps, count)
        if period.source != "free" or not best.frequencies:
            return best
        from scipy.optimize import minimize_scalar

        multiples = [round(each * period.steps) for each in best.frequencies]
        shift = minimize_scalar(
            lambda shift: (
                -self.scores(
                    frequencies + [k * (1 / period.steps + shift / self.span) for k in multiples]
                )[-1]
            ),
            bounds=(-0.25 / multiples[-1] ** 0.5, 0.25 / multiples[-1] ** 0.5),
            options={"xatol": 1e-5, "maxiter": 12},
        ).x
        return option(1 / (1 / period.steps + shift / self.span), count)

    def scores(self, frequencies: list[float]) -> Float[np.ndarray, " count"]:
        """The log-likelihood with the first 0, 1, 2, ... of the frequencies."""
        return self._scores(self._factors(frequencies)).max(axis=0)

    def coefficients(self, frequencies: list[float]) -> Float[np.ndarray, " wave"]:
        factors = self._factors(frequencies)
        factor = factors[self._scores(factors)[:, -1].argmax()]
        return np.linalg.solve(factor[:-1, :-1].T, factor[-1, :-1])

    def _scores(
        self, factors: Float[np.ndarray, "correlation size size"]
    ) -> Float[np.ndarray, "correlation count"]:
        squares = np.cumsum(factors[:, -1, ::-1] ** 2, axis=1)[:, ::-1][:, ::2]
        return -len(self.time) / 2 * np.log(squares + len(self.time) * self.floor + 1e-300)

    def _factors(self, frequencies: list[float]) -> Float[np.ndarray, "correlation size size"]:
        """The Cholesky factor of the whitened Gram matrix of [waves, channel]."""
        sized = waves(self.time, frequencies) * self.envelope.size(self.time)[:, None]
        table = np.hstack([self.pieces.leftover(sized), self.left])
        now, before = table[1:], table[:-1]
        lagged, rho = now.T @ before, _CORRELATIONS[:, None, None]
        plain = table.T @ table
        grams = (
            plain
            - rho * (lagged + lagged.T)
            + rho**2 * (plain - np.outer(table[0], table[0]) - np.outer(table[-1], table[-1]))
        )
        # Waves that the times cannot tell apart, as on weekdays alone, must not break the factor.
        ridge = np.append(np.full(len(plain) - 1, 1e-7 * len(table)), 1e-9 * plain[-1, -1]) + 1e-300
        return np.linalg.cholesky(grams + np.diag(ridge))
