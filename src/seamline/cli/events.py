"""The lines of JSON that `seamline watch` prints."""

import json
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seamline.data import Series
from seamline.data.live import Rows
from seamline.data.rates import differ, is_another_unit, rate_of, spelt
from seamline.data.times import show_time
from seamline.errors import RowError, SeamlineError, log

if TYPE_CHECKING:
    from seamline.model.stream import Update
    from seamline.model.trained import Model

#: A warning may be about rows that are settled already, so the times of so many are kept.
_PAST_ROWS = 2048
#: The rate of a log is that of so many first rows.
_TIMED_ROWS = 32


class Events:
    """Pushes rows into a model's stream, and prints each change and warning that comes of it."""

    kept = ("_regime", "_latest_times")

    def __init__(
        self, model: "Model", partial: bool, where: str, resume: Path | None = None
    ) -> None:
        self._model, self._where = model, where
        self.stream = model.stream(partial=partial, resume=resume)
        #: How many lines it has printed.
        self.count = 0
        self._regime = -1  # That of the last settled row.
        self._times: deque[tuple[int, np.ndarray]] = deque()  # Batches, each with its first row.

    def push(self, rows: Rows) -> None:
        values, times = rows
        first = self.stream.rows
        try:
            update = self.stream.push(self._named(rows))
        except SeamlineError as error:
            # A model of counts refuses a negative one, say. That is a bad line like any other.
            if np.isnan(values).all():
                raise
            if len(values) == 1:
                self.push(Rows(np.full_like(values, np.nan), times))
                fault = error.fault if isinstance(error, RowError) else error
                log.warning("%s, row %d counts as missing: %s", self._where, first, fault)
                return
            for half in (slice(len(values) // 2), slice(len(values) // 2, None)):
                self.push(Rows(values[half], None if times is None else times[half]))
            return
        if times is not None:
            self._times.append((first, times))
            if self._model._rate and first < _TIMED_ROWS <= self.stream.rows:
                self._check_rate()
        self._print(update)

    def close(self) -> None:
        self._print(self.stream.close())

    @property
    def _latest_times(self) -> np.ndarray:
        """Of the stream's last rows, as far back as they all have times of one kind."""
        batches: list[np.ndarray] = []
        end = self.stream.rows
        for first, times in reversed(self._times):
            if first + len(times) != end or (batches and times.dtype != batches[0].dtype):
                break
            batches, end = [times, *batches], first
        return np.concatenate(batches or [np.empty(0)])[-_PAST_ROWS - self.stream.delay[1] :]

    @_latest_times.setter
    def _latest_times(self, times: np.ndarray) -> None:
        self._times = deque([(self.stream.rows - len(times), times)] if len(times) else [])

    def _check_rate(self) -> None:
        """A stream cannot resample, since a row's value would wait for later rows."""
        time, rate = np.concatenate([times for _, times in self._times]), self._model._rate
        own = rate_of(Series(np.empty((len(time), 0)), self._where, [], time))
        if own and rate and differ(own, rate) and not is_another_unit(own, rate):
            said = "%s has %s, and the model has %s. Log at its rate, or train at this one."
            log.warning(said, self._where, spelt(own), spelt(rate))

    def _named(self, rows: Rows) -> Series:
        """A bare array would be matched by position, with a note that is no help here."""
        model = self._model
        channels, inputs = np.hsplit(rows.values, [len(model.columns)])
        return Series(
            channels,
            self._where,
            model.columns,
            rows.time,
            inputs=inputs if model.inputs else None,
            input_columns=model.inputs,
            categories=model._categories,
        )

    def _print(self, update: "Update") -> None:
        regimes = [self._regime, *update.regimes.tolist()]
        events = [self._event("warning", row, text=text) for row, text in update.warnings]
        for row, interval in zip(update.changepoints, update.intervals.tolist(), strict=True):
            before, after = (
                self._model.names[at] for at in regimes[row - update.start : row - update.start + 2]
            )
            events.append(self._event("change", row, interval=interval, before=before, after=after))
        for event in sorted(events, key=lambda event: event["row"]):
            print(json.dumps(event, allow_nan=False), flush=True)
        self._regime, self.count = regimes[-1], self.count + len(events)
        oldest = update.start + len(update.regimes) - _PAST_ROWS
        while self._times and self._times[0][0] + len(self._times[0][1]) < oldest:
            self._times.popleft()

    def _event(self, kind: str, row: int, **details: Any) -> dict[str, Any]:
        event: dict[str, Any] = {"event": kind, "row": int(row)}
        for first, times in self._times:
            if first <= row < first + len(times):
                event["time"] = _as_json(times[row - first])
        return event | details


def _as_json(time: Any) -> str | float | None:
    if not np.isfinite(time):
        return None
    if time.dtype.kind == "M":
        return pd.Timestamp(time).isoformat()
    if time.dtype.kind == "m":
        return show_time(time)
    return int(time) if time.is_integer() else float(time)
