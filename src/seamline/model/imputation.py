"""Draws of a run's missing cells, given the rest of it."""

import numpy as np
import torch
from jaxtyping import Float

from seamline.data import Series
from seamline.data.categories import one_hot
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.smoothing import MARGIN
from seamline.model.posterior import StatePosterior
from seamline.model.support import Support


def imputed(
    network: Tied,
    support: Support,
    series: Series,
    count: int,
    partial: bool,
    rng: np.random.Generator,
) -> Float[np.ndarray, "count row channel"]:
    """Each draw has a path of regimes, states along that path, and cells from those states."""
    filled = np.repeat(series.values[None].astype(np.float64), count, 0)
    missing = np.isnan(series.values)
    if not len(gaps := np.flatnonzero(missing.any(1))):
        return filled
    run, done = network.scaled(one_hot(series), partial), 0
    q = StatePosterior(network, run, series.name, partial)
    (chain,) = network.prior.posterior(q.log_lik, partial=partial)
    for paths in q.paths(chain, count, rng):
        draws = slice(done, done := done + len(paths))
        for rows in np.split(gaps, np.flatnonzero(np.diff(gaps) > 2 * MARGIN) + 1):
            first = max(0, rows[0] - MARGIN)
            states, _ = q.states(paths[:, first : rows[-1] + 1 + MARGIN], rng, first)
            inputs = None if run.inputs is None else run.inputs[torch.from_numpy(rows)]
            cells = support.emitted(run, states[:, rows - first], paths[:, rows], inputs, rng)
            filled[draws, rows] = np.where(missing[rows], cells, series.values[rows])
    return filled
