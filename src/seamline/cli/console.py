"""What a command says on the terminal, and what it keeps off it."""

import atexit
import gc
import io
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from seamline.errors import SeamlineError, ignore_library_warnings, log
from seamline.words import printable

#: Errors that are the input's or the machine's fault. Any other is a bug, and gets its traceback.
FAILURES = (SeamlineError, OSError, MemoryError)

_MOST_NOTES = 20
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
#: A command without an end gives so many notes of a kind at once, and earns another each minute.
_BURST, _PACE_SECONDS = 5, 60.0


def is_helper_rank() -> bool:
    """Whether this is a process of distributed training other than the one that reports."""
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return any(os.environ.get(name, "0") not in ("", "0") for name in ranks)


class Notes(logging.Handler):
    """Prints each of Seamline's notes once, and only so many of them."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.muted = False
        self.said: list[str] = []
        self._unsaid = False

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if self.muted or text in self.said:
            return
        if record.name == "seamline.compiling":  # It is no matter for the report.
            _print(f"note: {text}")
        elif len(self.said) < _MOST_NOTES:
            self.said.append(text)
            _print(f"note: {text}")
        elif not self._unsaid:
            self._unsaid = True
            _print("note: there are more notes than these; the report marks the series to doubt.")

    def forget(self) -> None:
        self.said, self._unsaid = [], False


notes = Notes()


@dataclass
class _Topic:
    #: From when it may speak again.
    free_at: float = float("-inf")
    latest: str = ""
    unsaid: int = 0


class PacedNotes(logging.Handler):
    """Prints notes for as long as a command runs. Of a flood, it gives the count now and then."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._topics: dict[str, _Topic] = {}  # By the message before its details are filled in.

    def emit(self, record: logging.LogRecord) -> None:
        topic, text = self._topics.setdefault(record.msg, _Topic()), record.getMessage()
        topic.latest, topic.unsaid = text, topic.unsaid + 1
        self.say_due()

    def say_due(self, last: bool = False) -> None:
        now = time.monotonic()
        for topic in self._topics.values():
            if topic.unsaid and (last or now >= topic.free_at):
                more = f" (And {topic.unsaid - 1:,} more like it.)" if topic.unsaid > 1 else ""
                _print(f"note: {topic.latest}{more}")
                earned = now - (_BURST - 1) * _PACE_SECONDS
                topic.free_at, topic.unsaid = max(topic.free_at, earned) + _PACE_SECONDS, 0


@contextmanager
def paced_notes() -> Iterator[PacedNotes]:
    """In the place of `notes`, which falls silent for good."""
    paced, before = PacedNotes(), log.handlers
    log.handlers = [paced]
    try:
        yield paced
    finally:
        log.handlers = before
        paced.say_due(last=True)


@contextmanager
def until_unread() -> Iterator[None]:
    """For a command to which a closed pipe is an end like any other."""
    try:
        yield
    except BrokenPipeError as error:
        complain(error)


def take_over() -> None:
    """Leave the terminal to Seamline's own lines. Only a command may: the process is its own."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    # `seamline.threads` covers a fit or a call. This covers all that follows, such as `watch`.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # Collecting among the libraries' objects, as they load and again at the end, takes seconds.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    atexit.register(ignore_library_warnings().close)
    if not sys.warnoptions:
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # PyTorch's C++ warns by itself
    # Lightning and Matplotlib print their own remarks only where the root logger has no handler.
    errors_only = logging.StreamHandler()
    errors_only.setLevel(logging.ERROR)
    logging.basicConfig(handlers=[errors_only], format="%(name)s: %(message)s")
    log.addHandler(notes)
    log.propagate = False


def complain(error: BaseException) -> None:
    """One line for one of `FAILURES`."""
    if isinstance(error, BrokenPipeError):
        # The reader has left, as `head` does. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    text = str(error)
    if isinstance(error, MemoryError):
        text = "out of memory. Use fewer rows, channels or segments at a time."
    elif isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        text = f"{where}{error.strerror or error}. Check the path, its permissions and free space."
    _print(f"error: {text}")


def _print(line: str) -> None:
    line = printable(line)
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(line, file=sys.stderr)  # above any progress bar, not through it
    else:
        print(line, file=sys.stderr)
