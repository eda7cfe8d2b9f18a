"""A result's channels as plain numbers: less their season, with one column for each category."""

import numpy as np
from jaxtyping import Float, Int

from seamline.data.rates import seconds_between
from seamline.result import Result

_MOST_CATEGORIES = 32  # of a channel; the commonest
_UNITS = {"a year": 31_557_600, "a month": 2_629_800, "a day": 86_400, "an hour": 3600}
_UNITS |= {"a minute": 60, "a second": 1}


class Columns:
    """Gives rows on request, so that a long series is never copied whole."""

    def __init__(self, result: Result) -> None:
        self._series, self._season = result.series, result.season
        pairs = [
            (channel, code)
            for channel in range(len(result.series.columns))
            for code in self._codes(channel)
        ]
        #: Each column's channel, and the category that it marks with 1, or -1 for a number.
        self.channel, self.code = np.array(pairs).T
        self.inputs = 0 if result.series.inputs is None else result.series.inputs.shape[1]
        #: The unit of time, as it follows a slope.
        self.per, self._unit = self._time_unit()

    def __len__(self) -> int:
        return len(self.channel)

    def raw(self, rows: Int[np.ndarray, "*row"]) -> Float[np.ndarray, "*row column"]:
        cells = self._series.values[rows][..., self.channel].astype(float, copy=False)
        cells[np.isinf(cells)] = np.nan
        if (marks := self.code >= 0).any():
            codes = cells[..., marks]
            cells[..., marks] = np.where(np.isnan(codes), np.nan, codes == self.code[marks])
        return cells

    def season(self, rows: Int[np.ndarray, "*row"]) -> Float[np.ndarray, "*row column"] | float:
        if self._season is None:
            return 0.0
        return np.nan_to_num(self._season[rows][..., self.channel]) * (self.code < 0)

    def regressors(self, rows: Int[np.ndarray, "*row"]) -> Float[np.ndarray, "*row regressor"]:
        """The time, then the inputs."""
        time = (self._clock(rows) / self._unit if self._unit else rows.astype(float))[..., None]
        inputs = self._series.inputs
        return time if inputs is None else np.concatenate([time, inputs[rows]], axis=-1)

    def _codes(self, channel: int) -> list[int]:
        names = self._series.categories.get(self._series.columns[channel])
        if not names:
            return [-1]
        codes = self._series.values[:, channel]
        codes = codes[(codes >= 0) & (codes < len(names))].astype(int)
        counts = np.bincount(codes, minlength=len(names))
        return np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES].tolist()

    def _clock(self, rows: Int[np.ndarray, "*row"]) -> Float[np.ndarray, "*row"]:
        """Since the first row, in seconds or the time column's own numbers; NaN for text."""
        time = self._series.time
        assert time is not None
        if time.dtype.kind in "iuf":
            return (time[rows] - time[0]).astype(float)
        seconds = seconds_between(time[:1], time[rows.ravel()])
        return np.full(rows.shape, np.nan) if seconds is None else seconds.reshape(rows.shape)

    def _time_unit(self) -> tuple[str, float]:
        """The shortest unit that holds a typical step; 0 where rows must do."""
        time, rows = self._series.time, len(self._series)
        if time is None or rows < 2:
            return "a row", 0
        some = np.linspace(0, rows - 2, min(rows - 1, 100)).astype(int)
        steps = self._clock(some + 1) - self._clock(some)
        if not (steps > 0).any():
            return "a row", 0
        if time.dtype.kind in "iuf":
            return "per unit of time", 1
        step = np.median(steps[steps > 0]) / 1.05  # months and years differ in length
        holding = [unit for unit in _UNITS.items() if unit[1] >= step]
        return holding[-1] if holding else next(iter(_UNITS.items()))
