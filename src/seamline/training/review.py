"""A last pass over the training runs: what is usual for them, and whether the model is any good."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from jaxtyping import Int

from seamline.chain.posterior import MergedPosterior
from seamline.data.series import Series, spread_over
from seamline.errors import log
from seamline.init.build import Initialised
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.selection_score import run_share
from seamline.model.dynamics.family import Dynamics
from seamline.model.forecast.forecaster import Forecaster
from seamline.model.inference import Inference, infer
from seamline.model.network import Network
from seamline.model.ranges import ChannelRanges
from seamline.model.reach import measure
from seamline.training.disagreement import disagreement
from seamline.training.saving import going_on_without
from seamline.words import listed, quote

#: What `review` finds.
FINDINGS = ("ranges", "doubt", "disagreement", "forecaster", "reach")

_MOST_RUNS, _MOST_CELLS, _MOST_RANGED_CELLS = 64, 400_000, 5_000_000
# A regime has collapsed if it is left with less than this share of the rows that it started with.
_COLLAPSED = 0.1
# With more than this share of the regimes told by the run alone, next to nothing is segmented.
_ONLY_RUNS = 0.9


def review(start: Initialised, runs: Sequence[Series], partial: bool) -> dict[str, Any]:
    """Settles which network is shown, and sets its baseline. Returns what a checkpoint keeps."""
    chosen = spread_over(runs, _MOST_RUNS, _MOST_CELLS)
    sample = [runs[index] for index in chosen]
    if start.paths:
        start.falls_back = False
    found = _inferred(start.shown, sample, partial)
    collapsed, lost = _losses(start, chosen, found)
    if len(collapsed) and start.fallback:
        earlier = _inferred(start.fallback, sample, partial)
        if len((losses := _losses(start, chosen, earlier))[0]) < len(collapsed):
            log.warning(
                "regime %s collapsed in training, so the weights from before that are kept.",
                listed([str(regime) for regime in collapsed]),
            )
            start.falls_back, found, lost = True, earlier, losses[1]
    for regime in lost:
        log.warning(
            "in training, regime %s lost most of the rows that it started with. Train for longer "
            "(trainer.max_steps, model.hold_steps), or ask for fewer regimes.",
            quote(start.names[regime]) if start.names else regime,
        )

    network = start.shown
    optimism = network.optimism(sum(len(run) for run in runs))
    network.baseline.learn((each.scores - optimism, each.path) for each in found)
    ranged = [runs[index].values for index in spread_over(runs, 4 * _MOST_RUNS, _MOST_RANGED_CELLS)]
    forecaster = None
    with going_on_without("the fit of the forecaster"):
        forecaster = _forecaster(network, sample, found)
    return {
        "ranges": asdict(ChannelRanges.of(ranged)),
        "doubt": _doubt(start, found),
        "disagreement": _disagreement(start, sample, found),
        "forecaster": forecaster,
        "reach": network.measured and tuple(network.measured),
    }


def _inferred(network: Network, runs: Sequence[Series], partial: bool) -> list[Inference]:
    network.measured = measure(network, runs)
    return infer(network, runs, partial)


def _forecaster(
    network: Network, runs: Sequence[Series], found: Sequence[Inference]
) -> dict[str, Any] | None:
    """From drawn paths, since the likeliest one hurries through phases that look alike."""
    if not isinstance(network, Dynamics) or network.forecasts_itself:
        return None
    rng, shown = np.random.default_rng(0), [each.posterior for each in found]
    chains = [each._states if isinstance(each, MergedPosterior) else each for each in shown]
    paths = [next(each.sample_paths(1, rng)) for each in chains]
    return Forecaster.learn(network, runs, paths).stored()


def _losses(
    start: Initialised, chosen: Sequence[int], found: Sequence[Inference]
) -> tuple[Int[np.ndarray, " collapsed"], Int[np.ndarray, " lost"]]:
    """The regimes that have all but vanished, and those that lost most of their first rows."""
    had, has, kept = np.zeros((3, start.network.architecture.shown_regimes))
    codes = start.network.sizes_of_parts(start.network.architecture).phases
    for index, each in zip(chosen, found, strict=True):
        if path := start.paths.get(index):
            initial = path.regime_at(np.arange(len(each.path))) // codes
            had += np.bincount(initial[initial != UNKNOWN], minlength=len(had))
            has += np.bincount(each.path, minlength=len(had))
            kept += np.bincount(initial[initial == each.path], minlength=len(had))
    return np.flatnonzero(has < _COLLAPSED * had), np.flatnonzero(kept < had / 2)


def _disagreement(
    start: Initialised, runs: Sequence[Series], found: Sequence[Inference]
) -> str | None:
    """Regimes that recur need not be in every run, and labels say what the runs share."""
    if start.network.prior.recurs or start.names:
        return None
    return disagreement(runs, [each.path for each in found])


def _doubt(start: Initialised, found: Sequence[Inference]) -> str | None:
    """Why the model explains no more than one regime would, if that is so."""
    paths = [each.path for each in found]
    if start.network.architecture.shown_regimes == 1:
        return None
    if not start.supported and start.initialiser and start.initialiser.name == "latent":
        return "its regimes add no held-out likelihood to a single one"
    if not start.supported:
        return "the data show no change that is worth its cost"
    if len(np.unique(np.concatenate(paths))) == 1:
        return "all rows fall in the same one"
    if not start.names and run_share(paths) > _ONLY_RUNS:
        return "its regimes only tell the runs apart"
    return None
