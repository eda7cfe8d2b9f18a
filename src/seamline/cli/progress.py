"""How far `watch` has come in its log, and the file from which a later start goes on.

That start reads the log's current file again, and passes over the rows that the stream has had. So
no place among bytes, encodings and half lines has to be kept.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from seamline.cli.events import Events
from seamline.data.live import LogReader, Rows
from seamline.errors import SeamlineError, log
from seamline.model.stream.saving import read_stream, take_up
from seamline.model.trained import Model

#: A file is known again by so many first bytes. A name or an inode may have gone to another.
_OPENING_BYTES = 1 << 16
_SECONDS_BETWEEN_SAVES = 10.0


class Progress:
    """Takes what `follow` yields, and has the events printed that no earlier start has."""

    kept = ("_opening", "_bytes", "_rows", "_memory_before", "_memory")
    _opening: np.ndarray
    # Of the current file: how much any start has had, and how much this one.
    _bytes: int
    _rows: int
    _bytes_read: int
    _rows_read: int
    # The reader's, as that file began and as it stands.
    _memory_before: str
    _memory: str
    # The lines printed, the rows pushed and the time, at the last save.
    _saved: tuple[int, int, float]

    def __init__(
        self, model: Model, reader: LogReader, partial: bool, state: str | None, where: str
    ) -> None:
        self._reader, self._where = reader, where
        self._path = path = Path(state).expanduser() if state else None
        resume = path if path and path.exists() else None
        self._events = Events(model, partial, where, resume)
        self._stream = self._events.stream
        self._stages = {"events": self._events, "log": self}
        self._begin_file()
        self._memory = self._memory_before
        #: The first bytes of a later start, until they show whether the file is the same.
        self._held: bytes | None = None
        if resume:
            if "log._rows" not in (saved := read_stream(resume, model.network)):
                raise SeamlineError(f"{resume} was not written by watch. Name another file.")
            take_up(saved, self._stages)
            self._held = b""
        self._save()  # A path that cannot be written is refused now.

    def read(self, chunk: bytes | None) -> None:
        if self._held is not None:
            self._held, opening = self._held + (chunk or b""), self._opening.tobytes()
            if (
                chunk is not None
                and len(self._held) < len(opening)
                and opening.startswith(self._held)
            ):
                return
            self._go_on(is_same=self._held[: len(opening)] == opening[: len(self._held)])
            if chunk is not None:
                return
        if chunk is None:
            self._push(self._reader.read(None))
            self._begin_file()
            return
        known = max(0, self._bytes - self._bytes_read)
        with _unsaid():
            self._push(self._reader.read(chunk[:known]) if known else ())
        if self._bytes_read < _OPENING_BYTES:
            new = np.frombuffer(chunk[known:], np.uint8)
            self._opening = np.append(self._opening, new)[:_OPENING_BYTES]
        self._bytes_read += len(chunk)
        self._bytes = max(self._bytes, self._bytes_read)
        self._push(self._reader.read(chunk[known:]))

    def read_rest(self, ended: bool) -> None:
        if self._held is None:
            self._push(self._reader.close(ended))

    def save_if_due(self) -> None:
        """Soon after each line, so that a start after a crash repeats little."""
        lines, rows, at = self._saved
        is_late = self._stream.rows > rows and time.monotonic() > at + _SECONDS_BETWEEN_SAVES
        if self._events.count > lines or is_late:
            try:
                self._save()
            except SeamlineError as error:  # A full disk must not end the watch.
                log.warning("%s", error)

    def stop(self) -> None:
        """Changes that are still open wait for the next start, if there is to be one."""
        if self._path:
            self._save()
        else:
            self._events.close()

    def _begin_file(self) -> None:
        self._opening, self._memory_before = np.empty(0, np.uint8), self._reader.memory()
        self._bytes = self._rows = self._bytes_read = self._rows_read = 0

    def _go_on(self, is_same: bool) -> None:
        held, self._held = self._held, None
        with _unsaid():
            self._reader.recall(self._memory_before if is_same else self._memory)
        if not is_same:
            said = "%s is not what was last read; its rows follow row %d."
            log.warning(said, self._where, self._stream.rows - 1)
            self._begin_file()
        self.read(held)

    def _push(self, batches: Iterable[Rows]) -> None:
        for values, times in batches:
            new = slice(max(0, self._rows - self._rows_read), None)
            self._rows_read += len(values)
            if self._rows_read > self._rows:
                self._events.push(Rows(values[new], None if times is None else times[new]))
                self._rows = self._rows_read

    def _save(self) -> None:
        self._saved = self._events.count, self._stream.rows, time.monotonic()
        if self._path:
            if self._held is None and self._rows_read == self._rows:
                self._memory = self._reader.memory()
            self._stream._save(self._path, self._stages)


@contextmanager
def _unsaid() -> Iterator[None]:
    """For lines whose notes an earlier start has given."""
    disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = disabled
