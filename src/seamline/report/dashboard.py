"""Small pictures for a dashboard, which must be quick to draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from seamline.data import Series
from seamline.report.style import ACCENT, INK, MUTED, panels, regime_colour, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 3


def plot_reconstruction(run: Series, expected: Float[np.ndarray, "row channel"]) -> Figure:
    """The run's first rows, in the channel whose expectation varies most beside its noise."""
    seen = run.values[: len(expected)]
    channel = int((expected.var(0) / (np.nan_to_num(seen - expected).var(0) + 1e-30)).argmax())
    figure, (axes,) = panels(1, 8, 2.4)
    axes.plot(seen[:, channel], ".", color=MUTED, markersize=3)
    axes.plot(expected[:, channel], color=ACCENT)
    write(axes, 0, 1.03, f"{run.columns[channel]}: seen, and reconstructed", va="bottom")
    return figure


def plot_samples(runs: Sequence[Series]) -> Figure:
    """Simulated runs, end to end. Many channels are shown as an image."""
    values = np.concatenate([run.values for run in runs])
    figure, (axes,) = panels(1, 8, 2.4)
    if values.shape[1] > _MOST_LINES:
        standard = (values - values.mean(0)) / (values.std(0) + 1e-30)
        axes.imshow(standard.T, "Greys", aspect="auto", interpolation="nearest")
        axes.set(yticks=[], ylabel="channel")
    else:
        axes.plot(values, color=INK, linewidth=0.8)
    for first in np.cumsum([len(run) for run in runs[:-1]]):
        axes.axvline(first, color=ACCENT)
    _ribbon(axes, np.concatenate([np.asarray(run.labels) for run in runs]))
    write(axes, 0, 1.03, f"{len(runs)} runs that the model draws, and their regimes", va="bottom")
    return figure


def plot_w_along(
    log_w: Float[np.ndarray, "time regime"], regimes: Int[np.ndarray, " time"]
) -> Figure:
    figure, (axes,) = panels(1, 8, 2.4)
    for regime, own in enumerate(log_w.T):
        axes.plot(np.where(regimes == regime, np.nan, own), color=regime_colour(regime), lw=1)
    _ribbon(axes, regimes)
    write(axes, 0, 1.03, "log w on each other regime's beginning", va="bottom")
    return figure


def _ribbon(axes: Axes, regimes: Int[np.ndarray, " time"]) -> None:
    firsts = np.flatnonzero(np.diff(regimes, prepend=-1))
    spans = list(zip(firsts.tolist(), np.diff(firsts, append=len(regimes)).tolist(), strict=True))
    colours = [regime_colour(regime) for regime in regimes[firsts]]
    axes.broken_barh(
        spans, (0, 0.04), facecolors=colours, transform=axes.get_xaxis_transform(), zorder=3
    )
    axes.set_xlim(0, len(regimes))
