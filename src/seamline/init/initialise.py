"""From data without labels to a model that already segments it roughly."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from seamline.config import ModelConfig, TaskConfig
from seamline.data.series import Series, spread_over
from seamline.init.build import (
    Initialised,
    built_network,
    dilated_sizes,
    learned_scaling,
    note_spikes_of,
)
from seamline.init.choice import choose
from seamline.init.initialiser import (
    MOST_CELLS,
    MOST_RUNS,
    Problem,
    segment_lengths,
    usual_min_length,
)
from seamline.init.mixtures.networks import untrained_and_closed_form
from seamline.init.ring import on_ring
from seamline.model.start import InitialPath


def initialise(
    runs: Sequence[Series], task: TaskConfig, models: Mapping[str, ModelConfig]
) -> tuple[str, Initialised]:
    """The name of the one of `models` that suits the data, and its start."""
    chosen = spread_over(runs, MOST_RUNS, MOST_CELLS)
    series = [runs[index] for index in chosen]
    values, model = [run.values for run in series], next(iter(models.values()))

    def posed() -> Problem:
        scaled = [scaling(each) for each in values]
        return Problem(scaled, task, model, series=series, scaling=scaling)

    scaling = learned_scaling(values, task, model)
    name, found = choose(problem := posed(), models)
    each_run = found.scale.each_run if found.scale else None
    if (model := models[name]) is not problem.model or each_run:
        scaling = learned_scaling(values, task, model, each_run)
        problem = posed()
    problem = problem.keeping_spikes([at for at, it in enumerate(found.kinds) if not it.has_spikes])
    scaling = problem.scaling or scaling
    note_spikes_of(runs, scaling)
    if model.emission == "windows" and (found.kinds or series[0].input_columns):
        problem.model = replace(model, emission="trends")

    regimes = found.regimes or task.count or 1 + max(int(path.max()) for path in found.paths)
    if ring := task.ring(regimes):
        found = replace(found, paths=on_ring(found.paths, ring))
    if model.self_teaching:
        network, fallback = untrained_and_closed_form(problem, found, scaling, regimes)
    else:
        fallback = None
        network = built_network(
            problem,
            found,
            scaling,
            regimes=regimes,
            prior=task.prior,
            order=ring,
            min_length=task.min_length or found.min_length or usual_min_length(found.paths),
            # Without labels a batch holds patches of rows, in which a stride would mean nothing.
            **dilated_sizes(segment_lengths(found.paths), model, strided=False),
        )
    paths = {}
    if found.trusted and not fallback:
        network.prior.start_from(found.paths)
        paths = dict(zip(chosen, map(InitialPath.of, found.paths), strict=True))
    choice = found.choice(model.start)
    start = Initialised(network, paths, found.count_scores, choice, task.names)
    return name, replace(
        start, fallback=fallback, falls_back=model.self_teaching, supported=found.supported
    )
