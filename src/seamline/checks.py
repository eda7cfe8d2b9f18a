"""Checks of a setting's value. Each refuses in one line that names the setting."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from seamline.errors import SeamlineError


def refusal(name: str, wanted: str, value: object) -> SeamlineError:
    return SeamlineError(f"{name} must be {wanted}, not {' '.join(repr(value).split())[:60]}.")


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limits = f" from {least} to {most}" if most < math.inf else f", {least} or more"
        raise refusal(name, f"a whole number{limits}", value)
    return int(value)


def check_positive(name: str, value: Any, below: float | None = math.inf) -> None:
    """With `below=None`, infinity passes too."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (number > 0 and (below is None or number < below)):
        upper = "" if below in (None, math.inf) else f" and below {below:g}"
        raise refusal(name, f"a number above 0{upper}", value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise refusal(name, f"one of {', '.join(choices)}", value)
