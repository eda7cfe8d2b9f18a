"""The bytes of a growing file, through rotation and truncation, or those of a pipe."""

import os
import queue
import re
import select
import stat
import threading
import time
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path

from seamline.data.sources import EXCEL, PACKED, PARQUET, as_path
from seamline.errors import SeamlineError, log
from seamline.words import first_line, printable

#: Bytes as they come. Empty ones mean that there is nothing new yet, and None that a file has ended
#: and another begins.
Chunks = Generator[bytes | None, None, None]

_CHUNK_BYTES, _CHECKED_BYTES = 1 << 19, 4096
_POLL_SECONDS = 0.1
_WAITING = "%s: %s; waiting for it."


def follow(source: str) -> Chunks:
    """The chunks of a file, or of standard input for "-". Only those of a pipe come to an end."""
    is_posix = hasattr(os, "O_NONBLOCK")
    if source == "-":
        return _from_pipe(os.dup(0)) if is_posix else _from_thread(0)
    path, where = as_path(source), printable(source)
    if path.is_dir() or (not path.exists() and re.search(r"[*?]|^\w{2,}://|/$", source)):
        raise SeamlineError(f"{where} is not one local file. Set data.path to the log itself.")
    if path.suffix.lower() in (*PACKED, *PARQUET, ".zip", ".npy", ".npz") or (
        path.suffix.lower() in EXCEL and not path.exists()  # Many an instrument's ".xls" is text.
    ):
        raise not_text(where)
    return _from_path(path, where) if is_posix else _by_name(path, where)


def not_text(where: str) -> SeamlineError:
    return SeamlineError(
        f"{where} is not plain text, so it cannot be followed. "
        "Give a CSV file, or use `seamline segment`."
    )


class _Place:
    """How far a file has been read."""

    def __init__(self) -> None:
        self._offset, self._last = 0, b""

    def read(self, descriptor: int) -> bytes | None:
        """The next bytes; or None if the file was truncated, and then it starts again."""
        # The size cannot tell, since the file may have grown again. The bytes last read can.
        known = len(self._last)
        os.lseek(descriptor, self._offset - known, os.SEEK_SET)
        data = os.read(descriptor, known + _CHUNK_BYTES)
        if not data.startswith(self._last):
            self._offset, self._last = 0, b""
            return None
        self._offset, self._last = self._offset + len(data) - known, data[-_CHECKED_BYTES:]
        return data[known:]


class _File:
    def __init__(self, path: Path) -> None:
        # Opening a named pipe would otherwise wait for its writer.
        self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self.status, self.place = os.fstat(self.descriptor), _Place()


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
                    log.warning(_WAITING, where, first_line(error).lower())
                absent = True
            if files and not stat.S_ISREG(files[0].status.st_mode):
                yield from _from_pipe(files.popleft().descriptor)
                return
            # The writer may keep to the old file until it has written to the new one.
            replaced = any(os.fstat(file.descriptor).st_size for file in list(files)[1:])
            chunk = files[0].place.read(files[0].descriptor) if files else b""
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


def _by_name(path: Path, where: str) -> Chunks:
    """For Windows, where a file that is held open cannot be rotated."""
    place, absent = _Place(), False
    while True:
        try:
            with path.open("rb", buffering=0) as file:
                chunk, absent = place.read(file.fileno()), False
        except (FileNotFoundError, PermissionError) as error:  # Its writer may have locked it.
            if not absent:
                log.warning(_WAITING, where, first_line(error).lower())
            chunk, absent = b"", True
        if chunk is None:
            log.warning("%s was truncated or replaced; reading it from its start.", where)
        yield chunk
        if chunk == b"":
            time.sleep(_POLL_SECONDS)


def _from_thread(descriptor: int) -> Chunks:
    """For Windows, where `select` takes no pipe."""
    chunks: queue.Queue[bytes] = queue.Queue(maxsize=1)

    def read() -> None:
        with suppress(OSError):
            while chunk := os.read(descriptor, _CHUNK_BYTES):
                chunks.put(chunk)
        chunks.put(b"")

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            chunk = chunks.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            yield b""
            continue
        if not chunk:
            return
        yield chunk
