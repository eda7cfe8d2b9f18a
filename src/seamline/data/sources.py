"""From what the user gave to a flat list of named files, arrays and frames."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from seamline.data.notes import Notes
from seamline.data.series import Series
from seamline.errors import SeamlineError
from seamline.words import first_line, listing, printable, quote

EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PARQUET = (".parquet", ".pq")
PACKED = (".gz", ".bz2", ".xz")
SOUND = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".w64", ".rf64")
#: The module of `formats` that reads each.
RECORDINGS = {
    **dict.fromkeys(SOUND, "sound"),
    **dict.fromkeys((".edf", ".bdf"), "edf"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nwb"), "hdf5"),
    **{f".{name}": name for name in ("tdms", "lvm", "mat")},
}
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".npy", ".npz", *PARQUET, *EXCEL)
_DATA = (*_TABLES, *RECORDINGS)
#: How a table of labels begins, in Audacity's, Raven's, BORIS's and Seamline's own form.
_LABELS = re.compile(
    rb"\A\W*[\d.,]+\t[\d.,]+\t(?!-?\d*[.,]\d)[^\t\n]*$|Begin Time \(s\)|Observation id|"
    rb"\bregime\b.*\bstart|\bstart.*\bregime\b",
    re.MULTILINE,
)
_EXTENSION = re.compile(rf"(?:\.(?:{'|'.join(end[1:] for end in _DATA + PACKED)}))+$", re.I)
_PROSE = re.compile(r"(readme|licen[cs]e|copying|notice|changelog)\b", re.IGNORECASE)


def is_single(source: Any) -> bool:
    """Whether `source` is one array, frame, Series or file, and not a list, folder or glob."""
    if isinstance(source, str | os.PathLike):
        path = as_path(source)
        return not os.path.isdir(path) and (os.path.exists(path) or not _is_pattern(path))  # noqa: PTH110, PTH112
    return not _is_collection(source) and getattr(source, "ndim", None) != 3


def expand(source: Any, notes: Notes) -> list[tuple[Any, str]]:
    """Each file (as a Path) or object in `source`, with a name for its series."""
    items = _flatten(source, notes)
    if not items:
        raise SeamlineError("the list of series is empty. Give at least one.")
    stems = Counter(_unpacked(item).stem for item in items if isinstance(item, Path))
    named = []
    for index, item in enumerate(items):
        name = "series" if len(items) == 1 else f"series {index}"
        if isinstance(item, Path):
            name = _unpacked(item).stem
            if stems[name] > 1 and item.parent.name:
                name = f"{item.parent.name}/{name}"
        named.append((item, printable(name)))
    return named


def files_in(source: str, extensions: Sequence[str], notes: Notes) -> list[Path]:
    """A file, or those with such extensions in a folder or a glob."""
    if is_single(source):
        return _flatten(source, notes)
    path = as_path(source)
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    return [it for it in _visible(found) if suffix(it) in extensions and not it.is_dir()]


def suffix(path: Path) -> str:
    """The extension in lower case, under any compression."""
    return _unpacked(path).suffix.lower()


def without_extension(name: str) -> str:
    """A data file's name as the name of its series. Any other name stays as it is."""
    return _EXTENSION.sub("", name)


def is_frame(source: Any) -> bool:
    """Told by the module's name, so that no library is imported to find out."""
    roots = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    return bool(roots & {"pandas", "polars"})


def _flatten(source: Any, notes: Notes) -> list[Any]:
    if isinstance(source, str | os.PathLike):
        if not os.fspath(source):
            raise SeamlineError("the path is empty. Give a file, a folder or a glob.")
        path = as_path(source)
        try:
            return _files(path, notes)
        except (OSError, ValueError) as error:
            if isinstance(error, SeamlineError):
                raise
            raise SeamlineError(
                f"cannot read {printable(path)[:200]}: {first_line(error)}. Check the path."
            ) from error
    if isinstance(source, Mapping):
        raise SeamlineError(
            "a dict could hold channels or runs. Give pandas.DataFrame(data) for channels, "
            "or list(data.values()) for runs."
        )
    if _is_collection(source):
        parts = source if isinstance(source, Sequence) else list(source)
        if not _is_collection(parts):
            return [parts]
        return [item for part in parts for item in _flatten(part, notes)]
    if isinstance(source, Series | Sequence) or hasattr(source, "__array__") or is_frame(source):
        return [source]
    raise SeamlineError(
        f"cannot read a series from {type(source).__name__}. "
        "Give a path, a folder, a glob, an array, a DataFrame, or a list of them."
    )


def _is_collection(source: Any) -> bool:
    """Several sources, as opposed to one table or a list of numbers or of rows."""
    if hasattr(source, "__array__") or is_frame(source) or hasattr(source, "read"):
        return False
    if not isinstance(source, Sequence):
        return isinstance(source, Iterable)
    if not source:
        return True
    first = source[0]
    if isinstance(first, str):
        return not _are_categories(source)
    if isinstance(first, list | tuple) and first and _are_cells(source):
        # Lists of cells are rows if they make a table that is no wider than it is long.
        ragged = any(not isinstance(row, list | tuple) or len(row) != len(first) for row in source)
        return ragged or len(first) > len(source)
    return not _is_number(first)


def _are_cells(rows: Sequence[Any]) -> bool:
    if not isinstance(rows[0][0], str):
        return _is_number(rows[0][0])
    return _are_categories([cell for row in rows if isinstance(row, list | tuple) for cell in row])


def _are_categories(cells: Sequence[Any]) -> bool:
    """Strings are paths, unless some repeat and they do not look like paths."""
    if not all(isinstance(cell, str) or _is_number(cell) for cell in cells):
        return False
    texts = [cell for cell in cells if isinstance(cell, str)]
    distinct = set(texts)
    if len(distinct) == len(texts) or any(map(_EXTENSION.search, distinct)):
        return False
    return not all("*" in text or os.path.exists(as_path(text)) for text in distinct)  # noqa: PTH110


def _is_number(item: Any) -> bool:
    scalar = np.isscalar(item) or getattr(item, "ndim", None) == 0
    return item is None or (scalar and not isinstance(item, str))


def as_path(source: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own raises on "~$book.xlsx")


def _is_pattern(path: Path) -> bool:
    return any(char in str(path) for char in "*?[")


def _files(path: Path, notes: Notes) -> list[Path]:
    if path.is_dir():
        entries = [entry for entry in path.iterdir() if not entry.is_dir()]
        if files := _data_files(entries, path, notes):
            return files
        raise SeamlineError(
            f"{printable(path)} holds no data files (.csv, .txt, .npy, .xlsx, .wav and the like). "
            f"For other names or subfolders, give a glob such as {quote(path / '**' / '*.csv')}."
        )
    if path.exists():
        return [path]
    if _is_pattern(path):
        # Brackets in the name of a folder that exists are not a pattern.
        root = next(parent for parent in path.parents if parent.is_dir())
        pattern = str(path.relative_to(root))
        for spelling in (pattern, pattern.replace("[", "[[]")):
            found = [root / name for name in glob.glob(spelling, root_dir=root, recursive=True)]  # noqa: PTH207
            if files := [entry for entry in found if not entry.is_dir()]:
                return _data_files(files, path, notes) or sorted(files, key=_natural)
            if found:
                return [file for at in sorted(found, key=_natural) for file in _files(at, notes)]
        raise SeamlineError(f"no file matches {printable(path)}. Check the folder and the pattern.")
    if re.match(r"\w{2,}:/", str(path)):
        raise SeamlineError(f"{printable(path)} is not a local path. Download the file first.")
    beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    close = get_close_matches(path.name, beside, n=1, cutoff=0.8)
    remedy = f"Did you mean {quote(close[0])}?" if close else "Check the path."
    raise SeamlineError(f"{printable(path)} does not exist. {remedy}")


def _data_files(entries: list[Path], where: Path, notes: Notes) -> list[Path]:
    shown = _visible(entries)
    files = [entry for entry in shown if suffix(entry) in _TABLES]
    recordings = [entry for entry in shown if suffix(entry) in RECORDINGS]
    # Labels often lie beside their recordings. Any other table is the data, exported from them.
    if recordings and all(map(_holds_labels, files)):
        files = recordings
    elif recordings:
        said = f"read the tables, and not {listing([it.name for it in recordings], most=5)}"
        notes.add(
            printable(where), f"{said}. For those, give a glob such as *{recordings[0].suffix}."
        )
    taken = {*files, *recordings}
    if files and (others := [entry.name for entry in shown if entry not in taken]):
        notes.add(printable(where), f"skipped {listing(others, most=5)} (not data files).")
    return files


def _visible(entries: Iterable[Path]) -> list[Path]:
    """In natural order. Hidden files, Excel's lock files and read-mes are no loss."""
    return [
        entry
        for entry in sorted(entries, key=_natural)
        if not entry.name.startswith((".", "~$")) and not _PROSE.match(entry.name)
    ]


def _holds_labels(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2000)
    return not start.strip() or bool(_LABELS.search(start))


def _natural(path: Path) -> tuple[list[Any], str]:
    """Sorts run2 before run10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], str(path)


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in PACKED else path
