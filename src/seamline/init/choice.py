"""Which evidence to believe, and how many regimes it shows.

Two accounts compete. By rows: the regression with the most evidence, if its residuals bear it out.
It is then a true model, so it finds faint and brief changes and dates them to the row. By shapes:
the votes of windows, helped by a Gaussian for each regime. They assume little and need more data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seamline.errors import log
from seamline.init.diagnostics import burstiness, dispersion
from seamline.init.grid import Grid, Labels, members_of
from seamline.init.regression import Regression, regressions
from seamline.init.search import Search
from seamline.init.vocabulary import Codebook, Vocabulary
from seamline.init.votes import Votes
from seamline.model.scaling import Run
from seamline.training.plan import Design, Task

# `dynamics` is itself a model of rows, and can learn what a regression leaves over.
_BURSTY, _VERY_BURSTY = 0.008, 0.1
# Beside the votes a Gaussian knows nothing of cycles, and would cut them up if given a full voice.
_GAUSSIAN_VOICE = 0.3
# Beside a true regression the windows mostly repeat it, and blur what it dates exactly. On their
# own they can be trusted further to place a change than to declare one.
_WINDOWS_BESIDE_ROWS, _WINDOWS_IN_CHARGE = 0.1, 1.5
# With many lags, the rows around a change are predicted across it and are less sure than they seem.
_LONG_MEMORY = 0.6
_MOST_CELLS, _MOST_CODES = 1500, 768


@dataclass(frozen=True)
class Start:
    """A segmentation in closed form, and what a model needs to take over from it."""

    count: int
    count_scores: dict[int, float]
    grid: Grid
    labels: Labels
    vocabulary: Vocabulary
    codebook: Codebook
    regression: Regression
    shortest: int
    #: The nats that one row's window, and the row itself, count for.
    window_weight: float
    row_weight: float


def find_start(runs: Sequence[Run], task: Task, design: Design, rng: np.random.Generator) -> Start:
    # Where regimes recur, a memory longer than the model's can stand in for them, and hides them.
    most_lags = max(1, design.history) if task.free and not design.windows else 8
    length = min(len(run) for run in runs)
    room = length if task.free else max(1, length // (task.count or 1))
    cells = _cells(runs, task)
    for finer in (1, 4):
        grid = Grid.over(
            runs, min(finer * cells, max(cells, _MOST_CELLS)), 1 if task.free else task.count or 1
        )
        candidates = regressions(runs, grid, most_lags)
        plain = Search(task, grid, min(task.min_length or 5, room), candidates[0])
        by_rows = _by_rows(plain, candidates)
        borne_out = _is_borne_out(by_rows, runs, design)
        if not (borne_out and by_rows.is_exact and by_rows.best_count() > cells / 8):
            break  # the grid is not crowded with changes

    vocabulary = Vocabulary.of(runs, design.state, rng)
    votes = Votes.of(vocabulary, grid)
    # When a regime returns its levels are seldom quite the same, which one lag forgives.
    gaussian = [each for each in candidates if each.lags <= task.free][-1]
    shortest = max(5, min(length // 100, 100))
    if len(runs) > 1 and not (task.free or task.partial):
        # If a run could all but skip a regime, regimes would tell runs apart instead of phases.
        shortest = max(shortest, length // (4 * (task.count or 5)))
    shortest = min(task.min_length or shortest, room)
    by_shapes = _by_shapes(replace(plain, shortest=shortest, regression=gaussian, votes=votes))

    search = by_rows if borne_out and _explains_all(by_rows, by_shapes) else by_shapes
    count = task.count or search.best_count(task.sensitivity)
    if not task.count and count == search.most > 10:
        log.warning(
            "%d is the most that can be chosen for this data; give the number if it is more.", count
        )
    labels, regression = search.propose(count).labels, search.regression
    scores = {} if task.count else {k: each.score for k, each in sorted(search.proposals.items())}
    if search is by_shapes and runs[0].values.shape[1] == 1 and count > 1:
        regression = _most_telling(candidates, grid, labels)
    # Every row is compared with every code, so the model keeps only as many as pay.
    most_codes = 0 if grid.sizes.sum() > 100_000 else _MOST_CODES
    books = vocabulary.codebooks
    book = next((each for each in books if each.centres.shape[1] <= most_codes), books[-1])
    return Start(
        count,
        {k: float(score) for k, score in scores.items() if np.isfinite(score)},
        grid,
        labels,
        vocabulary,
        vocabulary.outline if search is by_rows else book,
        regression,
        search.shortest,
        votes.row_weight * (_WINDOWS_BESIDE_ROWS if search is by_rows else _WINDOWS_IN_CHARGE),
        regression.weight / regression.dispersion * (_LONG_MEMORY if regression.lags > 2 else 1),
    )


def _is_borne_out(by_rows: Search, runs: Sequence[Run], design: Design) -> bool:
    grid, labels = by_rows.grid, by_rows.propose(_count(by_rows)).labels
    lengths = np.bincount(grid.segments(labels), grid.sizes)
    regression = by_rows.regression
    # With so few values for each parameter, a long memory fits anything and passes any check.
    if regression.lags > 1 and regression.cells_used < 12 * regression.parameters * (
        labels.max() + 1
    ):
        return False
    # Dozens of brief segments are the texture of one regime.
    if not by_rows.task.free and len(lengths) > 10 * len(runs) and np.median(lengths) < 30:
        return False
    # Runs that differ this much within a regime would be sorted by it, not segmented.
    if not by_rows.task.free and len(runs) > 1 and regression.dispersion > 2:
        return False
    return burstiness(regression, runs, grid, labels) < (
        _BURSTY if design.windows else _VERY_BURSTY
    )


def _explains_all(by_rows: Search, by_shapes: Search) -> bool:
    """Or do the shapes show a change that the regression is blind to?"""
    count = by_rows.task.count
    if count is None:
        # What shapes find in a series that is all but predictable is a trend, or a creeping phase.
        if by_rows.regression.is_smooth:
            return True
        # Against a true model, shapes must pay more than usual for a further change.
        return by_shapes.best_count(0.7) <= by_rows.best_count()

    def reluctance(search: Search) -> float:
        fewer = (1, max(1, count - 1))
        return max(0, *(search.propose(k).score - search.propose(count).score for k in fewer))

    return reluctance(by_rows) == 0 or reluctance(by_rows) <= reluctance(by_shapes)


def _count(search: Search) -> int:
    """The number at which to check a model: too few regimes would look like a misfit."""
    if search.is_exact:
        return search.best_count()
    return search.task.count or search.best_count()


def _cells(runs: Sequence[Run], task: Task) -> int:
    """Cells for each run. The work grows as the square of this, and with the channels."""
    length, channels = int(np.median([len(run) for run in runs])), runs[0].values.shape[1]
    if task.free:
        return min(max(200, length // 20), 2000 // len(runs))
    most = max(200, int(1000 / (channels * len(runs)) ** 0.5))
    cells = min(max(200, length // 50), most, max(30, 1200 // len(runs)))
    return max(cells, 3 * (task.count or 1))


def _by_rows(plain: Search, candidates: list[Regression]) -> Search:
    def evidence(search: Search) -> float:
        whole = search.regression.evidence(np.ones((1, len(plain.grid.sizes))))[0]
        # Lags and missing cells cost each regression different rows, so compare by the cell.
        cells = search.regression.cells_used
        return (whole + search.propose(_count(search)).score) / cells if cells else -np.inf

    search = max((replace(plain, regression=each) for each in candidates), key=evidence)
    # Fewer changes leave more unexplained, which raises the dispersion, which leaves fewer changes.
    for _ in range(5):
        measured = dispersion(search.regression, plain.grid, search.propose(_count(search)).labels)
        if measured < 1.05 * search.regression.dispersion:
            break
        search = replace(search, regression=replace(search.regression, dispersion=measured))
    return search


def _by_shapes(search: Search) -> Search:
    """The Gaussian's dispersion is measured on the votes' own answer: on its own, it looks true."""
    votes_alone = replace(search, regression=replace(search.regression, weight=0.0))
    labels = votes_alone.propose(_count(votes_alone)).labels
    return replace(search, regression=_subdued(search.regression, search.grid, labels))


def _subdued(regression: Regression, grid: Grid, labels: Labels) -> Regression:
    """As a helper to the votes. Long pieces show drift, and short ones the parts of a cycle."""
    measured = max(dispersion(regression, grid, labels, pieces) for pieces in (4, 24))
    return replace(regression, dispersion=measured, weight=_GAUSSIAN_VOICE)


def _most_telling(candidates: list[Regression], grid: Grid, labels: Labels) -> Regression:
    """The order that best tells the regimes apart: one channel's mean and variance seldom do."""
    sets = np.vstack([members_of(labels), np.ones(len(labels))])
    signs = np.r_[np.ones(len(sets) - 1), -1]
    subdued = (_subdued(each, grid, labels) for each in candidates)
    return max(subdued, key=lambda each: float(each.evidence(sets) @ signs))
