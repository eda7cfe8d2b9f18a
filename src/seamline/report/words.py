"""Numbers, times and names as a reader wants to see them."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from seamline.words import printable


def shortened(text: Any, most: int = 200) -> str:
    """A user's text on one line, cut in the middle if it is long."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def called(name: str, word: str = "regime") -> str:
    """A regime in a sentence or a heading, where a bare number would not say what it is."""
    return shortened(f"{word} {name}" if name.isdecimal() else name, 60)


def legend(names: Sequence[str], regimes: Iterable[int]) -> dict[int, str]:
    """The names of these regimes, by number; nothing if all names are only the numbers."""
    if all(name == str(regime) for regime, name in enumerate(names)):
        return {}
    return {regime: names[regime] for regime in sorted(set(regimes))}


def number(value: Any, digits: int = 4) -> str:
    """A number, or the start of an array of them, to `digits` significant digits."""
    if np.ndim(value):
        flat = np.ravel(value)
        shown = ", ".join(number(item, digits) for item in flat[:6])
        return f"[{shown}{', …' if len(flat) > 6 else ''}]"
    if isinstance(value, str):
        return value
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def percent(share: float, decimals: int = 0) -> str:
    """Rounded, but never up to certain or down to impossible."""
    least = 0.01 / 10**decimals
    if 0 < share < least / 2:
        return f"<{least:.{decimals}%}"
    if 1 - least / 2 <= share < 1 - 1e-6:
        return f">{1 - least:.{decimals}%}"
    return f"{share:.{decimals}%}"


def moments(times: np.ndarray) -> list[str]:
    """Times written alike, and no finer than they need to be."""
    if times.dtype.kind == "M":
        units: Any = ("D", "s", "ms", "us")
        unit: Any = next((u for u in units if (times.astype(f"M8[{u}]") == times).all()), "ns")
        return [text.replace("T", " ") for text in np.datetime_as_string(times, unit=unit)]
    if times.dtype.kind == "m":
        return [str(timedelta(seconds=s)) for s in (times / np.timedelta64(1, "s")).tolist()]
    if times.dtype.kind == "f":
        return [f"{time:.15g}" for time in times]
    return [shortened(time, 40) for time in times]


def duration(seconds: float) -> str:
    for name, size in (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{number(seconds / size, 3)} {name}"
    return f"{number(seconds, 3)} s"
