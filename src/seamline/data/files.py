"""Opening a file of any supported format, within the limits on its size."""

import bz2
import csv
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from seamline.data.decode import to_utf8
from seamline.data.names import look_up
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.data.sources import EXCEL, PARQUET, suffix
from seamline.errors import SeamlineError, import_extra
from seamline.words import first_line, listing, printable, quote

PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BLOCK = 1 << 24
#: What stands in for `text.parse`, and takes its arguments.
Parser = Callable[[bytes, str, Settings, Notes, str], Any]


def load(
    path: Path, settings: Settings, notes: Notes, parser: Parser | None = None
) -> dict[str, Any]:
    """A file's arrays or tables. The key is empty unless there are several."""
    where = printable(path)
    try:
        with path.open("rb") as raw:
            settings.check_size(where, size=path.stat().st_size)
            file = _unpack(raw, where, settings)
            return _load(file, suffix(path), where, settings, notes, parser)
    except (SeamlineError, MemoryError):
        raise
    except PermissionError:
        raise SeamlineError(
            f"cannot read {where}: permission denied. Check its permissions, "
            "and close any program that holds it."
        ) from None
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise SeamlineError(
            f"cannot read {where}: {first_line(error)}. It may be damaged or cut short; "
            "copy or export it again."
        ) from error


def _load(
    file: IO[bytes],
    extension: str,
    where: str,
    settings: Settings,
    notes: Notes,
    parser: Parser | None,
) -> dict[str, Any]:
    # The first bytes decide, since many an instrument's ".xls" is text.
    magic = file.read(8)
    file.seek(0)
    if magic.startswith(b"\x93NUMPY"):
        return {"": _npy(file, where, settings)}
    if magic.startswith(b"PAR1") or (magic and extension in PARQUET):
        return {"": _parquet(file, where, settings)}
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            settings.check_size(where, size=sum(entry.file_size for entry in archive.infolist()))
            members = archive.namelist()
            if all(member.endswith(".npy") for member in members):
                return _npz(archive, where, settings)
            if extension not in EXCEL and "xl/workbook.xml" not in members:
                raise SeamlineError(f"{where} is a zip archive. Unpack it, and give the folder.")
            _check_sheets(archive, where, settings)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return {"": _workbook(file, where, settings, notes, parser)}
    if magic and extension in (".npy", ".npz"):
        raise SeamlineError(f"{where} is not a NumPy file. Write it with numpy.save or savez.")
    from seamline.data.text import parse

    data = to_utf8(_read_text(file, where, settings), where, settings, notes)
    return {"": (parser or parse)(data, where, settings, notes, "line")}


def _unpack(raw: io.BufferedReader, where: str, settings: Settings) -> IO[bytes]:
    """A file that can seek, unpacked if it was compressed."""
    opener = next((way for magic, way in PACKERS.items() if raw.peek(8).startswith(magic)), None)
    if opener is None:
        return raw if raw.seekable() else io.BytesIO(_read_text(raw, where, settings))
    with opener(raw) as packed:
        return io.BytesIO(_read_text(packed, where, settings))


def _read_text(file: IO[bytes], where: str, settings: Settings) -> bytes:
    """Everything in a stream, given up as soon as it passes a limit."""
    whole, lines, is_text = io.BytesIO(), 0, None
    while block := file.read(_BLOCK):
        if is_text is None:
            is_text = not block.startswith((b"\x93NUMPY", b"PAR1", b"PK\x03\x04"))
        if is_text:
            breaks = block.count(b"\n") or block.count(b"\r")
            if not breaks and len(block) == _BLOCK:
                raise SeamlineError(
                    f"{where} has a line of over {_BLOCK:,} bytes. Give a table with a row a line."
                )
            lines += breaks
        whole.write(block)
        # Titles and footers are not rows; the exact count comes once they are known.
        settings.check_size(where, rows=lines - 20_000, size=whole.tell())
    return whole.getvalue()


def _npy(file: IO[bytes], where: str, settings: Settings) -> np.ndarray:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise SeamlineError(
            f"{where} holds pickled objects, which could run code and are never loaded. "
            "Save plain numbers: numpy.save(path, array.astype(float))."
        )
    rows, channels = (*shape, 1, 1)[:2] if len(shape) < 3 else shape[-2:]
    size = math.prod(shape) * dtype.itemsize
    settings.check_size(where, rows=rows, channels=channels, size=size)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _npz(archive: zipfile.ZipFile, where: str, settings: Settings) -> dict[str, Any]:
    """Named arrays of one length are the columns of a table; other arrays are separate runs."""
    arrays = {}
    for member in archive.namelist():
        with archive.open(member) as file:
            key = printable(member.removesuffix(".npy"))
            arrays[key] = _npy(file, f"{where}[{key}]", settings)
    # A lone number, such as the sampling rate, is no series.
    arrays = {key: array for key, array in arrays.items() if array.ndim} or arrays
    if len(arrays) == 1:
        return {"": arrays.popitem()[1]}
    numbered = {re.sub(r"\d+$", "", key) for key in arrays} <= {"arr_", "run", "run_"}
    ranks = [array.ndim for array in arrays.values()]
    lengths = {array.shape[:1] for array in arrays.values()}
    if numbered or len(lengths) > 1 or min(ranks) != 1 or max(ranks) > 2:
        return arrays
    import pandas as pd

    columns: dict[str, np.ndarray] = {}
    for key, array in arrays.items():
        wide = array.ndim == 2
        columns |= (
            {f"{key} {at}": part for at, part in enumerate(array.T)} if wide else {key: array}
        )
    return {"": pd.DataFrame(columns)}


def _parquet(file: IO[bytes], where: str, settings: Settings) -> Any:
    table = import_extra("pyarrow.parquet", "parquet", where).ParquetFile(file)
    about = table.metadata
    stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    size = max(stored, 4 * about.num_rows * about.num_columns)
    settings.check_size(where, rows=about.num_rows, channels=about.num_columns, size=size)
    return table.read().to_pandas()


def _check_sheets(archive: zipfile.ZipFile, where: str, settings: Settings) -> None:
    """One stray cell far out makes a small workbook unpack to billions of cells."""
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            with archive.open(member) as file:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
            if corner:
                width = sum((char - 64) * 26**at for at, char in enumerate(corner[1][::-1]))
                settings.check_size(where, size=32 * width * int(corner[2]))


def _workbook(
    file: IO[bytes], where: str, settings: Settings, notes: Notes, parser: Parser | None
) -> Any:
    """A sheet goes through the text reader, which knows titles, units and totals."""
    from seamline.data.text import parse

    calamine = import_extra("python_calamine", "excel", where)
    file.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(file)
    names = list(book.sheet_names)
    if settings.sheet is None:
        # A cover sheet or a page of notes is shorter than the data.
        shown = calamine.SheetVisibleEnum.Visible
        visible = [about.name for about in book.sheets_metadata if about.visible == shown] or names
        heights = {name: book.get_sheet_by_name(name).height for name in visible}
        name = next(name for name in visible if 2 * heights[name] >= max(heights.values()))
        if others := [other for other in visible if heights[other] and other != name]:
            chosen = f"read sheet {quote(name)}, not {listing(others)}"
            notes.add(where, f"{chosen}. Set data.sheet for another.", "sheet")
    elif (at := look_up(settings.sheet, names)) is not None:
        name = names[at]
    else:
        raise SeamlineError(
            f"{where} has no sheet {quote(settings.sheet)}. "
            f"Set data.sheet to one of {listing(names)}."
        )
    text = io.StringIO()
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    margin = min((at for row in rows for at, cell in enumerate(row) if cell != ""), default=0)
    decimal, trim = settings.decimal or ".", parser is None
    cells = ([_spell(cell, decimal, trim) for cell in row[margin:]] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
    tabbed = replace(settings, separator="\t")
    return (parser or parse)(text.getvalue().encode(), where, tabbed, notes, "row")


def _spell(cell: Any, decimal: str, trim: bool) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal)
    return " ".join(str(cell).split()) if trim else re.sub(r"\s", " ", str(cell))
