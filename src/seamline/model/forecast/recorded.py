"""The forecaster that training recorded, or a stand-in for a checkpoint that has none."""

from typing import Any

import numpy as np

from seamline.data import Series
from seamline.errors import SeamlineError, log
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.walk import simulated
from seamline.model.forecast.forecaster import Forecaster

_SIMULATED_ROWS, _FEWEST_RUNS, _MOST_RUNS = 20_000, 4, 64
_RECURRING_ROWS, _MOST_ORDERED_ROWS = 2000, 50_000


def forecaster_of(network: Dynamics, own: dict[str, Any]) -> Forecaster | None:
    """`own` is a checkpoint's "seamline". None leaves each run to be its own teacher."""
    if own.get("forecaster"):
        try:
            return Forecaster.restore(own["forecaster"])
        except (LookupError, TypeError):
            raise SeamlineError("this checkpoint's forecaster is damaged. Retrain.") from None
    try:
        return _from_simulation(network)
    except SeamlineError:
        log.warning(
            "this checkpoint records no forecaster and cannot simulate, so a forecast knows only "
            "the regimes that its run has shown. Retrain for better ones."
        )
        return None


def _from_simulation(network: Dynamics) -> Forecaster:
    prior, rows = network.prior, _RECURRING_ROWS
    if not prior.recurs:  # its segments scale with the run, so that must have the usual length
        rows = max(min(network.scaling.usual_rows, _MOST_ORDERED_ROWS), prior.regimes)
    count = int(np.clip(_SIMULATED_ROWS // rows, _FEWEST_RUNS, _MOST_RUNS))
    values, paths = simulated(network, rows, count, seed=0)
    return Forecaster.learn(network, [Series(run, "simulated", []) for run in values], list(paths))
