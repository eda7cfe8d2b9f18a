"""What a series holds besides its values, as segment models take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.data import Series
from seamline.exact.clock import Clock, Time


class Input(NamedTuple):
    """A column that explains the channels, and how to standardise it."""

    name: str
    mean: float
    unit: float


@dataclass(frozen=True)
class Context:
    time: Time
    inputs: Float[np.ndarray, "time input"]
    input_columns: list[str] = field(default_factory=list)
    #: The names of each categorical channel's values, by its place.
    categories: dict[int, list[str]] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)

    @staticmethod
    def of(series: Series) -> Context:
        clock, names = Clock.of(series), series.categories
        inputs = np.empty((len(series), 0)) if series.inputs is None else series.inputs
        categories = {at: names[name] for at, name in enumerate(series.columns) if name in names}
        inputs = np.asarray(inputs, dtype=np.float64)
        return Context(clock(series), inputs, series.input_columns, categories, clock)

    @staticmethod
    def of_runs(runs: Sequence[Series]) -> Context:
        """One after another. Where there are several, each has the time since it began."""
        first = Context.of(runs[0])
        if len(runs) == 1:
            return first
        time = np.concatenate([(own := first.clock(run)) - own[0] for run in runs])
        inputs = np.concatenate([Context.of(run).inputs for run in runs])
        return replace(first, time=time, inputs=inputs)

    @staticmethod
    def of_rows(count: int, first: int = 0) -> Context:
        return Context(np.arange(first, first + count, dtype=np.float64), np.empty((count, 0)))

    def at(self, rows: Int[np.ndarray, " row"]) -> Context:
        return replace(self, time=self.time[rows], inputs=self.inputs[rows])

    def described_inputs(self) -> tuple[Input, ...]:
        return described_inputs(self.input_columns, self.inputs)


def described_inputs(
    names: list[str], inputs: Float[np.ndarray, "time input"]
) -> tuple[Input, ...]:
    seen = [column[~np.isnan(column)].astype(np.float64) for column in inputs.T]
    return tuple(
        Input(name, float(own.mean()), float(own.std()) or 1.0)
        if len(own)
        else Input(name, 0.0, 1.0)
        for name, own in zip(names, seen, strict=True)
    )
