"""The prior on a segment's length."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from seamline.checks import check_choice, check_whole
from seamline.errors import SeamlineError

Table = Float[np.ndarray, " length"]
Length = Int[np.ndarray, " length"]


class Lengths:
    """log P(length = l) and log P(length >= l), tabulated as far as they are asked for.

    A series' last segment is cut short by the end of the data, and so takes the second.
    """

    def __init__(self, logs: Callable[[Length], tuple[Table, Table]]) -> None:
        self._logs = logs
        self._tables = np.empty(0), np.empty(0)

    def up_to(self, longest: int) -> tuple[Table, Table]:
        """Both tables, indexed by length."""
        known = len(self._tables[0])
        if longest >= known:
            with np.errstate(divide="ignore", invalid="ignore"):
                exactly, at_least = self._logs(np.arange(1, max(longest, 2 * known) + 1))
            self._tables = np.append(-np.inf, exactly), np.append(0.0, at_least)
        return self._tables

    def log_prior(self, lengths: Length) -> float:
        """Of a series' segments."""
        exactly, at_least = self.up_to(int(lengths.max()))
        return float(exactly[lengths[:-1]].sum() + at_least[lengths[-1]])


def length_prior(
    lengths: Any, rate: float | None, shape: int | None, default_rate: float
) -> Lengths:
    """The prior that `segment`'s arguments of the same names describe."""
    if shape is not None and not (isinstance(lengths, str) and lengths == "negative_binomial"):
        raise SeamlineError(
            "shape belongs to lengths='negative_binomial'; set that, or drop shape."
        )
    if not isinstance(lengths, str):
        if rate is not None:
            raise SeamlineError("A given distribution of lengths has its own rate; drop rate.")
        return _given(lengths)
    check_choice("lengths", lengths, ("geometric", "negative_binomial"))
    if shape is None:
        shape = 1 if lengths == "geometric" else 2
    check_whole("shape", shape, 1)
    if rate is None:
        rate = min(default_rate, 0.5 / shape)
    if not isinstance(rate, Real) or not 0 < rate < 1 / shape:
        raise SeamlineError(
            f"rate is the number of changes a row, and must lie between 0 and {1 / shape:g}, "
            f"not {rate!r}."
        )
    return Lengths(partial(_negative_binomial, shape, shape * float(rate)))


def _negative_binomial(shape: int, chance: float, length: Length) -> tuple[Table, Table]:
    """A segment ends on the row of its `shape`-th success."""
    # log P(k successes in the rows before the last), for k = 0 and then up to shape - 1.
    successes = (length - 1) * np.log1p(-chance)
    at_least = successes
    for k in range(1, shape):
        successes = successes + np.log(np.maximum(length - k, 0) / k * chance / (1 - chance))
        at_least = np.logaddexp(at_least, successes)
    return successes + np.log(chance), at_least


def _given(lengths: Any) -> Lengths:
    if hasattr(lengths, "logpmf") and hasattr(lengths, "logsf"):
        if np.isfinite(lengths.logsf(0)):
            return Lengths(partial(_from_distribution, lengths))
    else:
        weights = np.asarray(lengths)
        numeric = weights.dtype.kind in "iuf" and weights.ndim == 1
        if numeric and np.all(weights >= 0) and 0 < weights.sum() < np.inf:
            return Lengths(partial(_from_table, weights / weights.sum()))
    raise SeamlineError(
        "lengths must be 'geometric', 'negative_binomial', a discrete SciPy distribution of "
        "positive lengths, or the probabilities of lengths 1, 2, 3 and so on."
    )


def _from_distribution(distribution: Any, length: Length) -> tuple[Table, Table]:
    exactly = distribution.logpmf(length)
    # SciPy's survival functions underflow long before its mass functions do.
    at_least = np.fmax(distribution.logsf(length - 1), exactly)
    positive = distribution.logsf(0)
    return exactly - positive, at_least - positive


def _from_table(probs: Table, length: Length) -> tuple[Table, Table]:
    probs = np.append(probs, 0.0)
    index = np.minimum(length, len(probs)) - 1
    return np.log(probs[index]), np.log(np.cumsum(probs[::-1])[::-1][index])
