"""How much the segments of one regime differ, which is what a network should learn to ignore."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from seamline.init.initialiser import Paths
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.model.dynamics.local import FARTHEST, LEAST_ENERGY
from seamline.model.scaling import Run
from seamline.scores import label_changepoints

_FEWEST_ROWS = 6


def variation(runs: Sequence[Run], paths: Paths) -> tuple[float, float]:
    """The standard deviations of a segment's level and of its log gain, about its regime's.

    Even and odd rows are measured apart. Only what they agree on counts, which leaves out noise.
    """
    found, regimes = [], []
    for run, path in zip(runs, paths, strict=True):
        values = run.values.numpy().clip(-FARTHEST, FARTHEST)
        for first, end in spans(path, _FEWEST_ROWS):
            edge = (end - first) // 6  # the ends may belong to a neighbour
            inner = values[first + edge : end - edge]
            halves = inner[::2], inner[1::2]
            found.append([(h.mean(0), np.log(h.var(0) + LEAST_ENERGY) / 2) for h in halves])
            regimes.append(path[first])
    if not found:
        return 0.0, 0.0
    figures = np.array(found)  # (segment, half, figure, channel)
    for regime in set(regimes):
        own = np.equal(regimes, regime)
        figures[own] -= figures[own].mean(0)
    level, gain = np.sqrt(figures.prod(1).mean((0, 2)).clip(0)).tolist()
    return level, gain


def spans(path: Int[np.ndarray, " time"], fewest: int = 1) -> Iterator[tuple[int, int]]:
    """The first row and the end of each known segment that has so many rows."""
    pairs = pairwise([0, *label_changepoints(path), len(path)])
    return (
        (first, end) for first, end in pairs if path[first] != UNKNOWN and end - first >= fewest
    )
