"""The initialiser `jumps`, for stages in an order: each run is cut where it changes most sharply.

A stage that swells or fades is no Gaussian, and a mixture would cut it in the middle.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Int

from seamline.errors import SeamlineError
from seamline.init.blocks.grid import sharpness
from seamline.init.excerpts import sampled_rows
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, register
from seamline.init.mixtures.clusters import CLUSTERED_ROWS
from seamline.init.mixtures.mixture import Values
from seamline.init.mixtures.nulls import beats_chance
from seamline.init.selection_score import SelectionScore

# The rows on either side of a change. The selection score chooses.
_WIDTHS = (8, 24, 72)


@register("jumps")
def jumps(problem: Problem) -> InitialSegmentation:
    if problem.recurs or not problem.count or problem.labels:
        raise SeamlineError("the initialiser 'jumps' needs segments=<number>, and no labels.")
    return cut_at_jumps(problem, problem.count)


def cut_at_jumps(problem: Problem, count: int) -> InitialSegmentation:
    def cut(runs: Sequence[Values], width: int) -> Paths:
        return [_path(run, count, max(1, min(width, len(run) // (2 * count)))) for run in runs]

    runs = [run.values.numpy() for run in problem.runs]
    taken = sampled_rows(list(map(len, runs)), CLUSTERED_ROWS)
    sample = [runs[index][rows] for index, rows in taken]
    score = SelectionScore(sample)
    width = max(_WIDTHS, key=lambda width: score(cut(sample, width)))
    return InitialSegmentation(
        cut(runs, width),
        f"the runs change most sharply between windows of {width} rows",
        name="jumps",
        regimes=count,
        supported=beats_chance(sample, cut(sample, width), partial(cut, width=width), problem.rng),
    )


def _path(run: Values, count: int, width: int) -> Int[np.ndarray, " time"]:
    """With the changes at least `width` rows from each other, as far as there is room."""
    heights = np.sum([sharpness(column, width) for column in run.T], axis=0)
    heights[0], changes = -np.inf, np.zeros(len(run), np.int64)
    for _ in range(count - 1):
        changes[row := int(heights.argmax())] = 1
        heights[max(0, row - width + 1) : row + width] = -np.inf
    return changes.cumsum()
