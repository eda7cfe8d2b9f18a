"""One run of a process, as every engine takes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from seamline.data.settings import Settings


class Stretch(NamedTuple):
    """Rows from `start` up to but without `end`, which are known to be in the regime `name`."""

    start: int
    end: int
    name: str
    #: The words that locate it in a message, such as "known.csv, line 7".
    place: str


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Rows in time order. `seamline.read` makes them."""

    #: The channels, with NaN where a cell is missing.
    values: Float[np.ndarray, "time channel"]
    #: What results and tables of known regimes call it; unique within one read.
    name: str
    #: The channels' names.
    columns: list[str]
    #: Each row's time, if the data has any.
    time: Shaped[np.ndarray, " time"] | None = None
    #: Each row's true regime, for scoring and nothing else.
    labels: Int[np.ndarray, " time"] | None = None
    #: What a model may learn from: sorted by start, and not overlapping.
    known: tuple[Stretch, ...] = field(default=(), kw_only=True)
    #: Columns that explain the channels and are not segmented themselves.
    inputs: Float[np.ndarray, "time input"] | None = field(default=None, kw_only=True)
    #: The inputs' names.
    input_columns: list[str] = field(default_factory=list, kw_only=True)
    #: For each channel of text, by its name, the categories that its values 0, 1, ... stand for.
    categories: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    # Where the labels were text: the number that each was given.
    _label_numbers: Mapping[str, int] = field(default_factory=dict, kw_only=True)
    # Where the time is numbers: the seconds in one of them, if that is known. See `rates`.
    _seconds: float | None = field(default=None, kw_only=True)
    # What a model that learns from it remembers of the reader's settings. Beside those,
    # "tops" has the highest frequency of any bands, and "absent" the channels done without.
    _read_with: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    # This limit travels with the data, so that one setting of `read` serves every engine.
    _max_segments: int = field(default=Settings.max_segments, kw_only=True)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        inputs = f", inputs={self.input_columns}" if self.input_columns else ""
        return f"Series({self.name!r}, rows={len(self)}, columns={self.columns}{inputs})"


def spread_over(runs: Sequence[Series], most: int, cells: int) -> list[int]:
    """The indices of evenly spaced runs: at most `most`, holding about `cells` numbers or fewer."""
    total = sum(run.values.size for run in runs)
    count = max(1, min(len(runs), most, len(runs) * cells // total))
    return [index * len(runs) // count for index in range(count)]
