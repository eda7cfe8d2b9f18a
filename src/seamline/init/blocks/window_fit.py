"""The closed-form fit that `shapes` takes over, for any initial segmentation."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from seamline.init.blocks.grid import Grid, members_of
from seamline.init.blocks.recurring_search import RecurringSearch
from seamline.init.blocks.regression import Regression, regressions
from seamline.init.blocks.vocabulary import Codebook, Vocabulary
from seamline.init.blocks.votes import vote_weight
from seamline.init.blocks.windows import most_discriminative
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.model.start import GroupFit, InitialPath, WindowFit

# Beside a true regression the windows mostly repeat it, and blur what it dates exactly.
# On their own they can be trusted further to place a change than to declare one.
_WINDOWS_BESIDE_ROWS, _WINDOWS_IN_CHARGE = 0.1, 1.5
# With more lags than this, rows around a change are predicted across it, and are less sure.
_LONG_MEMORY, _LONG_MEMORY_WEIGHT = 2, 0.6
# Every row is compared with every codeword, so a model keeps only as many as pay: a few dozen
# beside a true regression, and the coarsest codebook past this many rows.
_MOST_CODEWORDS, _MANY_ROWS = 768, 100_000
# The least distance from a codeword, in scaled units, which keeps a noiseless density finite.
_LEAST_UNIT = 0.01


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
        most = 0 if sum(map(len, runs)) > _MANY_ROWS else _MOST_CODEWORDS
        books = vocabulary.codebooks
        book = next((each for each in books if each.centres.shape[1] <= most), books[-1])
    members = members_of(rows.grid.interior(rows.grid.labels(found.paths), lags), regimes)
    window_weight = _WINDOWS_BESIDE_ROWS if rows.leads else _WINDOWS_IN_CHARGE
    row_weight = _LONG_MEMORY_WEIGHT if lags > _LONG_MEMORY else 1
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
        unit=book.spread.sqrt().clamp(min=_LEAST_UNIT)[:, None, None],
        residual=vocabulary.residual.clamp(min=0).sqrt()[:, None, None],
        counts=_counts(vocabulary, book, found.paths, regimes),
        sides=([], []),
        window_weight=vote_weight(vocabulary, len(problem.runs)) * _WINDOWS_BESIDE_ROWS,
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
