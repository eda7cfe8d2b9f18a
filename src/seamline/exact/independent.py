"""Channels that are independent within a segment, and change together."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.exact.context import Context
from seamline.exact.lengths import Lengths
from seamline.exact.model import (
    Bounds,
    Estimate,
    Evidence,
    FittedModel,
    Rows,
    Stats,
    Values,
    grow_each,
)
from seamline.exact.scale import Channel


class ChannelModel(FittedModel):
    """A model of one channel. Given several, it treats them as independent."""

    #: The number of columns that `features` returns.
    width = 1

    @abstractmethod
    def for_channel(self, channel: Channel, context: Context | None = None) -> ChannelModel:
        """This model, with every unset prior taken from the channel."""

    def with_priors(
        self, values: Values, lengths: Lengths, context: Context | None = None
    ) -> FittedModel:
        models = [self.for_channel(channel, context) for channel in values.T]
        return models[0] if len(models) == 1 else Independent(models)


@dataclass(frozen=True)
class Independent(FittedModel):
    """One model for each channel, such as `Independent([Regression(), Poisson()])`."""

    models: Sequence[ChannelModel]

    def __post_init__(self) -> None:
        listed = isinstance(self.models, Sequence) and len(self.models) > 0
        if not listed or not all(isinstance(model, ChannelModel) for model in self.models):
            raise SeamlineError(
                "Independent takes a list with a Regression, Poisson, Exponential or Bernoulli "
                "for each channel; to use one model on every channel, pass that model itself."
            )

    def check(self, series: Series) -> None:
        if len(self.models) != len(series.columns):
            raise SeamlineError(
                f"Independent has {len(self.models)} models but {series.name} has "
                f"{len(series.columns)} channels; give one model for each."
            )
        for index, (model, column) in enumerate(zip(self.models, series.columns, strict=True)):
            model.check(
                replace(series, values=series.values[:, [index]], columns=[column], categories={})
            )

    def takes_inputs(self) -> bool:
        return any(model.takes_inputs() for model in self.models)

    def gaussian_channels(self, values: Values) -> list[int]:
        pairs = enumerate(self.models)
        return [index for index, model in pairs if model.gaussian_channels(values[:, [index]])]

    def follows_data(self) -> bool:
        return any(model.follows_data() for model in self.models)

    def with_priors(
        self, values: Values, lengths: Lengths, context: Context | None = None
    ) -> Independent:
        pairs = zip(self.models, values.T, strict=True)
        return type(self)([model.for_channel(channel, context) for model, channel in pairs])

    @property
    def size(self) -> int:
        return sum(model.size for model in self.models)

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        parts = [
            model.features(values[:, [index]], memory and memory[index], context)
            for index, model in enumerate(self.models)
        ]
        return np.hstack([rows for rows, _ in parts]), [memory for _, memory in parts]

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        total = np.zeros(np.sum(last - first))
        for evidence in self._each_grown(stats, first, last, rows):
            total += evidence
        return total

    def _each_grown(
        self, stats: Stats, first: Bounds, last: Bounds, rows: Rows
    ) -> Iterator[Evidence]:
        return grow_each(self.models, stats, first, last, self._split(rows))

    def skipped(self, rows: Rows) -> Bool[np.ndarray, " time"]:
        pairs = zip(self.models, self._split(rows), strict=True)
        return np.all([model.skipped(own) for model, own in pairs], axis=0)

    def season(self, context: Context) -> Values | None:
        each = [model.season(context) for model in self.models]
        if all(own is None for own in each):
            return None
        return np.hstack([np.zeros((len(context.time), 1)) if own is None else own for own in each])

    def estimate(self, rows: Rows) -> Estimate:
        parts = [m.estimate(own) for m, own in zip(self.models, self._split(rows), strict=True)]
        names = [part.name for part in parts]
        keys = dict.fromkeys(key for part in parts for key in part.parameters)
        return Estimate(
            names[0] if len(set(names)) == 1 else ", ".join(names),
            {key: np.array([part.parameters.get(key, np.nan) for part in parts]) for key in keys},
        )

    def _split(self, rows: Rows) -> list[Rows]:
        """Each channel's features; copies, so that kernels are compiled for one layout only."""
        edges = np.cumsum([model.width for model in self.models])
        return [own.copy() for own in np.split(rows, edges, axis=1)[:-1]]
