"""The interface between segment models and the algorithms that search over segments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.data import Series
from seamline.errors import SeamlineError
from seamline.exact.context import Context
from seamline.exact.lengths import Lengths

Values = Float[np.ndarray, "time channel"]
Rows = Float[np.ndarray, "time feature"]
Stats = Float[np.ndarray, "segment stat"]
Bounds = Int[np.ndarray, " segment"]
Evidence = Float[np.ndarray, " entry"]
# A number (or one a channel); or None, until `with_priors` takes it from the data.
Prior = Any


@dataclass
class Estimate:
    """One segment's most probable model, and that model's parameters."""

    name: str
    parameters: dict[str, Any]
    graph: Bool[np.ndarray, "channel channel"] | None = None
    edge_probs: Float[np.ndarray, "channel channel"] | None = None


class SegmentModel(ABC):
    """A model of one segment's rows, whose parameters can be integrated out."""

    @abstractmethod
    def with_priors(
        self, values: Values, lengths: Lengths, context: Context | None = None
    ) -> FittedModel:
        """This model for these channels, with every unset prior taken from the data.

        A stream has no `context`: its rows are evenly spaced, and later ones may be of any kind.
        """

    def check(self, series: Series) -> None:  # noqa: B027 (most models take any number)
        """Refuse values that the model cannot have produced."""

    def takes_inputs(self) -> bool:
        return False

    def gaussian_channels(self, values: Values) -> list[int]:
        """The channels in which a lone wild value would pass for a segment."""
        return list(range(values.shape[1]))

    def follows_data(self) -> bool:
        """Whether any prior is left to `with_priors`."""
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return any(getattr(self, name) is None for name in names if not name.startswith("_"))


class FittedModel(SegmentModel):
    """A model that can score segments, once `with_priors` has returned it."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of running statistics; all are 0 for a segment without rows."""

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        """The rows as `grow` reads them, and what to pass as `memory` with the next values."""
        return values, None

    @abstractmethod
    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        """Add rows[first[k]:last[k]] to segment k's statistics, one at a time and in place.

        Returns log P(the segment's rows so far) after each addition, segment after segment.
        """

    @abstractmethod
    def estimate(self, rows: Rows) -> Estimate:
        """The posterior summary of a segment made of these rows."""

    def skipped(self, rows: Rows) -> Bool[np.ndarray, " time"]:
        """The rows that say nothing, because some value that they need is missing."""
        return np.isnan(rows[:, -1])

    def season(self, context: Context) -> Values | None:
        """The part of each channel that repeats through all segments, if there is one."""
        return None

    def scan(self, rows: Rows) -> tuple[Evidence, Float[np.ndarray, " stat"]]:
        """The log evidence of rows[:1], rows[:2], ..., and the statistics of them all."""
        stats = np.zeros((1, self.size))
        return self.grow(stats, np.array([0]), np.array([len(rows)]), rows), stats[0]


def grow_each(
    models: Sequence[FittedModel], stats: Stats, first: Bounds, last: Bounds, rows: Sequence[Rows]
) -> Iterator[Evidence]:
    """Grow models whose statistics lie side by side in `stats`, each by its own rows."""
    stat = 0
    for model, own_rows in zip(models, rows, strict=True):
        own_stats = stats[:, stat : stat + model.size].copy()
        evidence = model.grow(own_stats, first, last, own_rows)
        stats[:, stat : stat + model.size] = own_stats
        stat += model.size
        yield evidence


def check_numbers(model: object, *names: str, above: float = 0.0, many: bool = False) -> None:
    """Refuse a set prior that is not a finite number (if `many`, one a channel) over `above`."""
    for name in names:
        value = getattr(model, name)
        if value is None and getattr(type(model), name) is None:
            continue
        numbers = np.asarray(value)
        numeric = numbers.dtype.kind in "iuf" and numbers.ndim <= many
        if not (numeric and np.all(np.isfinite(numbers) & (numbers > above))):
            bound = f" above {above:g}" if np.isfinite(above) else ""
            raise SeamlineError(f"{name} must be a finite number{bound}, not {value!r}.")


def given_or(given: Any, default: Any) -> Any:
    return default if given is None else given
