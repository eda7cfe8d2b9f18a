"""What a model remembers of a run that had labels: those, and enough to know the run again."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from seamline.data.series import Series

#: Each is a start, an end and a name.
Stretches = list[tuple[int, int, str]]


class Labelled(NamedTuple):
    series: str
    checksum: int
    stretches: Stretches


def labelled(runs: Iterable[Series]) -> list[Labelled]:
    return [Labelled(run.name, checksum(run), stretches_in(run)) for run in runs if run.known]


def stretches_in(run: Series) -> Stretches:
    """As plain data, which a checkpoint and a page can hold."""
    return [(int(start), int(end), str(name)) for start, end, name, _ in run.known]


def checksum(run: Series) -> int:
    """Of the values, since names come back: every array is called "series"."""
    return zlib.crc32(np.ascontiguousarray(run.values).reshape(-1).view(np.uint8).data)
