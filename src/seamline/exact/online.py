"""The online algorithm as an object that is fed one row at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.checks import check_whole
from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.exact.filter import Filter
from seamline.exact.lengths import length_prior
from seamline.exact.model import SegmentModel, Values
from seamline.exact.names import segment_model
from seamline.exact.posterior import smooth
from seamline.exact.result import ExactSegmentation, summarise

_WARM_UP_ROWS = 512


class Online:
    """The posterior given the rows so far. Arguments are `segment`'s; `rate` defaults to 0.001.

    With `particles=None` it is exact, and each row costs more than the last. Priors that are left
    to the data are set again, and the rows so far replayed, whenever the row count has doubled
    (up to 512) and whenever a value falls far outside the range that the priors were set from.
    """

    def __init__(
        self,
        likelihood: SegmentModel | str = "auto",
        *,
        rate: float | None = None,
        lengths: Any = "geometric",
        shape: int | None = None,
        particles: int | None = None,
        **settings: Any,
    ) -> None:
        if particles is not None:
            check_whole("particles", particles, 4)
        self._likelihood = segment_model(likelihood, settings)
        self._lengths = length_prior(lengths, rate, shape, 0.001)
        self._particles = particles
        self._filter: Filter | None = None
        self._values = np.empty((0, 0))
        self._memory: Any = None
        self._low = self._high = np.empty(0)

    def __len__(self) -> int:
        return self._filter.rows if self._filter else 0

    def update(self, row: Any) -> Online:
        """Take the next row: a number, or one for each channel, with NaN where missing."""
        values, seen = self._checked(row), len(self)
        if seen == len(self._values):
            self._values = np.resize(self._values, (2 * seen + 1, values.shape[1]))
        self._values[seen] = values
        if self._filter is None or self._priors_are_stale(values):
            values, self._memory = self._values[: seen + 1], None
            model = self._likelihood.with_priors(values, self._lengths)
            self._filter = Filter(model, self._lengths, self._particles)
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            self._low, self._high = low - 2 * (high - low), high + 2 * (high - low)
        rows, self._memory = self._filter.model.features(values, self._memory)
        self._filter.feed(rows)
        return self

    @property
    def log_evidence(self) -> float:
        """log P(the rows so far)."""
        return self._fed.log_evidence()

    @property
    def changepoints(self) -> list[int]:
        """The most probable changepoints so far; later rows may revise them."""
        return self._fed.best_path()

    @property
    def start_probs(self) -> Float[np.ndarray, " time"]:
        """Entry r is the probability that the current segment began at row r."""
        probs = np.zeros(len(self))
        probs[self._fed.starts] = self._fed.start_probs()
        return probs

    def changed_within(self, rows: int) -> float:
        """The probability of a change in the last `rows` rows."""
        check_whole("rows", rows, 1)
        recent = self._fed.starts >= max(1, len(self) - rows)
        return min(float(self._fed.start_probs()[recent].sum()), 1.0)

    def result(self) -> ExactSegmentation:
        """The segmentation of the rows so far, with hindsight. This reads them all again."""
        forward, values = self._fed, self._values[: len(self)].copy()
        posterior = smooth(forward, forward.model.features(values)[0])
        algorithm = "online" if self._particles is None else "particles"
        return summarise(_series(values, "stream"), posterior, algorithm, np.empty(0, np.int64))

    @property
    def _fed(self) -> Filter:
        if self._filter is None:
            raise SeamlineError("No rows have been seen yet; call update(row) first.")
        return self._filter

    def _checked(self, row: Any) -> Values:
        try:
            values = np.array(row, dtype=np.float64, ndmin=2)
        except (TypeError, ValueError):
            values = np.empty((0, 0))
        channels = self._values.shape[1] if len(self) else max(values.shape[1], 1)
        if values.shape != (1, channels) or np.isinf(values).any():
            raise SeamlineError(
                f"Row {len(self)} must hold one finite number, or NaN, for each of the "
                f"{channels} channels; pass one row at a time."
            )
        self._likelihood.check(_series(values, f"The update after {len(self)} rows"))
        return values

    def _priors_are_stale(self, values: Values) -> bool:
        if not self._likelihood.follows_data():
            return False
        rows = len(self) + 1
        usual = np.isnan(values) | ((values >= self._low) & (values <= self._high))
        return (rows <= _WARM_UP_ROWS and rows.bit_count() == 1) or not usual.all()


def _series(values: Values, name: str) -> Series:
    return Series(values, name, [str(index) for index in range(values.shape[1])])
