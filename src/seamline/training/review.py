"""A last pass over the training runs: how well they fit, and whether a regime has collapsed."""

from collections.abc import Sequence

import numpy as np

from seamline.data import Series
from seamline.errors import log
from seamline.init.vocabulary import MOST_WINDOWS
from seamline.model.inference import infer
from seamline.training.begin import Beginning, spread_over

_MOST_RUNS, _MOST_CELLS = 64, 400_000


def review(beginning: Beginning, runs: Sequence[Series], partial: bool) -> None:
    network, sizes = beginning.network.eval(), beginning.network.architecture
    chosen = spread_over(runs, _MOST_RUNS, _MOST_CELLS)
    found = infer(network, [runs[index] for index in chosen], partial)

    # New windows lie further from the codes than those that placed them: by about twice Akaike's
    # correction, as measured on halves of real series.
    optimism = 0.0
    if sizes.widths:
        windows = min(sum(len(run) for run in runs), MOST_WINDOWS)
        optimism = 2 * sizes.windows.views * sizes.state * sizes.codes / windows
    network.typical.learn((each.scores - optimism, each.path) for each in found)

    had, kept = np.zeros((2, sizes.regimes))
    for index, each in zip(chosen, found, strict=True):
        if guide := beginning.guides.get(index):
            start = guide.regime_at(np.arange(len(each.path)))
            had += np.bincount(start, minlength=sizes.regimes)
            kept += np.bincount(start[start == each.path], minlength=sizes.regimes)
    for regime in np.flatnonzero(kept < had / 2):
        log.warning(
            "in training, regime %d lost most of the rows that it started with. Train for longer "
            "(trainer.max_steps, model.hold_steps), or ask for fewer regimes.",
            regime,
        )
