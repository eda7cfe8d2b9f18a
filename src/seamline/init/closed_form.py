"""The default initialiser, which chooses among the others; and the same, shuffled."""

from dataclasses import replace

from seamline.init.blocks.autoregression import search_rows
from seamline.init.blocks.search import Search
from seamline.init.blocks.windows import conclude_windows, search_windows
from seamline.init.initialiser import InitialSegmentation, Problem, register
from seamline.init.labelled.alignment import align
from seamline.init.plain.contest import exact_if_better
from seamline.init.plain.exact import exact

# Against a true model, the windows must pay more than usual for a further change.
_CHALLENGER_SENSITIVITY = 0.7


@register("closed_form")
def closed_form(problem: Problem) -> InitialSegmentation:
    if problem.labels:
        return align(problem)
    if problem.needs_trends:
        return replace(exact(problem), name="exact", reason="it alone takes inputs and periods")
    rows, doubt = search_rows(problem)
    windows = search_windows(rows)
    if problem.series and (found := exact_if_better(rows, bool(doubt), windows)):
        reason = "its residuals pass the check, and it has more evidence than an autoregression"
        return replace(found, name="exact", reason=reason)
    return _rows_or_windows(rows, doubt, windows)


def _rows_or_windows(rows: Search, doubt: str | None, windows: Search) -> InitialSegmentation:
    """The autoregression if it passes its check and misses nothing, and otherwise the windows."""
    if not doubt and _explains_all(rows, windows):
        reason = "its residuals pass the check, and the windows show no change that it misses"
        return replace(rows.conclusion(), name="autoregression", reason=reason)
    reason = f"the autoregression was passed over, since {doubt or 'it misses a change'}"
    return replace(conclude_windows(windows), name="windows", reason=reason)


@register("random")
def shuffled(problem: Problem) -> InitialSegmentation:
    """The sizes of the closed form without its answer, to show what that answer is worth."""
    rows, doubt = search_rows(problem)
    found = _rows_or_windows(rows, doubt, search_windows(rows))
    assert found.row_model is not None
    grid = found.row_model.grid
    paths = grid.paths(problem.rng.permutation(grid.labels(found.paths)))
    return replace(found, paths=paths, name=None, reason=InitialSegmentation.reason, trusted=False)


def _explains_all(rows: Search, windows: Search) -> bool:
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
