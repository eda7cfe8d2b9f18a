"""The bytes of a growing file, through rotation and truncation, or those of a pipe."""

import os
import re
import select
import stat
import time
from collections import deque
from collections.abc import Generator
from pathlib import Path

from seamline.data.sources import EXCEL, PACKED, PARQUET, as_path
from seamline.errors import SeamlineError, log
from seamline.words import first_line, printable

#: Bytes as they come. Empty ones mean that there is nothing new yet, and None that a file has ended
#: and another begins.
Chunks = Generator[bytes | None, None, None]

_CHUNK_BYTES, _CHECKED_BYTES = 1 << 19, 4096
_POLL_SECONDS = 0.1


def follow(source: str) -> Chunks:
    """The chunks of a file, or of standard input for "-". Only those of a pipe come to an end."""
    if source == "-":
        return _from_pipe(os.dup(0))
    path, where = as_path(source), printable(source)
    if path.is_dir() or (not path.exists() and re.search(r"[*?]|^\w{2,}://|/$", source)):
        raise SeamlineError(f"{where} is not one local file. Set data.path to the log itself.")
    if path.suffix.lower() in (*PACKED, *PARQUET, ".zip", ".npy", ".npz") or (
        path.suffix.lower() in EXCEL and not path.exists()  # Many an instrument's ".xls" is text.
    ):
        raise not_text(where)
    return _from_path(path, where)


def not_text(where: str) -> SeamlineError:
    return SeamlineError(
        f"{where} is not plain text, so it cannot be followed. "
        "Give a CSV file, or use `seamline segment`."
    )


class _File:
    def __init__(self, path: Path) -> None:
        # Opening a named pipe would otherwise wait for its writer.
        self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self.status = os.fstat(self.descriptor)
        self._offset, self._last = 0, b""

    def read(self) -> bytes | None:
        """The next bytes; or None if the file was truncated, and then it starts again."""
        # The size cannot tell, since the file may have grown again. The bytes last read can.
        known = len(self._last)
        data = os.pread(self.descriptor, known + _CHUNK_BYTES, self._offset - known)
        if not data.startswith(self._last):
            self._offset, self._last = 0, b""
            return None
        self._offset, self._last = self._offset + len(data) - known, data[-_CHECKED_BYTES:]
        return data[known:]


def _from_path(path: Path, where: str) -> Chunks:
    files: deque[_File] = deque()  # Each that has had this name, until it is read to its end.
    absent = False
    try:
        while True:
            try:
                status = path.stat()
                if not any(os.path.samestat(status, file.status) for file in files):
                    files.append(_File(path))
                absent = False
            except OSError as error:
                # In a rotation, the new file may get its permissions a moment later.
                if not (files or isinstance(error, FileNotFoundError)):
                    raise
                if not absent:
                    log.warning("%s: %s; waiting for it.", where, first_line(error).lower())
                absent = True
            if files and not stat.S_ISREG(files[0].status.st_mode):
                yield from _from_pipe(files.popleft().descriptor)
                return
            # The writer may keep to the old file until it has written to the new one.
            replaced = any(os.fstat(file.descriptor).st_size for file in list(files)[1:])
            chunk = files[0].read() if files else b""
            if chunk is None:
                log.warning("%s was truncated; reading it from its start.", where)
            elif not chunk and replaced:
                log.warning("%s was replaced; reading the new file.", where)
                os.close(files.popleft().descriptor)
                chunk = None
            yield chunk
            if chunk == b"":
                time.sleep(_POLL_SECONDS)
    finally:
        for file in files:
            os.close(file.descriptor)


def _from_pipe(descriptor: int) -> Chunks:
    try:
        while True:
            if not select.select([descriptor], [], [], _POLL_SECONDS)[0]:
                yield b""
            elif chunk := os.read(descriptor, _CHUNK_BYTES):
                yield chunk
            else:
                return
    finally:
        os.close(descriptor)
