"""Recordings. Each format is a module, whose `read` leaves the parsing to a library.

    read(file, where, settings, notes) -> Series | Stored

It gives its evenly sampled channels to `tracks.series_of`, or its named arrays to
`variables.chosen`. Both check the limits on size before anything is read.
"""

from importlib import import_module
from typing import IO, Any, NamedTuple

from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.data.sources import RECORDINGS


class Stored(NamedTuple):
    """An array or a frame, to be read like any other."""

    data: Any
    #: With what the file has added to them.
    settings: Settings
    #: In rows a second, if the file says.
    rate: float | None = None


def is_recording(extension: str, magic: bytes, settings: Settings) -> bool:
    """Other programs call their text .mat or .lvm too, and `header` says that it is text."""
    if extension == ".lvm":
        return b"LabVIEW Measurement" in magic and settings.header is None
    if extension == ".mat":
        return magic.startswith((b"MATLAB", b"\x89HDF")) or b"\0" in magic[:4]
    return bool(magic) and extension in RECORDINGS


def read_recording(
    file: IO[bytes], extension: str, where: str, settings: Settings, notes: Notes
) -> Any:
    module = import_module(f"{__name__}.{RECORDINGS[extension]}")
    return module.read(file, where, settings, notes)
