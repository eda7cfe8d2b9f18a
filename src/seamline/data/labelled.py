"""What a model remembers of a run that had labels: those, and enough to know the run again."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from seamline.data.series import Series


class Labelled(NamedTuple):
    series: str
    checksum: int
    #: Each is a start, an end and a name.
    stretches: list[tuple[int, int, str]]


def labelled(runs: Iterable[Series]) -> list[Labelled]:
    return [
        Labelled(run.name, checksum(run), [stretch[:3] for stretch in run.known])
        for run in runs
        if run.known
    ]


def checksum(run: Series) -> int:
    """Of the values, since names come back: every array is called "series"."""
    return zlib.crc32(np.ascontiguousarray(run.values).reshape(-1).view(np.uint8).data)
