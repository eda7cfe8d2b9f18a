"""The labels that a page starts from, under the names that training will know the series by."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from seamline.data.labelled import Labelled, Stretches, checksum, stretches_in
from seamline.result import Result


class Command(NamedTuple):
    """How to train on saved labels. The page adds what depends on them, such as `known`."""

    text: str
    order: Sequence[str] | None
    cycle: bool
    #: What the command calls a series of the report.
    reported: Callable[[str], str]
    #: And one that the model learned from; None if it reads only those of the report.
    learned: Callable[[str], str] | None
    #: The word that starts from the model's weights, which the page adds if its names all stay.
    init_from: str | None = None


class GivenLabels:
    """Those that came with the series of a report, and those that their model learned from."""

    def __init__(self, command: Command | None) -> None:
        self.command = command
        #: The name and the labels of each series so far, by its index.
        self.series: list[tuple[str, Stretches]] = []
        self._models: list[Sequence[Labelled]] = []
        self._unmet: dict[int, list[Labelled]] = {}  # by checksum

    def add(self, result: Result) -> Stretches:
        """The labels of this result's series."""
        series = result.series
        if result._labelled and not any(seen is result._labelled for seen in self._models):
            before = {run[:2] for seen in self._models for run in seen}
            self._models.append(result._labelled)
            for run in result._labelled:
                if run[:2] not in before:
                    self._unmet.setdefault(run.checksum, []).append(run)
        stretches = stretches_in(series)
        if self._unmet and (same := self._unmet.get(checksum(series))):
            run = next((run for run in same if run.series == series.name), same[0])
            same.remove(run)
            stretches = stretches or run.stretches
        name = self.command.reported(series.name) if self.command else series.name
        self.series.append((name, stretches))
        return stretches

    def settled(self) -> tuple[list[tuple[str, Stretches]], list[str]]:
        """The series of the report, then other labelled ones; and those that the command lacks."""
        series, lacking = list(self.series), []
        places = {name: at for at, (name, _) in enumerate(series)}
        learned = self.command.learned if self.command else None
        for run in (run for same in self._unmet.values() for run in same):
            name = learned(run.series) if learned else run.series
            if learned and name in places:  # The same file, which has grown or been mended since.
                series[places[name]] = name, series[places[name]][1] or run.stretches
                continue
            if name in places:  # Better that training refuses these than pins them on a namesake.
                name += " (earlier)"
            series.append((name, run.stretches))
            lacking += [] if learned else [name]
        return series, lacking
