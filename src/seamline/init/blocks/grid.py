"""The candidate boundaries of the initialisers: each run cut into a few hundred blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from seamline.model.scaling import Run

# Of one run. A search costs their square, so each kind also has a budget over all runs.
USUAL_BLOCKS, MOST_BLOCKS = 200, 1500
# With a change in more than this share of the blocks, the grid is too coarse, and is refined.
CROWDED = 1 / 8
# A window of fewer rows has too rough a variance to show where the sharpest change is.
_SHARPNESS_ROWS = 8

#: A regime for each block of all runs, in order.
BlockLabels = Int[np.ndarray, " block"]


def members_of(labels: BlockLabels, sets: int = 0) -> Float[np.ndarray, "set block"]:
    """One row for each label, holding 1 at its blocks."""
    return (np.arange(max(sets, labels.max() + 1))[:, None] == labels).astype(np.float64)


@dataclass(frozen=True)
class Grid:
    """For each run, the first row of each block and then the run's length."""

    edges: list[Int[np.ndarray, " edge"]]

    @staticmethod
    def over(runs: Sequence[Run], blocks: int, fewest: int) -> "Grid":
        """About so many blocks a run, of two rows or more unless that leaves under `fewest`."""
        counts = [min(len(run), max(fewest, min(blocks, len(run) // 2))) for run in runs]
        return Grid([_edges(run, count) for run, count in zip(runs, counts, strict=True)])

    @cached_property
    def spans(self) -> list[slice]:
        """The blocks of each run."""
        ends = np.cumsum([0] + [len(edges) - 1 for edges in self.edges]).tolist()
        return [slice(first, last) for first, last in pairwise(ends)]

    @cached_property
    def sizes(self) -> Int[np.ndarray, " block"]:
        return np.concatenate([np.diff(edges) for edges in self.edges])

    def segments(self, labels: BlockLabels) -> Int[np.ndarray, " block"]:
        """A number for each stretch of one regime in one run."""
        starts = np.diff(labels, prepend=-1) != 0
        starts[[span.start for span in self.spans]] = True
        return np.cumsum(starts) - 1

    def interior(self, labels: BlockLabels, margin: int) -> BlockLabels:
        """`labels`, but -1 within `margin` rows of a change, as far as segments can spare it."""
        inner = labels.copy()
        for edges, span in zip(self.edges, self.spans, strict=True):
            cuts = np.flatnonzero(np.diff(labels[span], prepend=-1, append=-1))
            for before, cut, after in zip(cuts, cuts[1:], cuts[2:], strict=False):
                first, last = np.searchsorted(edges, edges[cut] + np.array([-margin, margin]))
                first, last = (
                    max(first - 1, cut - (cut - before) // 4),
                    min(last + 1, cut + (after - cut) // 4),
                )
                inner[span][first:last] = -1
        return inner

    def paths(self, labels: BlockLabels) -> list[Int[np.ndarray, " time"]]:
        """The regime of every row of each run."""
        return [np.repeat(labels[span], self.sizes[span]) for span in self.spans]

    def labels(self, paths: Sequence[Int[np.ndarray, " time"]]) -> BlockLabels:
        """The regime at the middle of each block."""
        pairs = zip(paths, self.edges, strict=True)
        return np.concatenate([path[(edges[:-1] + edges[1:]) // 2] for path, edges in pairs])


def _edges(run: Run, blocks: int) -> Int[np.ndarray, " edge"]:
    """Even edges, each moved to the sharpest change near it, which a block must not straddle."""
    edges = np.linspace(0, len(run), blocks + 1).round().astype(np.int64)
    width = len(run) // blocks
    if width < 3:
        return edges
    heights = sum(sharpness(column, max(width, _SHARPNESS_ROWS)) for column in run.values.numpy().T)
    assert isinstance(heights, np.ndarray)
    middles = (edges[:-1] + edges[1:]) // 2
    edges[1:-1] = [first + heights[first:last].argmax() for first, last in pairwise(middles)]
    return edges


def sharpness(column: Float[np.ndarray, " time"], width: int) -> Float[np.ndarray, " time"]:
    """At each row, the evidence for a new mean and variance between two abutting windows."""
    rise, left, right = abutting(column, width, 1e-8)
    return np.log(((left + right) / 2 + rise**2 / 4) ** 2 / (left * right))


def abutting(
    column: Float[np.ndarray, " time"], width: int, least_variance: float
) -> Float[np.ndarray, "3 time"]:
    """From the `width` rows before each row to the next ones: the mean's rise, both variances."""
    padded = np.pad(column.astype(np.float64), width, mode="reflect")
    sums = np.cumsum([np.r_[0, padded], np.r_[0, padded**2]], axis=1)
    means, squares = (sums[:, width:-1] - sums[:, : -width - 1]) / width
    variances = np.maximum(squares - means**2, 0) + least_variance
    return np.stack([means[width:] - means[:-width], variances[:-width], variances[width:]])
