"""Refusals that all the engines share."""

import os
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from seamline.checks import check_whole
from seamline.data.series import Series
from seamline.errors import RowError, SeamlineError
from seamline.words import quote


def check_segments(segments: object, runs: Series | Sequence[Series]) -> None:
    """Refuse a number of segments that some run cannot have, or that is past the limit."""
    count, memory = check_whole("segments", segments, 1), physical_memory()
    for run in [runs] if isinstance(runs, Series) else runs:
        if count > len(run):
            raise SeamlineError(
                f"{run.name} has {len(run):,} rows, too few for {count:,} segments. "
                "Ask for fewer segments, or give a longer series."
            )
        if count > run._max_segments:
            raise SeamlineError(
                f"{count:,} segments is over the limit of {run._max_segments:,}. "
                "Ask for fewer, or raise data.max_segments."
            )
        if 8 * count * len(run) > memory:
            raise SeamlineError(
                f"{run.name}: a probability for each of {len(run):,} rows and {count:,} segments "
                "would not fit in memory. Ask for fewer segments, or split the series."
            )


def check_counts(series: Series) -> None:
    """Refuse negative or fractional values. Missing cells pass."""
    values = series.values
    _refuse(series, values < 0, "is negative, and counts cannot be")
    _refuse(series, values > np.floor(values), "is not a whole number, as counts must be")


def check_binary(series: Series) -> None:
    """Refuse values other than 0 and 1. Missing cells pass."""
    values = series.values
    _refuse(series, (values != 0) & (values != 1) & ~np.isnan(values), "is neither 0 nor 1")


def _refuse(series: Series, wrong: Bool[np.ndarray, "time channel"], fault: str) -> None:
    if wrong.any():
        row, channel = np.unravel_index(wrong.argmax(), wrong.shape)
        raise RowError(
            series.name,
            row,
            f"column {quote(series.columns[channel])}: {series.values[row, channel]:.12g} {fault}. "
            "Correct it, or choose a likelihood for real values.",
        )


def physical_memory() -> float:
    """In bytes; infinite where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
