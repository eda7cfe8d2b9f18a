"""Gathers results one at a time, and writes `report.html` and `segments.csv`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from seamline.atomic import atomic_write
from seamline.errors import SeamlineError
from seamline.report.accounts import accounts
from seamline.report.confusion import Confusion, confusion
from seamline.report.digest import Details, Outline
from seamline.report.explorer.labels import Command, GivenLabels
from seamline.report.explorer.recordings import MOST_SERIES, Recordings
from seamline.report.explorer.scripts import allowed_scripts, scripts
from seamline.report.learned import Gathered
from seamline.report.plots import draw
from seamline.report.regimes import Regimes
from seamline.report.style import data_uri, regime_colour
from seamline.report.table import LEVEL, as_csv, table_with
from seamline.report.words import called, legend, number, percent, shortened
from seamline.result import Result
from seamline.words import counted

if TYPE_CHECKING:
    import pandas as pd
    from jinja2 import Template

_MOST_DRAWN, _MOST_PANELS, _MOST_WARNINGS, _MOST_PRINTED = 12, 64, 10, 10
_MOST_BYTES = 19_000_000  # of the page, which can then go by e-mail
_MOST_TOLD = 3  # changes printed for each of several series


def write_report(
    results: Result | Iterable[Result],
    folder: str | os.PathLike[str],
    title: str = "Segmentation",
    *,
    shared_regimes: bool | None = None,
) -> tuple[Path, Path]:
    """Write `report.html` and `segments.csv` into `folder`, and return their paths.

    `results` may be a generator: no result is kept. `shared_regimes` says whether a regime's number
    means the same in every result; by default it does if they come from a trained model.
    """
    report = Report(title, shared_regimes)
    for result in [results] if isinstance(results, Result) else results:
        report.add(result)
    return report.write(folder)


class Report:
    """Keeps each result's table and outline, and the details of the most doubtful few."""

    def __init__(
        self,
        title: str,
        shared_regimes: bool | None = None,
        open_ended: bool = False,
        command: Command | None = None,
    ) -> None:
        self._title, self._shared, self._open_ended = title, shared_regimes, open_ended
        self._tables: list[pd.DataFrame] = []
        self._outlines: list[Outline] = []
        self._drawn: list[Details] = []
        self._regimes: Regimes | None = None
        self._learned: Gathered | None = None
        self._confusions: list[Confusion] = []
        self._trained = False
        self._labels, self._recordings = GivenLabels(command), Recordings()

    def add(self, result: Result) -> None:
        changes = accounts(result)
        table = table_with(result, changes.texts)
        outline = Outline(len(self._outlines), result, table, self._open_ended)
        self._tables.append(table)
        self._outlines.append(outline)
        if not self._has_room() and outline.doubt > self._drawn[-1].outline.doubt:
            self._drawn.pop()
        if self._has_room():
            self._drawn.append(Details(outline, result, table, changes.evidence))
            self._drawn.sort(key=lambda details: details.outline.doubt, reverse=True)

        self._recordings.add(outline, result, table, changes.evidence, self._labels.add(result))
        self._trained = result.row_scores is not None

        held = confusion(result.held_out, result.names)
        if held and held not in self._confusions and len(self._confusions) < _MOST_DRAWN:
            self._confusions.append(held)

        if outline.index == 0 and result._learned:
            self._learned = Gathered(result._learned, result.names)
        if self._learned and self._learned.learned is result._learned:
            self._learned.add(result)
        else:
            self._learned = None

        shared = self._trained if self._shared is None else self._shared
        if outline.index == 0 and shared:
            self._regimes = Regimes(result)
        elif shared and self._regimes and self._regimes.matches(result):
            self._regimes.add(result)
        else:
            self._regimes = None

    def write(self, folder: str | os.PathLike[str], notes: Sequence[str] = ()) -> tuple[Path, Path]:
        """Write both files. `notes` are what the run said on its way, such as columns left out."""
        if not self._outlines:
            raise SeamlineError("there is nothing to report: give at least one result.")
        page, table = self._html(notes).encode(errors="replace"), as_csv(self._tables)
        folder = Path(folder).expanduser()
        paths = folder / "report.html", folder / "segments.csv"
        # Nested, so that a full disk cannot leave a new page beside an old table.
        with atomic_write(paths[0]) as page_file:
            page_file.write(page)
            page_file.flush()
            os.fsync(page_file.fileno())
            with atomic_write(paths[1]) as table_file:
                table_file.write(table)
        return paths

    def summary(self) -> list[str]:
        """What was found, as a few lines for a terminal."""
        outlines = self._outlines
        lines = []
        for outline in outlines[:_MOST_PRINTED]:
            lines.append("; ".join([f"{outline.name}: {outline.finding}", *outline.remarks]))
            told = outline.changes[: _MOST_TOLD if len(outlines) > 1 else None]
            for change in sorted(told):
                rank = f" (rank {change.rank})" if change.rank and outline.segments > 2 else ""
                lines.append(f"  row {change.row}{rank}: {change.account}")
            if rest := outline.segments - 1 - len(told):
                lines.append(f"  ... and {counted(rest, 'more change')} in segments.csv")
        if len(outlines) > _MOST_PRINTED:
            segments = counted(sum(outline.segments for outline in outlines), "segment")
            lines.append(
                f"... and {len(outlines) - _MOST_PRINTED:,} more series; {segments} in all"
            )
        if doubtful := sum(bool(outline.warnings) for outline in outlines):
            which = f" about {doubtful:,} of {len(outlines):,} series" * (len(outlines) > 1)
            lines.append(
                f"The report opens with {counted(len(self._warnings()), 'warning')}{which}."
            )
        if scores := self._mean_scores():
            each = ", ".join(f"{name} {score:.3f}" for name, score in scores.items())
            lines.append(f"Against the labels: {'mean ' * (len(outlines) > 1)}{each}")
        return lines

    def _warnings(self) -> list[tuple[Outline, str]]:
        """Every warning with its series, the most doubtful series first."""
        return [(outline, text) for outline in self._by_doubt() for text in outline.warnings]

    def _has_room(self) -> bool:
        panels = sum(
            len(details.sketch.traces + details.sketch.input_traces) for details in self._drawn
        )
        return len(self._drawn) < _MOST_DRAWN and panels < _MOST_PANELS

    def _by_doubt(self) -> list[Outline]:
        return sorted(self._outlines, key=lambda outline: outline.doubt, reverse=True)

    def _mean_scores(self) -> dict[str, float]:
        scored = [outline.scores for outline in self._outlines if outline.scores]
        names = scored[0] if scored else {}
        return {name: float(np.mean([scores[name] for scores in scored])) for name in names}

    def _html(self, notes: Sequence[str]) -> str:
        def place(outline: Outline) -> tuple[bool, int]:
            # Series with warnings stay in order of doubt; the rest go back to the data's order.
            return (False, 0) if outline.warnings else (True, outline.index)

        warned = {text for _, text in self._warnings()}
        in_strips = (regime for outline in self._outlines for regime, _ in outline.strip)
        queries = self._recordings.queries()
        page = _template().render(
            allowed_scripts=allowed_scripts(),
            explored=sorted(self._recordings.outlines, key=lambda outline: outline.index),
            queries=queries,
            notes=[note for note in notes if not any(text in note for text in warned)],
            title=shortened(self._title),
            outlines=self._outlines,
            listed=sorted(self._by_doubt()[:MOST_SERIES], key=place),
            drawn=sorted(self._drawn, key=lambda details: place(details.outline)),
            warnings=self._warnings(),
            most_warnings=_MOST_WARNINGS,
            scores=self._mean_scores(),
            shared=self._regimes,
            legend=legend(self._regimes.names, in_strips) if self._regimes else {},
            learned=self._learned,
            confusions=self._confusions,
            level=LEVEL,
        )
        room = _MOST_BYTES - len(page.encode(errors="replace"))
        shared = self._regimes is not None
        ending = scripts(self._recordings, queries, self._labels, shared, self._trained, room)
        return page.replace("</body>", ending + "</body>")


@cache
def _template() -> Template:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    jinja = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    jinja.filters.update(
        called=called,
        colour=regime_colour,
        commas="{:,}".format,
        counted=counted,
        number=number,
        percent=percent,
        picture=lambda sketch: data_uri(draw(sketch)),
        shortened=shortened,
    )
    return jinja.get_template("page.html.j2")
