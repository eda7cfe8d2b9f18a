"""What explains a row besides its regime: the user's inputs, the time, and the seasons."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.exact.clock import Clock, Time
from seamline.exact.context import described_inputs
from seamline.exact.season import Pattern


@dataclass(frozen=True, kw_only=True)
class Covariates:
    """Plain data, which a checkpoint stores. The columns come in the order of the fields."""

    #: Each input's name, mean and standard deviation.
    inputs: tuple[tuple[str, float, float], ...] = ()
    #: The steps of `clock` that make one unit of the time since a run began; 0 for no such column.
    span: float = 0.0
    #: None at all, or for each channel the fields of a `Pattern`, in scaled units.
    seasons: tuple[tuple[Any, ...], ...] = ()
    clock: tuple[str, float] = ("rows", 1.0)
    #: Whether seasons go by the time column itself, and not by the time since a run began.
    dated: bool = False

    @staticmethod
    def of_inputs(runs: Sequence[Series]) -> "Covariates":
        if not (runs and runs[0].input_columns):
            return Covariates()
        inputs = np.concatenate([run.inputs for run in runs])
        each = described_inputs(runs[0].input_columns, inputs)
        return Covariates(inputs=tuple((str(name), mean, unit) for name, mean, unit in each))

    @property
    def input_columns(self) -> list[str]:
        return [name for name, _, _ in self.inputs]

    @property
    def shared(self) -> int:
        """The columns that all channels have in common."""
        return len(self.inputs) + bool(self.span)

    def __call__(self, series: Series) -> Float[np.ndarray, "time covariate"]:
        """NaN where an input is missing."""
        inputs = []
        for name in self.input_columns:
            if series.inputs is None or name not in series.input_columns:
                raise SeamlineError(f"{series.name} lacks the input {name!r}. Name it in inputs.")
            inputs.append(series.inputs[:, series.input_columns.index(name)])
        self.check_time(series)
        time = Clock(*self.clock)(series) if self.span else np.zeros(len(series))
        return self.at(inputs, time, time[0])

    def at(
        self, inputs: Iterable[Float[np.ndarray, " time"]], time: Time, began: float
    ) -> Float[np.ndarray, "time covariate"]:
        """For any rows of a run whose first was at the time `began`."""
        pairs = zip(inputs, self.inputs, strict=True)
        columns = [(column - mean) / unit for column, (_, mean, unit) in pairs]
        if self.span:
            columns.append((time - began) / self.span)
            columns += [Pattern(*own)(time if self.dated else time - began) for own in self.seasons]
        return np.column_stack([np.empty((len(time), 0)), *columns])

    def check_time(self, series: Series) -> None:
        if self.span and self.seasons and self.dated and not Clock(*self.clock).reads(series):
            raise SeamlineError(
                f"this model's season follows a time column, and {series.name} has none of that "
                "kind. Read it with its time."
            )
