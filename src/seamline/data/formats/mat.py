"""MATLAB's files, through SciPy. Those of version 7.3 are HDF5."""

import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from scipy.io import matlab

from seamline.data.formats import Stored, hdf5
from seamline.data.formats.variables import Variable, chosen
from seamline.data.notes import Notes
from seamline.data.settings import Settings

_HEADER, _TAG, _COMPRESSED = 128, 8, 15


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Stored:
    start = file.read(_HEADER)
    file.seek(0)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return hdf5.read(file, where, settings, notes)
    if start.startswith(b"MATLAB"):
        settings.check_size(where, size=_unpacked(file, start.endswith(b"IM")))
        file.seek(0)
    variables, facts = [], dict[str, Any]()
    for path, value in _leaves("", matlab.loadmat(file, simplify_cells=True)):
        if value.dtype.kind in "UO":
            facts[path] = [str(cell).strip() for cell in value.ravel()]
        elif value.size == 1 and value.dtype.kind in "iuf":
            facts[path] = float(value.item())
        elif value.dtype.kind in "biuf":
            # MATLAB puts trials along the last of three axes, and NumPy along the first.
            array = np.moveaxis(value, 2, 0) if value.ndim == 3 else value
            variables.append(Variable(path, array.shape, partial(np.asarray, array)))
    return chosen(variables, facts, where, settings, notes)


def _unpacked(file: IO[bytes], little: bool) -> int:
    """The bytes of all variables. A compressed one begins with its size."""
    total, number = 0, partial(int.from_bytes, byteorder="little" if little else "big")
    for _, variable in matlab.varmats_from_mat(file):
        element = variable.getbuffer()[_HEADER:]
        if number(element[:4]) == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[_TAG : _TAG + 4096], _TAG)
        total += number(element[4:_TAG])
    return total


def _leaves(path: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in any structures and cells, each with its path."""
    is_cell = isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object)
    if isinstance(value, dict):
        inner = [(key, each) for key, each in value.items() if not key.startswith("__")]
    elif is_cell and not all(isinstance(cell, str) for cell in np.ravel(value)[:100]):
        inner = [(str(at + 1), each) for at, each in enumerate(value)]
    else:
        yield path, np.asarray(value)
        return
    for key, each in inner:
        yield from _leaves(f"{path}/{key}".lstrip("/"), each)
