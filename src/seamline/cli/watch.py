"""`seamline watch`: from a growing log, through a stream, to lines of JSON."""

import select
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from seamline.cli.console import paced_notes, until_unread
from seamline.config import Source, WatchConfig
from seamline.data.live import LogReader, follow
from seamline.data.settings import Settings
from seamline.errors import SeamlineError
from seamline.words import printable

# Why each of these keys under `data` has no meaning here.
_UNUSED = {
    ("simulate", "count", "seed"): "it follows a log",
    ("id",): "a log is one series",
    ("labels", "known"): "it neither scores nor learns",
    ("sheet",): "it reads only text",
    ("rate", "resample", "pivot", "spectrum", "min_confidence"): "it takes each line as a row",
    ("max_rows", "max_bytes", "max_segments"): "a log may grow without limit",
}
#: After a signal, what has been written is still read for so long. A second signal counts only
#: after that: `timeout` and `make` send theirs twice.
_LAST_SECONDS = 1.0


def watch(config: WatchConfig) -> None:
    """Print the log's changes and warnings, until it ends or the user has had enough."""
    source, settings = _checked(config)
    where = "standard input" if source == "-" else printable(source)
    with (
        closing(follow(source)) as chunks,
        _signals() as signalled,
        paced_notes() as notes,
        until_unread(),
    ):
        from seamline.cli.progress import Progress
        from seamline.model.trained import load

        model = load(str(config.checkpoint), trust=config.trust)
        reader = LogReader(where, model.columns, model.inputs, model._categories, settings)
        progress = Progress(model, reader, config.partial, config.state, where)
        ended, stop_at = False, None
        try:
            for chunk in chunks:
                progress.read(chunk)
                notes.say_due()
                if _nobody_reads():
                    return
                progress.save_if_due()
                if stop_at and (chunk == b"" or time.monotonic() > stop_at):
                    break
                if signalled and not stop_at:
                    stop_at = time.monotonic() + _LAST_SECONDS
            else:
                # Ctrl-C ends the writer of a pipe too, perhaps in the middle of a line.
                ended = not signalled
            progress.read_rest(ended)
        except BrokenPipeError:
            raise  # Lines were lost, so an earlier state must stand.
        except (SeamlineError, OSError):
            progress.stop()
            raise
        progress.stop()


def _checked(config: WatchConfig) -> tuple[str, Settings]:
    data = config.data
    for keys, reason in _UNUSED.items():
        for key in keys:
            if getattr(data, key) != getattr(Source, key, None):
                raise SeamlineError(f"watch cannot use data.{key}: {reason}. Leave it out.")
    if not config.checkpoint:
        raise SeamlineError("no checkpoint given. Set checkpoint to a file that train wrote.")
    if not isinstance(data.path, str):
        raise SeamlineError("watch follows one log. Set data.path to a file, or to - for a pipe.")
    return data.path, Settings.of(**data.reading())


@contextmanager
def _signals() -> Iterator[list[float]]:
    """When Ctrl-C or SIGTERM came. To raise at once could break off a push halfway."""
    times: list[float] = []

    def handle(number: int, _: object) -> None:
        times.append(time.monotonic())
        if times[-1] > times[0] + _LAST_SECONDS:
            # Not an exception: on its way out, Python would wait for a blocked pipe.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    before = {each: signal.signal(each, handle) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield times
    finally:
        # A signal that comes twice must not spoil the way out.
        for each, handler in before.items():
            signal.signal(each, signal.SIG_IGN if times else handler)


def _nobody_reads() -> bool:
    """Whether standard output is a closed pipe. The next line to show that may be hours away."""
    if not hasattr(select, "poll"):  # Windows
        return False
    poll, closed = select.poll(), select.POLLERR | select.POLLHUP
    poll.register(1, closed)
    # macOS answers POLLNVAL for a terminal, or any other device.
    return any(events & closed for _, events in poll.poll(0))
