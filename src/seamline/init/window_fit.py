"""The closed-form fit that `shapes` takes over, for any initial segmentation."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from seamline.init import constants as c
from seamline.init.grid import Grid, members_of
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.recurring_search import RecurringSearch
from seamline.init.regression import Regression, regressions
from seamline.init.vocabulary import Codebook, Vocabulary
from seamline.init.votes import vote_weight
from seamline.init.windows import most_discriminative
from seamline.model.start import GroupFit, InitialPath, WindowFit


def fit_windows(problem: Problem, found: InitialSegmentation, regimes: int) -> WindowFit:
    runs, vocabulary, rows = problem.runs, problem.vocabulary, found.row_model
    if problem.model.emission == "trends":
        lags = int(any(kind.correlation for kind in found.kinds))
        return _beside_rows(problem, found, regimes, vocabulary.outline, lags)
    if rows is None:
        grid = Grid.over(runs, RecurringSearch.blocks_a_run(problem), 1)
        rows = most_discriminative(regressions(runs, grid, math.inf), grid, found.paths)
    regression, lags, book = rows.regression, rows.regression.lags, vocabulary.outline
    if not rows.leads:
        most = 0 if sum(map(len, runs)) > c.MANY_ROWS else c.MOST_CODEWORDS
        books = vocabulary.codebooks
        book = next((each for each in books if each.centres.shape[1] <= most), books[-1])
    members = members_of(rows.grid.interior(rows.grid.labels(found.paths), lags), regimes)
    window_weight = c.WINDOWS_BESIDE_ROWS if rows.leads else c.WINDOWS_IN_CHARGE
    row_weight = c.LONG_MEMORY_WEIGHT if lags > c.LONG_MEMORY else 1
    return replace(
        _beside_rows(problem, found, regimes, book, lags),
        sides=_sides(regression, members),
        window_weight=vote_weight(vocabulary, len(runs)) * window_weight,
        row_weight=regression.weight / regression.dispersion * row_weight,
    )


def _beside_rows(
    problem: Problem, found: InitialSegmentation, regimes: int, book: Codebook, lags: int
) -> WindowFit:
    """The windows alone, weighted for a model of the rows that is true."""
    vocabulary = problem.vocabulary
    return WindowFit(
        windows=replace(vocabulary.windows, lags=lags),
        mean=vocabulary.mean,
        axes=vocabulary.axes,
        codewords=book.centres,
        unit=book.spread.sqrt().clamp(min=c.LEAST_UNIT)[:, None, None],
        residual=vocabulary.residual.clamp(min=0).sqrt()[:, None, None],
        counts=_counts(vocabulary, book, found.paths, regimes),
        sides=([], []),
        window_weight=vote_weight(vocabulary, len(problem.runs)) * c.WINDOWS_BESIDE_ROWS,
        row_weight=1.0,
    )


def _counts(
    vocabulary: Vocabulary, book: Codebook, paths: Paths, regimes: int
) -> Float[np.ndarray, "view codeword regime"]:
    """How often each regime has each codeword, among the windows that straddle no change."""
    counts, widest = np.zeros((*book.centres.shape[:2], regimes)), max(vocabulary.windows.widths)
    rows, views = vocabulary.rows, np.arange(len(counts))[:, None]
    for path in paths:
        own = np.flatnonzero((rows >= 0) & (rows < len(path)))
        own = own[InitialPath.of(path).is_clear(rows[own], len(path), widest)]
        np.add.at(counts, (views, book.codewords[:, own], path[rows[own]]), 1)
        rows = rows - len(path)
    return counts


def _sides(
    regression: Regression, members: Float[np.ndarray, "regime block"]
) -> tuple[list[GroupFit], list[GroupFit]]:
    before, after = [], []
    for group in regression.groups:
        grams = group.pooled(members)
        turned = np.r_[
            0, np.arange(1, grams.shape[1]).reshape(regression.lags + 1, -1)[::-1].ravel()
        ]
        before.append((group.channels, *group.estimate(grams)))
        after.append((group.channels, *group.estimate(grams[:, turned[:, None], turned])))
    return before, after
