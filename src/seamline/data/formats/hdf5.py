"""HDF5, with NWB and MATLAB's version 7.3, through h5py."""

from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np

from seamline.data.formats import Stored
from seamline.data.formats.variables import Variable, chosen
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.errors import SeamlineError, import_extra


def read(file: IO[bytes], where: str, settings: Settings, notes: Notes) -> Stored:
    h5py = import_extra("h5py", "instruments", where)
    variables: list[Variable] = []
    facts: dict[str, Any] = {}

    def take(path: str, node: Any) -> None:
        if "pandas_type" in node.attrs:
            raise SeamlineError(
                f"{where} was written by pandas, with pickled names that are never loaded. Give "
                "the same table as CSV, or as the frame that pandas.read_hdf returns."
            )
        for key in node.attrs:
            with suppress(OSError, TypeError):  # of a type that NumPy lacks
                facts[f"{path}/{key}".lstrip("/")] = _fact(node.attrs[key])
        # Data that lie in other files are not this one's to give.
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            return
        if not node.size or path.startswith("#") or node.attrs.get("MATLAB_class") == b"char":
            return
        is_text = h5py.check_string_dtype(node.dtype) is not None
        if (is_text or node.size == 1) and node.nbytes < 1_000_000:
            facts[path] = _fact(node[()])
        if node.dtype.kind in "biuf" or node.dtype.names:
            settings.check_size(f"{where}[{path}]", size=node.dtype.itemsize)
            variables.append(Variable(path, node.shape, partial(node.__getitem__, ())))

    with h5py.File(file, "r") as root:
        take("", root)
        root.visititems(take)
        return chosen(variables, facts, where, settings, notes)


def _fact(value: Any) -> float | list[str] | None:
    cells = np.ravel(value)
    if cells.dtype.kind in "iuf":
        return float(cells[0]) if len(cells) == 1 else None
    return [it.decode(errors="replace") if isinstance(it, bytes) else str(it) for it in cells]
