"""A last pass over the training runs: how well they fit, and whether a regime has collapsed."""

from collections.abc import Sequence

import numpy as np

from seamline.data.series import Series, spread_over
from seamline.errors import log
from seamline.init.known_rows import UNKNOWN
from seamline.init.network import Initialised
from seamline.model.inference import infer
from seamline.words import quote

_MOST_RUNS, _MOST_CELLS = 64, 400_000


def review(start: Initialised, runs: Sequence[Series], partial: bool) -> None:
    network, chosen = start.network, spread_over(runs, _MOST_RUNS, _MOST_CELLS)
    found = infer(network, [runs[index] for index in chosen], partial)
    optimism = network.optimism(sum(len(run) for run in runs))
    network.baseline.learn((each.scores - optimism, each.path) for each in found)

    had, kept = np.zeros((2, network.architecture.shown_regimes))
    for index, each in zip(chosen, found, strict=True):
        if path := start.paths.get(index):
            initial = path.regime_at(np.arange(len(each.path)))
            initial //= network.prior.phases
            had += np.bincount(initial[initial != UNKNOWN], minlength=len(had))
            kept += np.bincount(initial[initial == each.path], minlength=len(had))
    for regime in np.flatnonzero(kept < had / 2):
        log.warning(
            "in training, regime %s lost most of the rows that it started with. Train for longer "
            "(trainer.max_steps, model.hold_steps), or ask for fewer regimes.",
            quote(start.names[regime]) if start.names else regime,
        )
