"""What only one engine gives: exact counts, parameters and graphs; MCMC traces and diagnostics.

Results are asked for these by name, so that the report imports neither engine.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from seamline.report.style import ACCENT, MUTED, blank_figure, data_uri, regime_colour, tidy, write
from seamline.report.words import number, percent
from seamline.result import Result

_MOST_BARS, _MOST_GRAPHS, _MOST_TRACES, _MOST_QUANTITIES, _MOST_DRAWS = 14, 8, 9, 40, 500


@dataclass
class Bar:
    count: int
    length: float  # 0 to 1
    text: str
    chosen: bool


@dataclass
class Graph:
    segment: int
    regime: int
    edges: Bool[np.ndarray, "channel channel"]
    probs: Float[np.ndarray, "channel channel"]


class Extras:
    """A bounded copy of a result's extras; each is empty or None if the result lacks it."""

    def __init__(self, result: Result) -> None:
        self.columns = result.series.columns
        self.divergences: int | None = getattr(result, "divergences", None)
        self.count_probs = _count_probs(result)
        self.count_scores = [] if self.count_probs else _count_scores(result)
        self.graphs = _graphs(result)

        self.diagnostics: list[tuple[str, dict[str, float]]] = []
        table = getattr(result, "diagnostics", None)
        traces = getattr(result, "traces", None) or {}
        names = list(traces)
        if table is not None:
            worst = table["r_hat"].fillna(1).sort_values(ascending=False, kind="stable").index
            kept = table[table.index.isin(worst[:_MOST_QUANTITIES])]
            self.diagnostics = [(str(name), dict(row)) for name, row in kept.iterrows()]
            rank = {name: place for place, name in enumerate(worst)}
            names.sort(key=lambda name: rank.get(name, len(rank)))
        self.quantities = max(len(traces), 0 if table is None else len(table))
        self.traces = {
            name: _thinned(traces[name]) for name in traces if name in names[:_MOST_TRACES]
        }

    def graphs_picture(self) -> str:
        from matplotlib.collections import LineCollection

        across = 4
        down = -(-len(self.graphs) // across)
        figure = blank_figure(11, 2.6 * down)
        turn = np.pi / 2 - 2 * np.pi * (np.arange(len(self.columns)) + 0.5) / len(self.columns)
        nodes = np.column_stack([np.cos(turn), np.sin(turn)])
        for index, graph in enumerate(self.graphs):
            row, column = divmod(index, across)
            axes = figure.add_axes((column / across, 1 - (row + 1) / down, 1 / across, 1 / down))
            axes.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.4), aspect="equal")
            axes.set_axis_off()
            for shown, style in ((~graph.edges & (graph.probs > 0.05), ":"), (graph.edges, "-")):
                pairs = np.argwhere(np.triu(shown, 1))
                widths = (0.3 + 1.7 * graph.probs[tuple(pairs.T)]) * min(1, 12 / len(nodes))
                lines = LineCollection(list(nodes[pairs]), linewidths=widths, linestyles=style)
                lines.set_color(ACCENT if style == "-" else MUTED)
                axes.add_collection(lines)
            size = min(15, 380 / len(nodes))  # of a node, in points
            colour = regime_colour(graph.regime)
            axes.scatter(nodes[:, 0], nodes[:, 1], s=size**2, color=colour, linewidths=0, zorder=3)
            write(axes, 0.5, 0.94, f"segment {graph.segment}", ha="center", fontweight="bold")
            look: dict[str, Any] = {"color": "white", "ha": "center", "va": "center_baseline"}
            for channel, (x, y) in enumerate(nodes):
                write(axes, x, y, str(channel), fontsize=size / 2, transform=axes.transData, **look)
        return data_uri(figure)

    def traces_picture(self) -> str:
        across = min(3, len(self.traces))
        down = -(-len(self.traces) // across)
        height = 1.45 * down + 0.3
        figure = blank_figure(11, height)
        margins = {"left": 0.06, "right": 0.985, "top": 1 - 0.27 / height, "bottom": 0.3 / height}
        grid = figure.add_gridspec(down, across, hspace=0.55, wspace=0.18, **margins)
        for index, (name, (draws, chains)) in enumerate(self.traces.items()):
            axes = figure.add_subplot(grid[index])
            for chain, values in enumerate(chains):
                axes.plot(draws, values, color=regime_colour(chain), linewidth=0.5, alpha=0.75)
            axes.margins(x=0)
            axes.ticklabel_format(useOffset=False, style="plain")
            write(axes, 0, 1.04, name, 40, va="bottom")
            tidy(axes)
        return data_uri(figure)


def _thinned(trace: Float[np.ndarray, "chain draw"]) -> tuple[np.ndarray, np.ndarray]:
    draws = np.arange(0, trace.shape[1], -(-trace.shape[1] // _MOST_DRAWS))
    return draws, np.asarray(trace)[:8, draws]


def _count_probs(result: Result) -> list[Bar]:
    probs = getattr(result, "count_probs", None)
    if probs is None:
        return []
    chosen = len(result.changepoints) + 1
    likely = [k for k in np.argsort(-probs)[:_MOST_BARS].tolist() if probs[k] >= 0.001]
    counts = sorted({*likely, chosen} & set(range(len(probs))))
    return [Bar(k, probs[k] / probs.max(), percent(probs[k]), k == chosen) for k in counts]


def _count_scores(result: Result) -> list[Bar]:
    scores = {k: score for k, score in result.count_scores.items() if np.isfinite(score)}
    if len(scores) < 2:
        return []
    ranked = sorted(scores, key=lambda k: -scores[k])[: 3 * _MOST_BARS]
    best, worst = scores[ranked[0]], scores[ranked[-1]]
    return [
        Bar(k, (scores[k] - worst) / ((best - worst) or 1), number(scores[k], 5), k == ranked[0])
        for k in sorted(ranked)
    ]


def _graphs(result: Result) -> list[Graph]:
    graphs, probs = getattr(result, "graphs", None), getattr(result, "edge_probs", None)
    if graphs is None:
        return []
    bounds = np.array([0, *result.changepoints, len(result.series)])
    longest = sorted(np.argsort(-np.diff(bounds), kind="stable")[:_MOST_GRAPHS].tolist())
    return [
        Graph(
            k,
            int(result.regimes[bounds[k]]),
            np.asarray(graphs[k], dtype=bool),
            np.asarray(graphs[k] if probs is None else probs[k], dtype=float),
        )
        for k in longest
    ]
