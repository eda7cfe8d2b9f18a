"""Which model a task and its data get, and why. docs/architecture.md draws the same tree.

1. `candidates`: the task and the user's settings leave some of the models open.
2. `closed_form`, `latent` or another initialiser, as `model.start` says: the first one's start.
3. `_by_start`: a fault in that start hands over to another candidate.
4. `_emission`: a plain series turns `windows` into `trends`, and the cells settle `auto`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from seamline.config import MODELS, ModelConfig, ModelRequest, TaskConfig
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError
from seamline.init.blocks.autoregression import search_rows
from seamline.init.blocks.grid import CROWDED
from seamline.init.blocks.search import Search
from seamline.init.blocks.windows import conclude_windows, search_windows
from seamline.init.build import Initialised, initial_segmentation, posed
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import (
    MOST_CELLS,
    MOST_RUNS,
    USUAL_STATE,
    InitialSegmentation,
    Problem,
    register,
    segment_lengths,
)
from seamline.init.labelled.alignment import align
from seamline.init.labelled.labels import Labels
from seamline.init.labelled.start import labelled_start
from seamline.init.latent.cells import emission_for
from seamline.init.latent.start import LATENT_SAMPLE, latent_start
from seamline.init.mixtures.clusters import CLUSTERED_ROWS, LEAST_LEAD, PLAIN, score_of_steps
from seamline.init.plain.contest import exact_if_better
from seamline.init.plain.exact import exact
from seamline.init.ring import on_ring, ring_switches, switch_counts
from seamline.init.selection_score import SelectionScore, run_share
from seamline.init.unlabelled import unlabelled_start
from seamline.model.dynamics.emissions import CELL_EMISSIONS
from seamline.model.parts import PARTS, by_name
from seamline.model.targets import Spec, target_of

# Setting one of these describes a model, and rules out those that differ.
_DEFINING = ("step", *PARTS, "state", "history", "start", "self_teaching")
# Against a true autoregression, the windows must pay more than usual for a further change.
_CHALLENGER_SENSITIVITY = 0.7
# Long segments are at fault if a row's run says more than this about its regime, or if less than
# this share of their changes follow the ring that was asked for. Then they are no answer at all.
_MOST_RUN_SHARE, _RING_SHARE = 0.5, 0.75
_ONLY_RUNS = "long segments would only tell the runs apart"
_HIDDEN = "a short memory finds regimes that a longer one hides"
_NO_CYCLE = "long segments form no cycle"


def select(
    runs: Sequence[Series], task: TaskConfig, request: ModelRequest, labels: Labels | None
) -> tuple[str, Initialised]:
    """The name of the model, and its start."""
    models = candidates(request, task, labelled=labels is not None)
    name, model = next(iter(models.items()))
    if labels:
        return name, labelled_start(runs, task, model, labels)
    problem, sample = _posed(runs, task, model)
    chosen, found = _by_start(problem, models)
    if not found:
        problem, sample = _posed(runs, task, models[chosen])
        found = replace(start := latent(problem), reason=f"{_HIDDEN}; {start.reason}")
    elif model.tied and not found.network:
        own = latent_start(problem, found, explores=False)
        found = replace(own, name=found.name, reason=found.reason, supported=found.supported)
    model = models[chosen]
    emission = _emission(model, problem, found, is_given="emission" in request.given)
    if model.emission == "auto":
        model = replace(model, emission=emission)
    return chosen, unlabelled_start(runs, sample, problem, found, model, emission)


def _posed(
    runs: Sequence[Series], task: TaskConfig, model: ModelConfig
) -> tuple[Problem, list[int]]:
    """The problem for a sample of the runs, and their indices."""
    most = LATENT_SAMPLE if model.start == "latent" else (MOST_RUNS, MOST_CELLS)
    sample = spread_over(runs, *most)
    if model.emission == "auto":
        model = replace(model, emission=emission_for(runs))
    return posed([runs[index] for index in sample], task, model), sample


def candidates(request: ModelRequest, task: TaskConfig, labelled: bool) -> dict[str, ModelConfig]:
    """By their names in `MODELS`. The first stands unless its start speaks against it."""
    if labelled:
        names = ["shapes" if request.name == "shapes" else "taught"]  # `shapes` will refuse them
    elif request.name == "dynamics" and _wants_independent_states(request):
        names = ["independent"]
    elif task.prior == "ordered" or request.name:
        names = [request.name or "shapes"]
    else:
        names = ["shapes", "dynamics", "self_taught"]
    first, *others = names
    models = {name: _spelt_out(request.models[name], request.given) for name in names}
    return {first: models[first]} | {
        name: models[name]
        for name in others
        if models[first].start == MODELS[first].start
        and all(getattr(models[name], key) == getattr(MODELS[name], key) for key in _DEFINING)
    }


def _wants_independent_states(request: ModelRequest) -> bool:
    """The filter reads one earlier state and the cells' emissions. Others must ask for it."""
    model = _spelt_out(request.models["dynamics"], request.given)
    if "encoder" in request.given or not model.tied:
        return not model.tied
    is_cell = target_of(model.emission) in (*CELL_EMISSIONS, "auto")
    return not (is_cell and model.history == 1)


def candidate_like(
    request: ModelRequest, models: Mapping[str, ModelConfig], kind: str, tied: bool, where: object
) -> tuple[str, ModelConfig]:
    """The one that a checkpoint was trained as, which leaves nothing to choose."""
    names = [name for name, model in models.items() if model.kind == kind]
    if request.name == "dynamics" and kind == "self_taught":
        names.append(kind)  # Up to format 7, that request could end in self-training.
    if names:
        name = "independent" if names[0] == "dynamics" and not tied else names[0]
        return name, _spelt_out(request.models[name], request.given)
    raise SeamlineError(f"{where} was trained with model={kind}. Choose that model.")


def _spelt_out(model: ModelConfig, given: frozenset[str]) -> ModelConfig:
    """With built-in parts under their names, and an optimiser's `lr` as the learning rate."""
    parts: dict[str, Any] = {key: by_name(key, getattr(model, key)) for key in PARTS}
    model = replace(model, **parts)
    if model.transition != "residual" and model.state is None and "state" not in given:
        model = replace(model, state=USUAL_STATE)  # another transition may count on its size
    if not (isinstance(model.optimizer, dict) and "lr" in model.optimizer):
        return model
    rate = (optimizer := dict(model.optimizer)).pop("lr")
    if "learning_rate" in given and rate != model.learning_rate:
        raise SeamlineError("model.optimizer has an lr beside model.learning_rate. Give only one.")
    return replace(model, optimizer=optimizer, learning_rate=rate)


@register("closed_form")
def closed_form(problem: Problem) -> InitialSegmentation:
    """The default initialiser, which chooses among those for long segments."""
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


@register("latent")
def latent(problem: Problem) -> InitialSegmentation:
    """Regimes in an order also try the closed form's answer, and take their number from it."""
    if problem.labels:
        raise SeamlineError("the start 'latent' takes no known regimes. Leave model.start unset.")
    return latent_start(problem, None if problem.recurs else closed_form(problem), explores=True)


@register("random")
def shuffled(problem: Problem) -> InitialSegmentation:
    """The sizes of the closed form without its answer, to show what that answer is worth."""
    rows, doubt = search_rows(problem)
    found = _rows_or_windows(rows, doubt, search_windows(rows))
    assert found.row_model is not None
    grid = found.row_model.grid
    paths = grid.paths(problem.rng.permutation(grid.labels(found.paths)))
    return replace(found, paths=paths, name=None, reason=InitialSegmentation.reason, trusted=False)


def _by_start(
    problem: Problem, models: Mapping[str, ModelConfig]
) -> tuple[str, InitialSegmentation | None]:
    """The first of `models`, which is the problem's, unless its start shows a fault.

    `dynamics` has yet to find its own start, for which it takes more of the runs.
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
            return "dynamics", None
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


def _emission(
    model: ModelConfig, problem: Problem, found: InitialSegmentation, is_given: bool
) -> Spec:
    """`trends` takes over the exact engine's fit. Only it has inputs and seasons."""
    if model.emission == "auto":
        return problem.model.emission
    suits = found.kinds or problem.series[0].input_columns
    if model.emission == "windows" and suits and (problem.needs_trends or not is_given):
        return "trends"
    return model.emission
