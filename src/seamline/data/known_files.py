"""What `known` names: a table, another tool's export, or a folder of either, matched to runs."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from seamline.data.exports import Export, Mark, marks_in, stretches_of
from seamline.data.files import load
from seamline.data.known_table import is_known_table, read_table
from seamline.data.known_text import parse_known
from seamline.data.notes import Notes
from seamline.data.run_names import RunNames
from seamline.data.series import Series, Stretch
from seamline.data.settings import Settings
from seamline.data.sources import EXCEL, PARQUET, as_path, files_in, is_frame, is_single, suffix
from seamline.data.table import Table, as_table
from seamline.errors import SeamlineError
from seamline.words import listing, printable, quote

_EXTENSIONS = (".txt", ".csv", ".tsv", ".textgrid", ".json", *EXCEL, *PARQUET)
#: The last part of a name such as "song.Table.1.selections.txt" or "song_labels.txt".
_ADDED = re.compile(r"\.[^./]*$|[ _-](?:labels?|annotations?|selections?|events|known)$", re.I)
#: Of a video too, whose table of poses has its name.
_MEDIA = re.compile(r"\.\w{2,4}$")
#: What DeepLabCut and SLEAP add to the name of a video.
_TRACKED = re.compile(r"DLC_.*|\.analysis$")

Found = dict[int, list[Stretch]]


def read_known(source: Any, runs: Sequence[Series], notes: Notes) -> Found:
    """The stretches in a frame, a file or a folder, under the index of their run."""
    names = RunNames([run.name for run in runs])
    if is_frame(source):
        table = as_table(source, "the table of known regimes", Settings(), notes)
        return read_table(table, runs, names)
    if not isinstance(source, str | os.PathLike):
        raise SeamlineError(
            f"cannot read known regimes from {type(source).__name__}. Give a file or a DataFrame "
            "with the columns series, regime, start and end, or a folder of labels."
        )
    path, tier = os.fspath(source), None
    if "#" in path and not as_path(path).exists():
        path, _, tier = path.rpartition("#")
    matcher = _Matcher(runs, names, notes, alone=is_single(path))
    for file in files_in(path, _EXTENSIONS, notes):
        matcher.add(file, _opened(file, tier, notes, matcher.alone, names))
        if matcher.alone:
            _note_later_download(file, notes)
    return matcher.found(printable(path))


def _note_later_download(file: Path, notes: Notes) -> None:
    """A browser never replaces a file. It calls the next one "known (1).csv" or "known-2.csv"."""
    numbered = re.compile(rf"{re.escape(file.stem)}(?: ?\(\d+\)|-\d+){re.escape(file.suffix)}")
    with suppress(OSError):
        copies = [each for each in file.parent.iterdir() if numbered.fullmatch(each.name)]
        if (latest := max([file, *copies], key=lambda each: each.stat().st_mtime)) != file:
            remedy = "If it is a later download of these labels, put it in this one's place."
            notes.add(printable(file), f"{quote(latest.name)} beside it is newer. {remedy}")


def _opened(file: Path, tier: str | None, notes: Notes, alone: bool, runs: RunNames) -> Any:
    """Its marks, or its table. In a folder, a file that holds neither is None."""

    def parse(data: bytes, where: str, settings: Settings, notes: Notes, unit: str) -> Any:
        if (marks := marks_in(Export(data.decode(), where, tier, notes))) is not None:
            return list(marks)
        if alone or re.search(rb"(?i)start", data[:10_000]):
            return parse_known(data, where, settings, notes, unit, runs)
        return None

    found: Any = next(iter(load(file, Settings(), notes, parse).values()), [])
    if found is None or (isinstance(found, list) and suffix(file) != ".npz"):
        return found
    table = as_table(found, printable(file), Settings(), notes)
    return table if alone or is_known_table(table) else None


class _Matcher:
    """Labels of recordings that were not read are no fault, unless there are no others."""

    def __init__(self, runs: Sequence[Series], names: RunNames, notes: Notes, alone: bool) -> None:
        self.alone, self._runs, self._names, self._notes = alone, runs, names, notes
        self._videos = RunNames([_TRACKED.sub("", name) for name in names.names])
        self._marks: dict[int, list[Mark]] = {}
        self._found: Found = {}
        #: The names that fit no run, each with a place that has it; and the files of no labels.
        self._strays: dict[str, str] = {}
        self._others: list[str] = []

    def add(self, file: Path, content: list[Mark] | Table | None) -> None:
        if content is None:
            self._others.append(file.name)
        elif isinstance(content, Table):
            own = None if self.alone else self._run(_stems(file), content.where)
            for at, stretches in read_table(content, self._runs, self._names, own).items():
                self._found.setdefault(at, []).extend(stretches)
        else:
            self._add_marks(file, content)

    def _add_marks(self, file: Path, marks: list[Mark]) -> None:
        recordings: dict[tuple[str, ...], list[Mark]] = {}
        for mark in marks:
            recordings.setdefault(mark.series, []).append(mark)
        for series, own in recordings.items():
            spellings = [it for name in series for it in (name, _MEDIA.sub("", name))]
            spellings += _stems(file) if len(recordings) == 1 else []
            at = self._run(spellings, own[0].place)
            if at is None and self.alone and len(recordings) == len(self._runs) == 1:
                at = 0
            if at is None:
                self._strays[next(iter(series), file.name)] = own[0].place
            else:
                self._marks.setdefault(at, []).extend(own)

    def _run(self, spellings: Sequence[str], place: str) -> int | None:
        found = (it.find(name, place) for it in (self._names, self._videos) for name in spellings)
        return next((at for at in found if at is not None), None)

    def found(self, where: str) -> Found:
        for at, marks in self._marks.items():
            self._found.setdefault(at, []).extend(stretches_of(marks, self._runs[at], self._notes))
        if not self._found and self._strays:
            raise self._names.no_such(*next(iter(self._strays.items())))
        if not self._found:
            raise SeamlineError(
                f"{where} holds no labels. Give a table with the columns series, regime, start and "
                "end, or an export of Audacity, Raven, Praat, BORIS or Label Studio."
            )
        for names, why in (self._strays, "no such series was read"), (self._others, "no labels"):
            if names:
                self._notes.add(where, f"skipped {listing(list(names), most=5)} ({why}).")
        return self._found


def _stems(file: Path) -> list[str]:
    """What its recording may be called, from the longest name down."""

    def shortened(name: str) -> Iterator[str]:
        while name != (name := _ADDED.sub("", name)) and name:
            yield name

    stems = list(shortened(file.name))
    return [it for stem in stems for it in (f"{file.parent.name}/{stem}", stem)]
