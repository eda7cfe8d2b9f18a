"""The pictures that a dashboard shows of a model in training."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Float

from seamline.data import Series
from seamline.data.categories import one_hot
from seamline.model import Model
from seamline.model.dynamics.family import Dynamics
from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.steps import given_before
from seamline.report import plot_weights
from seamline.report.dashboard import plot_reconstruction, plot_samples, plot_w_along
from seamline.report.learned import plot_states
from seamline.report.plots import plot_channels
from seamline.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many rows of recurring regimes are segmented, and so many are drawn close up or simulated.
_MOST_ROWS, _CLOSE_ROWS = 5000, 150
_MOST_CHANNELS = 3


def pictures(model: Model, run: Series, partial: bool) -> Iterator[tuple[str, "Figure"]]:
    """Those that this model has, by name."""
    network, (run,) = model.network, model._matched(run)
    if network.prior.recurs and len(run) > _MOST_ROWS:
        arrays = {key: getattr(run, key) for key in ("values", "time", "labels", "inputs")}
        cut = {key: own[:_MOST_ROWS] for key, own in arrays.items() if own is not None}
        run = replace(run, **cut, known=())
    (result,) = model._results([run], partial)
    yield "segmentation", plot_channels(result, _MOST_CHANNELS)
    if result.reconstruction is not None:
        yield "reconstruction", plot_reconstruction(run, result.reconstruction[:_CLOSE_ROWS])
    if result.states is not None:
        yield "states", plot_states(result.states, result.regimes)
    draws = isinstance(network, Dynamics) and network.is_density and network.can_draw
    if draws and not model.inputs:
        yield "samples", plot_samples(model.simulate(max(_CLOSE_ROWS, network.prior.regimes), 2))
    if not network.prior.recurs:
        yield "w", plot_weights(np.arange(200) / 200, np.log(model.change_weights(200)))
    elif isinstance(network, Tied) and network.w:
        yield "w", plot_w_along(_log_w(network, result), result.regimes)


@torch.no_grad()
def _log_w(network: Tied, result: Result) -> Float[np.ndarray, "time regime"]:
    states = torch.tensor(result.states)[None]
    inputs = network.scaled(one_hot(result.series)).inputs
    before = given_before(states, None if inputs is None else inputs[None])
    return network.log_w(before, torch.ones_like(states[..., 0]))[0].numpy()
