"""Which model suits the data, where the user has left that open, and its start."""

from collections.abc import Mapping
from dataclasses import replace

from seamline.config import ModelConfig
from seamline.init.blocks.autoregression import search_rows
from seamline.init.blocks.grid import CROWDED
from seamline.init.build import initial_segmentation
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import InitialSegmentation, Problem, segment_lengths
from seamline.init.mixtures.clusters import CLUSTERED_ROWS, LEAST_LEAD, PLAIN, score_of_steps
from seamline.init.ring import on_ring, ring_switches, switch_counts
from seamline.init.selection_score import SelectionScore, run_share

# The initialiser `clusters`. It is chosen over long segments if a row's run says more than this
# about its regime, or if less than this share of their changes follow the ring that was asked for.
_MOST_RUN_SHARE, _RING_SHARE = 0.5, 0.75

# A start with one of these faults is no answer at all.
_ONLY_RUNS = "long segments would only tell the runs apart"
_NO_CYCLE = "long segments form no cycle"


def choose(problem: Problem, models: Mapping[str, ModelConfig]) -> tuple[str, InitialSegmentation]:
    """The first of `models`, which is the problem's, unless its start shows a fault.

    The selection score alone cannot decide: it prefers slices of a rhythm to long segments.
    """
    name, found = next(iter(models)), initial_segmentation(problem)
    if len(models) == 1 or problem.count == 1 or problem.needs_trends:
        return name, found
    taken = excerpts([len(run) for run in problem.runs], CLUSTERED_ROWS)
    selection = SelectionScore([problem.runs[index].values[rows].numpy() for index, rows in taken])

    def score(start: InitialSegmentation) -> float:
        return selection([start.paths[index][rows] for index, rows in taken])

    def under(other: str) -> Problem:
        series, scaling = problem.series, problem.scaling
        return Problem(problem.runs, problem.task, models[other], series=series, scaling=scaling)

    # A long memory can predict across the changes, and its regimes then explain nothing.
    if "dynamics" in list(models)[1:] and found.name == "autoregression" and score(found) < 0:
        search, doubt = search_rows(under("dynamics"))
        brief = search.conclusion()
        if not doubt and score(brief) > 0 and not _fault(brief, problem):
            reason = "a short memory finds regimes that a longer one hides"
            return "dynamics", replace(brief, name="autoregression", reason=reason)
    if "self_taught" not in models:
        return name, found
    fault = _fault(found, problem)
    # Steps that are briefer than a block leave a few faint changes, and no other sign.
    if not fault and score_of_steps(problem) > PLAIN * max(score(found), 0):
        fault = "the rows step between levels"
    if fault:
        rows = initial_segmentation(under("self_taught"))
        least = LEAST_LEAD if fault in (_ONLY_RUNS, _NO_CYCLE) else PLAIN
        if rows.lead > least and score(rows) > score(found):
            return "self_taught", replace(rows, reason=f"{fault}; {rows.reason}")
    return name, found


def _fault(found: InitialSegmentation, problem: Problem) -> str | None:
    """Why a search for a few long segments does not suit this data."""
    if not (found.row_model and found.regimes):
        return None
    changes = len(segment_lengths(found.paths)) - len(found.paths)
    if changes > CROWDED * len(found.row_model.grid.sizes):
        return "there are many brief segments"
    if run_share(found.paths) > _MOST_RUN_SHARE:
        return _ONLY_RUNS
    if ring := problem.task.ring(max(found.regimes, 2)):
        counts = switch_counts(on_ring(found.paths, ring), max(ring) + 1)
        if counts[ring_switches(ring)].sum() < _RING_SHARE * max(changes, len(ring)):
            return _NO_CYCLE
    # One series without a change may well be one rhythm, unless the user says otherwise.
    if not found.supported and (problem.count or len(problem.runs) > 1):
        return "there are no long segments"
    return None
