"""Which model a task and its data get, and why. docs/architecture.md draws the same tree.

1. `candidates`: the task and the user's settings leave some of the models open.
2. The `Contest` finds the start, and with it the model. `model.start` may name one instead.
3. `_emission`: a plain series turns `windows` into `trends`, and the cells settle `auto`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from seamline.config import MODELS, ModelConfig, ModelRequest, TaskConfig
from seamline.data.series import Series, spread_over
from seamline.errors import SeamlineError
from seamline.init.blocks.autoregression import search_rows
from seamline.init.blocks.windows import conclude_windows, search_windows
from seamline.init.build import Initialised, initial_segmentation, posed
from seamline.init.contest.standings import Contest
from seamline.init.initialiser import (
    MOST_CELLS,
    MOST_RUNS,
    USUAL_STATE,
    InitialSegmentation,
    Problem,
    register,
)
from seamline.init.labelled.alignment import align
from seamline.init.labelled.labels import Labels
from seamline.init.labelled.start import labelled_start
from seamline.init.latent.cells import emission_for
from seamline.init.latent.start import LATENT_SAMPLE, latent_start
from seamline.init.plain.exact import exact
from seamline.init.unlabelled import unlabelled_start
from seamline.model.dynamics.emissions import CELL_EMISSIONS
from seamline.model.parts import PARTS, by_name
from seamline.model.targets import Spec, target_of
from seamline.result import Standing

# Setting one of these describes a model, and rules out those that differ.
_DEFINING = ("step", *PARTS, "state", "history", "start", "self_teaching")


def select(
    runs: Sequence[Series], task: TaskConfig, request: ModelRequest, labels: Labels | None
) -> tuple[str, Initialised]:
    """The name of the model, and its start."""
    models = candidates(request, task, labelled=labels is not None)
    name, model = next(iter(models.items()))
    if labels:
        return name, labelled_start(runs, task, model, labels)
    problem, sample = _posed(runs, task, model)
    if len(models) > 1 and not problem.needs_trends:
        winner, standings = Contest(problem, models).result()
        if winner is None:
            name = "dynamics"
            problem, sample = _posed(runs, task, models[name])
        elif winner.scale and problem.recurs:
            name = "self_taught"
        found = _as_winner(winner or latent(problem), standings)
    else:
        found = initial_segmentation(problem)
    if model.tied and not found.network:
        own = latent_start(problem, found, explores=False)
        kept = {key: getattr(found, key) for key in ("name", "reason", "supported", "standings")}
        found = replace(own, **kept)
    model = models[name]
    emission = _emission(model, problem, found, is_given="emission" in request.given)
    if model.emission == "auto":
        model = replace(model, emission=emission)
    return name, unlabelled_start(runs, sample, problem, found, model, emission)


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
    """By their names in `MODELS`. The first stands unless the winning start needs another."""
    if labelled:
        names = ["shapes" if request.name == "shapes" else "taught"]  # `shapes` will refuse them
    elif request.name == "dynamics" and _wants_independent_states(request):
        names = ["independent"]
    elif request.name:
        names = [request.name]
    else:
        names = ["shapes", "dynamics"] + ["self_taught"] * (task.prior != "ordered")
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
    """The default initialiser: the contest, among the starts that the problem's model can take."""
    if problem.labels:
        return align(problem)
    if problem.needs_trends:
        return replace(exact(problem), name="exact", reason="it alone takes inputs and periods")
    found, standings = Contest(problem).result()
    assert found is not None
    return _as_winner(found, standings)


def _as_winner(found: InitialSegmentation, standings: list[Standing]) -> InitialSegmentation:
    detail = "" if found.reason == InitialSegmentation.reason else f"; {found.reason}"
    reason = f"it wins the contest of the starts{detail}"
    return replace(found, name=standings[0].name, reason=reason, standings=standings)


@register("latent")
def latent(problem: Problem) -> InitialSegmentation:
    """Regimes in an order also try the closed form's answer, and take their number from it."""
    if problem.labels:
        raise SeamlineError("the start 'latent' takes no known regimes. Leave model.start unset.")
    return latent_start(problem, None if problem.recurs else closed_form(problem), explores=True)


@register("random")
def shuffled(problem: Problem) -> InitialSegmentation:
    """The sizes of a start without its answer, to show what that answer is worth."""
    rows, doubt = search_rows(problem)
    found = conclude_windows(search_windows(rows)) if doubt else rows.conclusion()
    assert found.row_model is not None
    grid = found.row_model.grid
    paths = grid.paths(problem.rng.permutation(grid.labels(found.paths)))
    return replace(found, paths=paths, name=None, reason=InitialSegmentation.reason, trusted=False)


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
