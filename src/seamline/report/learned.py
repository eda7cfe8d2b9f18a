"""Pictures of what a model of hidden dynamics has learned: states, flows, switches, durations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from seamline.report.style import INK, MUTED, data_uri, panels, regime_colour, write
from seamline.report.words import called
from seamline.result import Learned, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

States = Float[np.ndarray, "row state"]
Regimes = Int[np.ndarray, " row"]

_MOST_POINTS, _POINTS_A_RUN, _ARROWS_ACROSS = 6000, 1500, 11
_MOST_FLOWS, _MOST_NUMBERED, _LONGEST = 11, 8, 100_000


class Gathered:
    """The first results' states, and the model that they came from."""

    def __init__(self, learned: Learned, names: list[str]) -> None:
        self.learned, self._names = learned, names
        self._states: list[States] = []
        self._regimes: list[Regimes] = []
        self._longest = 1

    def add(self, result: Result) -> None:
        lengths = np.diff([0, *result.changepoints, len(result.regimes)])
        self._longest = max(self._longest, int(lengths.max()))
        if result.states is not None and sum(map(len, self._states)) < _MOST_POINTS:
            stride = 1 + len(result.states) // _POINTS_A_RUN
            self._states.append(result.states[::stride].copy())
            self._regimes.append(result.regimes[::stride].copy())

    def flows_picture(self) -> str:
        states, regimes = np.concatenate(self._states), np.concatenate(self._regimes)
        plane = _Plane(states)
        has_flows = self.learned.following(states[:1]) is not None
        flows = np.unique(regimes)[: _MOST_FLOWS * has_flows]
        figure, (first, *others) = panels(1 + len(flows), 2.9, 2.8, 5 if len(flows) == 4 else 4)
        _scatter(first, plane, states, regimes)
        write(first, 0, 1.03, "the states, by regime", va="bottom")
        for axes, regime in zip(others, flows, strict=True):
            self._flow(axes, plane, states[regimes == regime], regime)
            axes.set_xlim(first.get_xlim())
            if states.shape[1] > 1:
                axes.set_ylim(first.get_ylim())
            write(axes, 0, 1.03, f"flow in {called(self._names[regime])}", 30, va="bottom")
        return data_uri(figure)

    def _flow(self, axes: Axes, plane: _Plane, own: States, regime: int) -> None:
        """Over the regime's own states, and in the other directions at their mean."""
        colour, points = regime_colour(regime), plane.points(own)
        low, high = np.quantile(points, [0.01, 0.99], axis=0)
        sides = np.linspace(low, high, _ARROWS_ACROSS).T
        grid = np.stack(np.meshgrid(*sides), -1).reshape(-1, len(sides))
        starts = own.mean(0) + (grid - points.mean(0)) @ plane.axes.T
        following = self.learned.following(starts)
        assert following is not None
        moves = (following[:, regime] - starts) @ plane.axes
        if len(sides) == 1:
            axes.axhline(0, color=MUTED, linewidth=0.8, linestyle=":")
            axes.plot(grid, moves, color=colour)
            axes.set(xlabel="state", ylabel="its move in a row")
        else:
            axes.plot(*points.T, ".", color=colour, markersize=2, alpha=0.3)
            if moves.any():
                axes.quiver(*grid.T, *moves.T, color=INK, angles="xy", width=0.005)

    def segments_picture(self) -> str:
        figure, (left, right) = panels(2, 5.8, 3.0)
        switches, count = self.learned.switches, len(self._names)
        left.imshow(switches, "Blues", vmin=0, vmax=1, aspect="auto")
        left.set(xlabel="next regime", ylabel="regime that ends")
        if count <= _MOST_NUMBERED:
            left.set(xticks=range(count), yticks=range(count))
            for (row, column), chance in np.ndenumerate(switches):
                colour = "white" if chance > 0.6 else INK
                left.text(
                    column, row, f"{chance:.2f}", color=colour, ha="center", va="center", size=9
                )
        write(left, 0, 1.03, "switches", va="bottom")

        rows = min(_LONGEST, 2 + 3 * self._longest // 2)
        for regime, chances in enumerate(self.learned.durations(rows)):
            right.plot(np.arange(1, rows + 1), chances, color=regime_colour(regime), linewidth=1.2)
        right.set(xlabel="rows in a segment", ylabel="chance", xlim=(0, rows), ylim=(0, None))
        write(right, 0, 1.03, "durations", va="bottom")
        return data_uri(figure)


def plot_states(states: States, regimes: Regimes) -> Figure:
    stride = 1 + len(states) // _MOST_POINTS
    figure, (axes,) = panels(1, 4, 3.6)
    _scatter(axes, _Plane(states[::stride]), states[::stride], regimes[::stride])
    write(axes, 0, 1.03, "the states, by regime", va="bottom")
    return figure


class _Plane:
    """The two directions in which the states vary most, or the one that they have."""

    def __init__(self, states: States) -> None:
        self._centre = states.mean(0)
        centred = (states - self._centre).astype(np.float64)
        self.axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :2]

    def points(self, states: States) -> Float[np.ndarray, "row direction"]:
        return (states - self._centre) @ self.axes


def _scatter(axes: Axes, plane: _Plane, states: States, regimes: Regimes) -> None:
    """A state of one dimension is set against the rows."""
    points = np.column_stack([plane.points(states), np.arange(len(states))])[:, :2]
    for regime in np.unique(regimes):
        axes.plot(*points[regimes == regime].T, ".", color=regime_colour(regime), ms=2, alpha=0.6)
    names = ("state", "point") if states.shape[1] == 1 else ("main direction", "second direction")
    axes.set(xlabel=names[0], ylabel=names[1])
