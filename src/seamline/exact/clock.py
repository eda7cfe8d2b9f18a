"""A series' time column as a count of its usual steps, which is what trends and seasons go by."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from seamline.data import Series
from seamline.data.roles import may_be_serial
from seamline.data.serial import SERIAL_ZERO, from_serial

Time = Float[np.ndarray, " time"]

_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
#: The calendar's periods, in seconds.
CALENDAR = {"hour": 3600.0, "day": _DAY, "week": 7 * _DAY, "year": _YEAR}


class Clock(NamedTuple):
    """The usual `step` between rows, in "rows", "numbers", "seconds" or "months"."""

    unit: str = "rows"
    step: float = 1.0

    @staticmethod
    def of(series: Series) -> Clock:
        if series.time is None:
            return Clock()
        # Months are unequal, so monthly rows are only evenly spaced when counted as months.
        for unit in ("months", "seconds", "numbers"):
            if (counts := _counted(series.time, unit)) is None:
                continue
            steps = np.diff(counts)
            if unit == "months" and np.any(np.diff(series.time) < np.timedelta64(28, "D")):
                continue
            if np.any(steps > 0):
                return Clock(unit, float(np.quantile(steps[steps > 0], 0.5, method="lower")))
        return Clock()

    def __call__(self, series: Series) -> Time:
        """Each row's time in steps; its number, if the series has no time of this kind."""
        if (counts := self._counts(series.time)) is None:
            return np.arange(len(series), dtype=np.float64)
        return counts / self.step

    def reads(self, series: Series) -> bool:
        return self._counts(series.time) is not None

    def _counts(self, time: Shaped[np.ndarray, " time"] | None) -> Time | None:
        if time is None:
            return None
        # The reader gives a spreadsheet's serial dates as dates in milliseconds. An older model
        # has learned them as numbers, and a stream may be pushed the numbers themselves.
        if self.unit == "numbers" and time.dtype == "M8[ms]":
            time = (time - SERIAL_ZERO) / np.timedelta64(1, "D")
        elif self.unit != "numbers" and time.dtype.kind in "iuf" and may_be_serial("time", time):
            time = from_serial(time)
        return _counted(time, self.unit)

    def steps_in(self, seconds: float) -> float | None:
        """None if the rows have no dates or clock times."""
        length = {"seconds": 1.0, "months": _YEAR / 12}.get(self.unit)
        return round(seconds / (length * self.step), 9) if length else None


def _counted(time: Shaped[np.ndarray, " time"], unit: str) -> Time | None:
    kinds = {"months": "M", "seconds": "Mm", "numbers": "iuf"}
    if time.dtype.kind not in kinds.get(unit, ""):
        return None
    if unit == "seconds":
        counts = (time - np.zeros(1, time.dtype)) / np.timedelta64(1, "s")
    elif unit == "months":
        counts = time.astype("M8[M]").astype(np.int64).astype(np.float64)
    else:
        counts = time.astype(np.float64)
    return counts if np.isfinite(counts).all() else None
