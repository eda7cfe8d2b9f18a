"""New data for a trained model: its channels, read as those that it learned from were."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seamline.data.cache import map_runs
from seamline.data.categories import Categories
from seamline.data.names import Lacking, look_up
from seamline.data.reader import read_under
from seamline.data.series import Series
from seamline.data.settings import Column, Settings
from seamline.data.spectrum import sources
from seamline.errors import SeamlineError, log
from seamline.words import listing, printable

_MOST_SPELT = 24


@dataclass(frozen=True)
class Wanted:
    """What a model reads, and what it remembers of the reader's settings."""

    columns: list[str]
    inputs: list[str]
    categories: Categories
    remembered: Mapping[str, Any]

    def matched(self, source: Any, **reading: Any) -> list[Series]:
        """As `match_columns`, after `read` if the settings choose among the columns."""
        if reading.get("columns") is not None:
            source, reading = self.read(source, **reading), {}
        settings = self._settings(reading | {"columns": self.columns, "inputs": self.inputs})
        with self._offering_the_rest():
            return list(read_under(source, settings, lazily=False, categories=self.categories))

    def read(self, source: Any, **reading: Any) -> Sequence[Series]:
        """Lazily. If `columns` names only some of the model's channels, the others are missing."""
        settings = self._settings(reading)
        kept = self._among(settings.columns)
        columns: list[Column] = [*(kept or settings.columns or self.columns)]
        settings = replace(
            settings, columns=columns, inputs=settings.inputs or [*self.inputs] or None
        )
        with self._offering_the_rest():
            runs = read_under(source, settings, lazily=True)
        if not kept:
            return runs
        absent = [name for name in self.columns if name not in kept]
        log.warning("went on without %s, which the model takes as missing.", listing(absent))
        return map_runs(runs, lambda run: self._padded(run, kept, absent))

    def _settings(self, reading: Mapping[str, Any]) -> Settings:
        return replace(Settings.of(**reading), remembered=self.remembered)

    def _among(self, given: list[Column] | None) -> list[str]:
        """The model's channels that these are, or are the source of; none unless only some are."""
        names = [name for name in given or [] if isinstance(name, str)]
        found = {
            name: at
            for name in self.columns
            for spelling in (name, *(sources([name]) or ()))
            if (at := look_up(spelling, names)) is not None
        }
        is_part = len(set(found.values())) == len(given or []) and len(found) < len(self.columns)
        return list(found) if is_part else []

    def _padded(self, run: Series, kept: list[str], absent: list[str]) -> Series:
        values = np.full((len(run), len(self.columns)), np.nan, run.values.dtype)
        values[:, [self.columns.index(name) for name in kept]] = run.values
        named = zip(run.columns, kept, strict=True)
        categories = {new: run.categories[old] for old, new in named if old in run.categories}
        read_with = {**run._read_with, "absent": absent}
        return replace(
            run, values=values, columns=self.columns, categories=categories, _read_with=read_with
        )

    @contextmanager
    def _offering_the_rest(self) -> Iterator[None]:
        try:
            yield
        except Lacking as error:
            own = (self.remembered.get("spectrum") and sources(self.columns)) or self.columns
            rest = [name for name in own if look_up(name, error.names) is None]
            if not rest or len(own) - len(rest) < len(error.names):
                raise
            spelt = printable(",".join(map(str, rest))) if len(rest) <= _MOST_SPELT else "..."
            raise SeamlineError(
                f"{error} To go on without it, name the others: 'data.columns=[{spelt}]'."
            ) from None
