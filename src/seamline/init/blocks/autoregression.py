"""The initialiser `autoregression`: each regime is a conjugate autoregression of the rows.

Where its residuals pass a check it is a true model, finds faint and brief changes, and dates them
to the row.
"""

import math
from dataclasses import replace

import numpy as np

from seamline.init.blocks.diagnostics import burstiness, dispersion
from seamline.init.blocks.grid import CROWDED, MOST_BLOCKS, Grid
from seamline.init.blocks.ordered_search import OrderedSearch, SingleRunSearch
from seamline.init.blocks.recurring_search import RecurringSearch
from seamline.init.blocks.regression import regressions
from seamline.init.blocks.search import Search
from seamline.init.initialiser import InitialSegmentation, Problem, register
from seamline.model.families import FAMILIES

# A crowded grid gets this many times the blocks.
_REFINEMENT = 4
# Fewer rows than this cannot tell a regime from an outlier.
SHORTEST = 5
# Dispersion is measured again, a few times at most, until it grows by less than this factor.
_DISPERSION_ROUNDS, _DISPERSION_SETTLED = 5, 1.05
# The residual check. With fewer values for each parameter, a long memory fits anything.
CELLS_A_PARAMETER = 12
# `dynamics` is itself a model of rows, and can learn what a regression leaves over.
_MOST_BURSTINESS = {"shapes": 0.008, "dynamics": 0.1}
_BURSTS = "its errors come in bursts"
# The check is first made on so many rows, if the data hold so many times as many.
_GLIMPSED_ROWS, _GLIMPSE_PARTS = 2000, 4


@register("autoregression")
def autoregression(problem: Problem) -> InitialSegmentation:
    return search_rows(problem)[0].conclusion()


def search_rows(problem: Problem) -> tuple[Search, str | None]:
    """The search under the regression with the most evidence, and any reason to doubt that one."""
    for finer in (1, _REFINEMENT):
        search = _best_supported(unsearched(problem, finer))
        doubt, blocks = _residual_check(search), search.blocks_a_run(problem)
        if doubt or not (search.is_exact and search.best_count() > CROWDED * blocks):
            break
    return search, doubt


def unsearched(problem: Problem, finer: int = 1) -> Search:
    """The grid and the regressions alone, which cost little."""
    runs = problem.runs
    kind = (
        RecurringSearch if problem.recurs else OrderedSearch if len(runs) > 1 else SingleRunSearch
    )
    # Where regimes recur, a memory longer than the model's can stand in for them, and hides them.
    memory = FAMILIES[problem.model.family].memory(problem.model.history)
    blocks, segments = kind.blocks_a_run(problem), kind.fewest_segments(problem)
    grid = Grid.over(runs, min(finer * blocks, max(blocks, MOST_BLOCKS)), segments)
    candidates = regressions(runs, grid, memory if problem.recurs else math.inf)
    return kind(problem, grid, kind.shortest_for(problem, SHORTEST), candidates, candidates[0])


def early_doubt(problem: Problem) -> str | None:
    """Where regimes recur, a part of one run shows most misfits at a small part of the cost."""
    if not problem.recurs or sum(map(len, problem.runs)) < _GLIMPSE_PARTS * _GLIMPSED_ROWS:
        return None
    run = max(problem.runs, key=len)
    first = max(0, (len(run) - _GLIMPSED_ROWS) // 2)
    part = Problem([run[first : first + _GLIMPSED_ROWS]], problem.task, problem.model)
    return _BURSTS if search_rows(part)[1] == _BURSTS else None


def _best_supported(plain: Search) -> Search:
    def evidence(search: Search) -> float:
        whole = search.regression.evidence(np.ones((1, len(plain.grid.sizes))))[0]
        # Lags and missing cells cost each regression different rows, so compare by the cell.
        cells = search.regression.cells_used
        return (whole + search.to_check().score) / cells if cells else -np.inf

    search = max((replace(plain, regression=each) for each in plain.regressions), key=evidence)
    # Fewer changes leave more unexplained, which raises the dispersion, which leaves fewer changes.
    for _ in range(_DISPERSION_ROUNDS):
        measured = dispersion(search.regression, plain.grid, search.to_check().labels)
        if measured < _DISPERSION_SETTLED * search.regression.dispersion:
            break
        search = replace(search, regression=replace(search.regression, dispersion=measured))
    return search


def _residual_check(search: Search) -> str | None:
    regression, problem, labels = search.regression, search.problem, search.to_check().labels
    needed = CELLS_A_PARAMETER * regression.parameters * (labels.max() + 1)
    if regression.lags > 1 and regression.cells_used < needed:
        return "it has too few values for each of its parameters"
    if objection := search.objection(labels):
        return objection
    measured = burstiness(regression, problem.runs, search.grid, labels)
    return None if measured < _MOST_BURSTINESS[problem.model.family] else _BURSTS
