"""The initialiser `windows`: a regime is a set of rows whose windows look alike.

A Gaussian for each regime helps the votes. This assumes little, and needs more rows for a change.
"""

from dataclasses import replace

import numpy as np

from seamline.init.blocks.autoregression import SHORTEST, search_rows
from seamline.init.blocks.diagnostics import dispersion
from seamline.init.blocks.grid import BlockLabels, Grid, members_of
from seamline.init.blocks.regression import Regression
from seamline.init.blocks.search import Search
from seamline.init.blocks.votes import Votes
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, RowModel, register

# Votes need more rows than a regression: a segment has a hundredth of a run, or a hundred rows.
_SHORTEST_PARTS, _SHORTEST_ENOUGH = 100, 100
# If a run could all but skip a regime, regimes would tell runs apart. So each gets a quarter of
# an even split, into this many where the number is not given.
_EVEN_PARTS, _USUAL_COUNT = 4, 5
# Beside the votes a Gaussian knows nothing of cycles, and would cut them up if given a full voice.
# Its dispersion is measured on long pieces, which show drift, and short ones, which show a cycle.
_GAUSSIAN_WEIGHT, _GAUSSIAN_PIECES = 0.3, (4, 24)
# Against a true autoregression, the windows must pay more than usual for a further change.
_CHALLENGER_SENSITIVITY = 0.7


@register("windows")
def windows(problem: Problem) -> InitialSegmentation:
    return conclude_windows(search_windows(search_rows(problem)[0]))


def search_windows(rows: Search) -> Search:
    """The search by votes, on the grid and with the regressions of a search by rows."""
    problem, length = rows.problem, rows.problem.fewest_rows
    shortest = max(SHORTEST, min(length // _SHORTEST_PARTS, _SHORTEST_ENOUGH))
    if len(problem.runs) > 1 and problem.prior.visits_all(problem.task.partial):
        shortest = max(shortest, length // (_EVEN_PARTS * (problem.count or _USUAL_COUNT)))
    gaussian = [each for each in rows.regressions if each.lags <= rows.helper_lags][-1]
    votes_alone = replace(
        rows,
        shortest=rows.shortest_for(problem, shortest),
        regression=replace(gaussian, weight=0.0),
        votes=Votes.of(problem.vocabulary, rows.grid),
    )
    # The Gaussian's dispersion is measured on the votes' own answer: on its own, it looks true.
    labels = votes_alone.to_check().labels
    return replace(votes_alone, regression=_downweighted(gaussian, rows.grid, labels))


def misses_nothing(rows: Search, windows: Search) -> bool:
    """Whether the search by rows sees every change that the one by windows does."""
    count = rows.problem.count
    if count is None:
        # What windows find in a series that is all but predictable is a trend, or a creeping phase.
        if rows.regression.is_smooth:
            return True
        return windows.best_count(_CHALLENGER_SENSITIVITY) <= rows.best_count()

    def reluctance(search: Search) -> float:
        fewer = (1, max(1, count - 1))
        return max(0, *(search.propose(k).score - search.propose(count).score for k in fewer))

    return reluctance(rows) == 0 or reluctance(rows) <= reluctance(windows)


def conclude_windows(search: Search) -> InitialSegmentation:
    found = search.conclusion()
    if search.problem.channels > 1 or found.regimes == 1:
        return found
    # One channel's mean and variance seldom tell the regimes apart.
    return replace(
        found, row_model=most_discriminative(search.regressions, search.grid, found.paths)
    )


def most_discriminative(candidates: list[Regression], grid: Grid, paths: Paths) -> RowModel:
    """The regression that best tells the regimes apart, as a helper to the windows."""
    labels = grid.labels(paths)
    sets = np.vstack([members_of(labels), np.ones(len(labels))])
    signs = np.r_[np.ones(len(sets) - 1), -1]
    helpers = (_downweighted(each, grid, labels) for each in candidates)
    return RowModel(grid, max(helpers, key=lambda each: float(each.evidence(sets) @ signs)), False)


def _downweighted(regression: Regression, grid: Grid, labels: BlockLabels) -> Regression:
    measured = max(dispersion(regression, grid, labels, pieces) for pieces in _GAUSSIAN_PIECES)
    return replace(regression, dispersion=measured, weight=_GAUSSIAN_WEIGHT)
