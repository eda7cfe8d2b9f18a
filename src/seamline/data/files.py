"""Opening a file of any supported format, within the limits on its size."""

import bz2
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
from seamline.data.formats import is_recording, read_recording
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.data.sources import EXCEL, PACKED, PARQUET, RECORDINGS, suffix
from seamline.data.workbook import repacked, sheet_text
from seamline.errors import SeamlineError, import_extra
from seamline.words import first_line, printable

#: Formats by their first bytes, and enough of them: a header may begin with "BZh" or "PAR1" too.
PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    **{b"BZh%d\x17rE8P" % level: bz2.open for level in range(1, 10)},  # With nothing in it.
}
_NPY, _PARQUET, _ZIP, _XLS = b"\x93NUMPY", b"PAR1\x15", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
BINARY = (_NPY, _PARQUET, _ZIP, _XLS)
_PACKED_BINARY = tuple(end + packed for end in RECORDINGS for packed in PACKED)
_BLOCK = 1 << 24
#: What stands in for `text.parse`, and takes its arguments.
Parser = Callable[[bytes, str, Settings, Notes, str], Any]


def load(
    path: Path, settings: Settings, notes: Notes, parser: Parser | None = None
) -> dict[str, Any]:
    """A file's arrays, tables or recording. The key is empty unless there are several."""
    where = printable(path)
    try:
        with path.open("rb") as raw:
            settings.check_size(where, size=path.stat().st_size)
            file = _unpack(raw, where, settings)
            return _load(file, path, settings, notes, parser)
    except (SeamlineError, MemoryError):
        raise
    except PermissionError:
        raise SeamlineError(
            f"cannot read {where}: permission denied. Check its permissions, "
            "and close any program that holds it."
        ) from None
    except BaseException as error:  # Each library has errors of its own for a damaged file.
        # Those in Rust may panic, which is no Exception and has no class that can be imported.
        if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
            raise
        raise SeamlineError(
            f"cannot read {where}: {first_line(error)}. It may be damaged or cut short; "
            "copy or export it again."
        ) from error


def _load(
    file: IO[bytes], path: Path, settings: Settings, notes: Notes, parser: Parser | None
) -> dict[str, Any]:
    where, extension = printable(path), suffix(path)
    # The first bytes decide, since many an instrument's ".xls" is text.
    magic = file.read(32)
    file.seek(0)
    if parser is None and is_recording(extension, magic, settings):
        return {"": read_recording(file, extension, where, settings, notes)}
    if magic.startswith(_NPY):
        return {"": _npy(file, where, settings)}
    if magic.startswith(_PARQUET) or (magic and extension in PARQUET):
        return {"": _parquet(file, where, settings)}
    if magic.startswith(_ZIP):
        with zipfile.ZipFile(file) as archive:
            settings.check_size(where, size=sum(entry.file_size for entry in archive.infolist()))
            members = archive.namelist()
            if all(member.endswith(".npy") for member in members):
                return _npz(archive, where, settings)
            if extension not in EXCEL and "xl/workbook.xml" not in members:
                raise SeamlineError(f"{where} is a zip archive. Unpack it, and give the folder.")
            file = repacked(archive, where, settings)
    elif magic and extension in (".npy", ".npz"):
        raise SeamlineError(f"{where} is not a NumPy file. Write it with numpy.save or savez.")
    from seamline.data.text import parse

    if magic.startswith((_ZIP, _XLS)):
        data = sheet_text(file, where, settings, notes, trim=parser is None)
        return {"": (parser or parse)(data, where, replace(settings, separator="\t"), notes, "row")}
    data = to_utf8(_read_text(file, where, settings), where, settings, notes)
    return {"": (parser or parse)(data, where, settings, notes, "line")}


def _unpack(raw: io.BufferedReader, where: str, settings: Settings) -> IO[bytes]:
    """A file that can seek, unpacked if it was compressed."""
    opener = next((way for magic, way in PACKERS.items() if raw.peek(10).startswith(magic)), None)
    if opener is None:
        return raw if raw.seekable() else io.BytesIO(_read_text(raw, where, settings))
    with opener(raw) as packed:
        return io.BytesIO(_read_text(packed, where, settings))


def _read_text(file: IO[bytes], where: str, settings: Settings) -> bytes:
    """Everything in a stream, given up as soon as it passes a limit."""
    whole, lines, is_text = io.BytesIO(), 0, None
    while block := file.read(_BLOCK):
        if is_text is None:
            is_text = not block.startswith(BINARY) and not where.lower().endswith(_PACKED_BINARY)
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
        for at, column in enumerate(np.atleast_2d(array.T)):
            columns[f"{key} {at}" if array.ndim == 2 else key] = column
    return {"": pd.DataFrame(columns)}


def _parquet(file: IO[bytes], where: str, settings: Settings) -> Any:
    stored = import_extra("pyarrow.parquet", "parquet", where).ParquetFile(file)
    about = stored.metadata
    unpacked = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    size = max(unpacked, 4 * about.num_rows * about.num_columns)
    settings.check_size(where, rows=about.num_rows, channels=about.num_columns, size=size)
    table = stored.read()
    if written := (table.schema.metadata or {}).get(b"pandas"):
        # pandas cannot parse its own names for Arrow's dictionaries, lists and structs.
        plain = re.sub(rb'(?<="numpy_type": ")\w+<[^"]*\[pyarrow\]', b"object", written)
        table = table.replace_schema_metadata({b"pandas": plain})
    return table.to_pandas()
