"""From an initial segmentation without labels to a model that already segments roughly."""

from collections.abc import Sequence
from dataclasses import replace

from seamline.config import ModelConfig
from seamline.data.series import Series
from seamline.init.build import (
    Initialised,
    built_network,
    dilated_sizes,
    note_spikes_of,
    posed,
)
from seamline.init.initialiser import (
    InitialSegmentation,
    Problem,
    segment_lengths,
    usual_min_length,
)
from seamline.init.mixtures.networks import untrained_and_closed_form
from seamline.init.ring import on_ring
from seamline.model.start import InitialPath
from seamline.model.targets import Spec


def unlabelled_start(
    runs: Sequence[Series],
    sample: Sequence[int],
    problem: Problem,
    found: InitialSegmentation,
    model: ModelConfig,
    emission: Spec,
) -> Initialised:
    """`problem` holds the `sample` of the runs, and may have been posed for another `model`."""
    task, each_run = problem.task, found.scale.each_run if found.scale else None
    if model != problem.model or each_run:
        problem = posed(problem.series, task, model, each_run)
    problem = problem.keeping_spikes([at for at, it in enumerate(found.kinds) if not it.has_spikes])
    problem.model, scaling = replace(model, emission=emission), problem.scaling
    assert scaling is not None
    note_spikes_of(runs, scaling)

    regimes = found.regimes or task.count or 1 + max(int(path.max()) for path in found.paths)
    if (ring := task.ring(regimes)) and not found.network:
        found = replace(found, paths=on_ring(found.paths, ring))
    if model.self_teaching:
        network, fallback = untrained_and_closed_form(problem, found, scaling, regimes)
    elif found.network:
        network, fallback = found.network, None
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
        if not found.network:
            network.prior.start_from(found.paths)
        paths = dict(zip(sample, map(InitialPath.of, found.paths), strict=True))
    choice = found.choice(model.start)
    start = Initialised(network, paths, found.count_scores, choice, task.names)
    start = replace(start, supported=found.supported, standings=found.standings)
    return replace(start, fallback=fallback, falls_back=model.self_teaching)
