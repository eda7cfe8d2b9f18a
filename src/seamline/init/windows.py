"""The initialiser `windows`: a regime is a set of rows whose windows look alike.

A Gaussian for each regime helps the votes. This assumes little, and needs more rows for a change.
"""

from dataclasses import replace

import numpy as np

from seamline.init import constants as c
from seamline.init.autoregression import search_rows
from seamline.init.diagnostics import dispersion
from seamline.init.grid import Grid, Labels, members_of
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, RowModel, register
from seamline.init.regression import Regression
from seamline.init.search import Search
from seamline.init.votes import Votes


@register("windows")
def windows(problem: Problem) -> InitialSegmentation:
    return conclude_windows(search_windows(search_rows(problem)[0]))


def search_windows(rows: Search) -> Search:
    """The search by votes, on the grid and with the regressions of a search by rows."""
    problem, length = rows.problem, rows.problem.fewest_rows
    shortest = max(c.SHORTEST, min(length // c.SHORTEST_PARTS, c.SHORTEST_ENOUGH))
    if len(problem.runs) > 1 and problem.prior.visits_all(problem.task.partial):
        shortest = max(shortest, length // (c.EVEN_PARTS * (problem.count or c.USUAL_COUNT)))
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


def _downweighted(regression: Regression, grid: Grid, labels: Labels) -> Regression:
    measured = max(dispersion(regression, grid, labels, pieces) for pieces in c.GAUSSIAN_PIECES)
    return replace(regression, dispersion=measured, weight=c.GAUSSIAN_WEIGHT)
