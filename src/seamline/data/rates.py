"""A run's time in seconds, and how many rows it has in one."""

import re
from datetime import datetime

import numpy as np
from jaxtyping import Float, Shaped

from seamline.data.roles import words
from seamline.data.series import Series

#: In place of the seconds in a unit of time, for a clock that counts frames or months.
COUNTED = 0.0
_UNITS = {
    "ns|nanos|nanoseconds": 1e-9,
    "us|µs|μs|usec|micros|microseconds": 1e-6,
    "ms|msec|millis|milliseconds": 1e-3,
    "s|sec|secs|second|seconds": 1.0,
    "min|mins|minute|minutes": 60.0,
    "h|hr|hour|hours": 3600.0,
    "day|days|jd|mjd": 86_400.0,
    "frames?|samples?|steps?|weeks?|months?|quarter|years?|period": COUNTED,
}
# Rows come at a rate if so many of the steps between them are within a half of the median one.
_REGULAR = 0.7
# Training plays its crops faster and slower than this, and months differ by nearly as much.
_SAME_RATE = 1.1
# Rates that are further apart than this more likely come from another unit of time.
_MOST_FACTOR = 20
_SECOND = np.timedelta64(1, "s")


def seconds_a_unit(name: str, time: Shaped[np.ndarray, " time"]) -> float | None:
    """What a column's name or size says of its numbers. None if nothing: seconds are assumed."""
    if time.dtype.kind not in "iuf":
        return None
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if 1e9 < time[0] * unit < 3e9:  # Unix time
            return unit
    said = words(re.sub(r"[\[(\])]", " ", name)).split()[::-1]
    fits = (it for word in said for names, it in _UNITS.items() if re.fullmatch(names, word))
    return next(fits, None)


def seconds_between(first: np.ndarray, last: np.ndarray) -> np.ndarray | None:
    """For two arrays of times; None if they are not dates or durations."""
    if (kind := first.dtype.kind) in "Mm":
        if np.datetime_data(first.dtype)[0] in ("Y", "M"):  # These have no length in seconds.
            first, last = first.astype(f"{kind}8[s]"), last.astype(f"{kind}8[s]")
        return (last - first) / _SECOND
    if isinstance(first[0], datetime):
        return np.array([span.total_seconds() for span in last - first])
    return None


def elapsed(run: Series) -> Float[np.ndarray, " time"] | None:
    """The seconds since the first row, if the run has a clock that tells."""
    time = np.asarray(run.time)
    if time.dtype.kind in "mM":
        return seconds_between(time[:1], time)
    if time.dtype.kind not in "iuf" or run._seconds == COUNTED:
        return None
    since = time - time[0]  # first, since float64 cannot hold Unix nanoseconds
    return since.astype(np.float64) * (run._seconds or 1.0)


def times_after(run: Series, seconds: Float[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"]:
    """The times on the run's own clock that are so long after its first row."""
    first = np.asarray(run.time)[0]
    if first.dtype.kind not in "mM":
        return float(first) + seconds / (run._seconds or 1.0)
    return first + np.rint(seconds * 1e6).astype("m8[us]")


def rate_of(run: Series) -> float | None:
    """Rows a second, leaving gaps aside. None if the run has no clock, or no usual step."""
    if (seconds := elapsed(run)) is None or len(seconds) < 2:
        return None
    steps = np.diff(seconds)
    median = np.nanmedian(steps) if np.isfinite(steps).any() else 0.0
    usual = steps[abs(steps - median) < median / 2]
    return float(f"{1 / usual.mean():.9g}") if len(usual) >= _REGULAR * len(steps) else None


def differ(one: float, other: float) -> bool:
    return max(one, other) > _SAME_RATE * min(one, other)


def is_another_unit(one: float, other: float) -> bool:
    return max(one, other) > _MOST_FACTOR * min(one, other)


def spelt(rate: float) -> str:
    if rate >= 1:
        return f"{rate:,.6g} rows a second" if rate > 1.0001 else "a row a second"
    units = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    name, seconds = next(unit for unit in units if unit[1] * rate <= 0.5 or unit[1] == 1)
    return f"a row every {1 / rate / seconds:.4g} {name}"
