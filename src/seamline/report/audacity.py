"""Segments as Audacity's labels: a start and an end in seconds, and a name, between tabs."""

import re
from pathlib import Path

import numpy as np

from seamline.atomic import atomic_write
from seamline.data import Series
from seamline.data.names import UniqueNames
from seamline.data.rates import elapsed
from seamline.errors import SeamlineError, log
from seamline.result import Result
from seamline.words import printable

_LATEST_START = 86_400


def label_track(result: Result) -> bytes:
    """Seconds count from the first row, unless the run's time is in seconds itself."""
    run = result.series
    if (seconds := elapsed(run)) is None:
        raise SeamlineError(
            f"{run.name} has no time in seconds, which Audacity's labels need. Read it with rate."
        )
    seconds = seconds + (float(np.asarray(run.time)[0]) if _is_in_seconds(run) else 0.0)
    edges = np.append(seconds, seconds[-1] + np.median(np.diff(seconds)))
    starts = [0, *result.changepoints]
    lines = (
        f"{edges[start]:.6f}\t{edges[end]:.6f}\t{printable(result.names[result.regimes[start]])}\n"
        for start, end in zip(starts, [*starts[1:], len(run)], strict=True)
    )
    return "".join(lines).encode(errors="replace")


def _is_in_seconds(run: Series) -> bool:
    """Into a recording, whose first frames may be lacking; and not since 1970."""
    return run._seconds == 1 and run.time is not None and bool(0 <= run.time[0] < _LATEST_START)


class LabelTracks:
    """A file for each series that is known to be in seconds, as a recording is."""

    def __init__(self, folder: Path, known: str | None) -> None:
        self._folder, self._known = folder.expanduser(), known
        self._tracks: dict[str, bytes] = {}
        self._unique = UniqueNames()

    def add(self, result: Result) -> None:
        run = result.series
        if _is_in_seconds(run):
            name = self._unique(re.sub(r'[\\/:*?"<>|]|^\.', "_", run.name)[:100])
            self._tracks[f"{name}.txt"] = label_track(result)

    def write(self) -> Path | None:
        """The folder, if anything went there."""
        if not self._tracks:
            return None
        known = self._known and Path(self._known.partition("#")[0]).expanduser().resolve()
        if known and known.is_relative_to(self._folder.resolve()):
            log.warning("%s holds your labels, so no results were written there.", self._folder)
            return None
        for name, track in self._tracks.items():
            with atomic_write(self._folder / name) as file:
                file.write(track)
        return self._folder
