"""The picture of a segmentation, and the curve of w."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from seamline.report.accounts import accounts
from seamline.report.regimes import Regimes
from seamline.report.sketch import Bands, Sketch, Trace, room_for_channels, sketch
from seamline.report.style import (
    ACCENT,
    ALARM,
    INK,
    MUTED,
    blank_figure,
    regime_colour,
    text_width,
    tidy,
    write,
)
from seamline.report.table import LEVEL
from seamline.report.words import legend, shortened
from seamline.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# In inches. Panels are placed by hand: a layout engine would double the time to draw.
_WIDTH, _LEFT, _RIGHT, _BOTTOM, _CAPTION, _RIBBON = 11.0, 0.72, 0.2, 0.48, 0.25, 0.19
_INNER, _LINE, _SWATCH, _GAP = _WIDTH - _LEFT - _RIGHT, 0.19, 0.17, 0.2
_MOST_LINES, _MOST_LETTERS = 6, 40  # of the legend, and of a name


class _Entry(NamedTuple):
    """A regime in the legend."""

    x: float
    colour: str
    text: str


def plot_segmentation(result: Result, *, pyplot: bool = True) -> Figure:
    """The signal with its regimes shaded, over the probability of a change.

    With `pyplot=False` the figure is unknown to pyplot: it opens no window, needs no closing, and
    can be made in any thread.
    """
    return plot_channels(result, room_for_channels(result), pyplot)


def plot_channels(result: Result, room: int, pyplot: bool = False) -> Figure:
    """The same, with no more channels than there is `room` for."""
    channels = list(range(len(result.series.columns)))
    if len(channels) > room:
        channels = Regimes(result).telling_channels(room, accounts(result).evidence)
    return draw(sketch(result, channels, result.intervals(LEVEL)), titled=True, pyplot=pyplot)


def plot_weights(position: ArrayLike, log_w: ArrayLike) -> Figure:
    """Where in a run the prior expects changes: w over its mean. Unknown to pyplot."""
    log_w = np.asarray(log_w, dtype=float)
    weight = np.exp(log_w - log_w.max())
    figure = blank_figure(6, 2.8)
    axes = figure.add_axes((0.11, 0.18, 0.86, 0.76))
    axes.axhline(1, color=MUTED, linewidth=0.8, linestyle=":")
    axes.plot(position, weight / weight.mean(), color=ACCENT)
    axes.set(xlabel="position in the run", ylabel="weight of a change, w", ylim=(0, None))
    axes.margins(x=0)
    tidy(axes)
    return figure


def draw(sketch: Sketch, titled: bool = False, pyplot: bool = False) -> Figure:
    """Channels, inputs, the fit of each row if there is one, then the probability of a change."""
    lines = _legend_lines(sketch)
    above = _LINE * len(lines) + 0.04 * bool(lines)  # the legend
    below = (1 if sketch.labels is None else 2) * (_RIBBON + 0.04)  # the ribbons
    top = 0.08 + 0.3 * titled + above + below
    signals = len(sketch.traces) + len(sketch.input_traces)
    heights = [max(0.62, 2.3 / signals**0.7)] * signals
    heights += [0.55] * (sketch.row_scores is not None) + [0.75]
    total = top + sum(heights) + _CAPTION * len(heights) + _BOTTOM
    figure = blank_figure(_WIDTH, total, pyplot)

    def place(bottom: float, height: float) -> Axes:
        box = (_LEFT / _WIDTH, bottom / total, 1 - (_LEFT + _RIGHT) / _WIDTH, height / total)
        return figure.add_axes(box, sharex=figure.axes[0] if figure.axes else None)

    bottoms = total - top - np.cumsum(np.add(heights, _CAPTION))
    panels = [place(bottom, height) for bottom, height in zip(bottoms, heights, strict=True)]
    for axes, trace in zip(panels, sketch.traces, strict=False):
        _caption(axes, trace.name)
        _shade(axes, sketch.regimes, [regime_colour(k) for k in sketch.regimes.numbers], alpha=0.17)
        _signal(axes, sketch, trace, INK)
    # Inputs are not shaded: they are in no regime.
    for axes, trace in zip(panels[len(sketch.traces) :], sketch.input_traces, strict=False):
        _caption(axes, f"{shortened(trace.name, 40)} (input)", color=MUTED)
        _signal(axes, sketch, trace, MUTED)
    if sketch.row_scores is not None:
        _caption(panels[-2], "fit of each row (higher is better)", color=MUTED)
        panels[-2].plot(_numbers(sketch.x), sketch.row_scores, color=MUTED, linewidth=0.7)
        _shade(panels[-2], sketch.regimes, np.where(sketch.unlike, f"{ALARM}26", "none"))
    _changes(panels[-1], sketch)

    ribbon = place(total - top, below)
    _ribbons(ribbon, sketch)
    if lines:
        _legend(ribbon, lines, above / below)
    if titled:
        y = 1.1 + above / below
        write(ribbon, 0, y, sketch.name, 90, fontsize=11, fontweight="bold", va="bottom")
    if remark := _remark(sketch):
        write(panels[0], 1, 1.03, remark, 120, color=MUTED, fontsize=8, ha="right", va="bottom")
    _scales(panels, sketch)
    for axes, trace, height in zip(panels, sketch.traces, heights, strict=False):
        if trace.categories:
            _name_categories(axes, trace.categories, height)
    return figure


def _signal(axes: Axes, sketch: Sketch, trace: Trace, colour: str) -> None:
    x = _numbers(sketch.x)
    if trace.categories:  # Nothing lies between two categories, so no line joins them.
        axes.plot(x, trace.mean, "|", color=colour, markersize=5, markeredgewidth=0.8)
        return
    if sketch.rows_a_bin > 1:
        axes.fill_between(x, trace.low, trace.high, color=colour, alpha=0.3, linewidth=0)
    # A value between two gaps has no line to be seen by.
    known = np.pad(np.isfinite(trace.mean), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dots: dict[str, Any] = {"marker": ".", "markersize": 2.5, "markevery": alone}
    width = 1.1 if len(x) < 400 else 0.65
    axes.plot(x, trace.mean, color=colour, linewidth=width, **(dots if alone.any() else {}))
    if trace.reconstruction is not None:
        axes.plot(x, trace.reconstruction, color="#d9480f", linewidth=width, alpha=0.85)


def _name_categories(axes: Axes, names: list[str], inches: float) -> None:
    """As many names as the panel's height holds, each cut to the margin."""
    codes = range(0, len(names), -(-len(names) // int(inches / 0.1)))
    axes.set_ylim(-0.6, len(names) - 0.4)
    axes.set_yticks(codes, [""] * len(codes))
    look: dict[str, Any] = {"color": MUTED, "fontsize": 7, "ha": "right", "va": "center"}
    for code in codes:
        cuts = (shortened(names[code], most) for most in range(16, 3, -1))
        text = next((cut for cut in cuts if text_width(cut, 7) < _LEFT - 0.1), "…")
        write(axes, -0.007, code, text, transform=axes.get_yaxis_transform(), **look)


def _changes(axes: Axes, sketch: Sketch) -> None:
    within = f" within {sketch.rows_a_bin:,} rows" if sketch.rows_a_bin > 1 else ""
    _caption(axes, f"probability of a change{within}", color=ACCENT)
    x, probs = _numbers(sketch.x), sketch.change_probs
    top = next(top for top in (0.05, 0.1, 0.2, 0.5, np.inf) if not probs.max() > top)
    top = min(top, 1.0)
    axes.fill_between(x, probs, step="mid", color=ACCENT, alpha=0.35, linewidth=0)
    axes.plot(x, probs, drawstyle="steps-mid", color=ACCENT, linewidth=0.9, zorder=3)
    if len(sketch.intervals):
        bars = np.pad(_numbers(sketch.intervals), ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        axes.plot(bars, np.full(len(bars), top * 1.12), "|-", color=INK, lw=1.2, markersize=4)
        note = f"bars: {LEVEL:.0%} intervals"
        write(axes, 1, 1.03, note, color=MUTED, fontsize=8, ha="right", va="bottom")
    axes.set_ylim(0, top * 1.2)
    axes.set_yticks([0, top], ["0", f"{top:g}"])


def _ribbons(axes: Axes, sketch: Sketch) -> None:
    """The regimes' names on top, and under them the labels in greys."""
    axes.set_axis_off()
    regimes, labels = sketch.regimes, sketch.labels
    floor = 0.08 if labels is None else 0.54
    _shade(axes, regimes, [regime_colour(k) for k in regimes.numbers], (floor, 1))
    outlines = np.where(sketch.unlike, ALARM, "none")
    _shade(axes, regimes, "none", (floor, 1), edgecolors=outlines, linewidths=2, clip_on=False)
    side: dict[str, Any] = {"color": MUTED, "fontsize": 8, "ha": "right", "va": "center"}
    write(axes, -0.008, (floor + 1) / 2, "regime", **side)
    if labels is not None:
        greys = [("#aab3bf", "#dde1e7")[index % 2] for index in range(len(labels.numbers))]
        _shade(axes, labels, greys, (0, 0.46))
        write(axes, -0.008, 0.23, "labels", **side)

    look: dict[str, Any] = {"color": "white", "fontsize": 8, "weight": "bold", "va": "center"}
    edges = _numbers(regimes.edges)
    inches = np.diff(edges) / ((edges[-1] - edges[0]) or 1) * _WIDTH
    for band in np.flatnonzero(inches > 0.08):
        if text := _label(sketch.names[regimes.numbers[band]], sketch.unlike[band], inches[band]):
            middle, where = edges[band : band + 2].mean(), axes.get_xaxis_transform()
            write(axes, middle, (floor + 1) / 2, text, ha="center", transform=where, **look)


def _label(name: str, unlike: bool, inches: float) -> str:
    """The most that a band so wide can say, which may be nothing."""
    name, mark = shortened(name, _MOST_LETTERS), "!" if unlike else ""
    texts = [f"{name}: unlike training"] if unlike and inches > 1.5 else []
    texts.append(name + mark)
    if name.isdecimal() and len(name) <= 4:
        return texts[0] if inches > 0.22 else ""
    texts += [f"{name[:cut].rstrip()}…{mark}" for cut in (20, 12, 8, 5) if cut < len(name)]
    room = inches * _INNER / _WIDTH - 0.02
    return next((text for text in texts if text_width(text, 8, "bold") <= room), "")


def _legend_lines(sketch: Sketch) -> list[list[_Entry]]:
    """The names of the regimes in the picture, broken into lines as words are."""
    names = legend(sketch.names, sketch.regimes.numbers.tolist())
    lines: list[list[_Entry]] = []
    x = np.inf
    for index, (regime, name) in enumerate(names.items()):
        text = shortened(name, _MOST_LETTERS)
        width = _SWATCH + text_width(text, 8)
        if x + width > _INNER:
            if len(lines) == _MOST_LINES:
                return [*lines, [_Entry(0, "none", f"and {len(names) - index:,} more")]]
            lines.append([])
            x = 0
        lines[-1].append(_Entry(x, regime_colour(regime), text))
        x += width + _GAP
    return lines


def _legend(ribbon: Axes, lines: list[list[_Entry]], height: float) -> None:
    """By hand: Matplotlib's legend has no height until it is drawn, and drops a name like `_a`."""
    axes = ribbon.inset_axes((0, 1, 1, height), xlim=(0, _INNER), ylim=(len(lines) - 0.3, -0.5))
    axes.set_axis_off()
    for y, line in enumerate(lines):
        for x, colour, text in line:
            axes.fill_between([x, x + 0.12], y - 0.32, y + 0.32, facecolor=colour, linewidth=0)
            write(axes, x + _SWATCH, y, text, fontsize=8, va="center", transform=axes.transData)


def _scales(panels: list[Axes], sketch: Sketch) -> None:
    from matplotlib import dates, ticker

    for axes in panels[:-1]:
        axes.tick_params(bottom=False, labelbottom=False)
        axes.xaxis.get_offset_text().set_visible(False)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(3 if len(panels) > 3 else 4))
        # Matplotlib's own offset would be written where the channel's name is.
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.7g}".replace("-", "−"))
    last = panels[-1]
    first, end = _numbers(sketch.regimes.edges[[0, -1]])
    last.set_xlim(first, end if end > first else first + 1)
    last.set_xlabel(sketch.axis)
    if sketch.x.dtype.kind == "M":
        locator = dates.AutoDateLocator(tz="UTC", minticks=4, maxticks=10)
        last.xaxis.set_major_locator(locator)
        last.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))
    else:
        whole = sketch.x.dtype.kind in "iu"
        last.xaxis.set_major_locator(ticker.MaxNLocator(9, steps=[1, 2, 5, 10], integer=whole))
        form = "{x:,.0f}" if sketch.axis == "row" else "{x:.13g}"
        last.xaxis.set_major_formatter(form)
    for axes in panels:
        tidy(axes)


def _remark(sketch: Sketch) -> str:
    remarks = []
    if len(sketch.traces) < sketch.channels:
        remarks.append(f"the {len(sketch.traces)} of {sketch.channels} channels that differ most")
    if len(sketch.input_traces) < sketch.inputs:
        remarks.append(f"{len(sketch.input_traces)} of {sketch.inputs} inputs")
    if sketch.rows_a_bin > 1:
        numbers = any(not trace.categories for trace in sketch.traces)
        shown = "mean and range" if numbers else "commonest category"
        remarks.append(f"{shown} of every {sketch.rows_a_bin:,} rows")
    if any(trace.reconstruction is not None for trace in sketch.traces):
        remarks.append("reconstruction in orange")
    return " · ".join(remarks)


def _caption(axes: Axes, text: str, **look: Any) -> None:
    write(axes, 0, 1.03, text, 50, va="bottom", **look)


def _shade(
    axes: Axes, bands: Bands, colours: Any, span: tuple[float, float] = (0, 1), **look: Any
) -> None:
    from matplotlib.collections import PolyCollection

    edges, (low, high) = _numbers(bands.edges), span
    boxes = np.empty((len(edges) - 1, 4, 2))
    boxes[..., 0] = np.column_stack([edges[:-1], edges[:-1], edges[1:], edges[1:]])
    boxes[..., 1] = low, high, high, low
    look = {"linewidths": 0, "transform": axes.get_xaxis_transform(), **look}
    axes.add_collection(PolyCollection(list(boxes), facecolors=colours, **look), autolim=False)


def _numbers(x: np.ndarray) -> np.ndarray:
    from matplotlib.dates import date2num

    return date2num(x) if x.dtype.kind == "M" else x.astype(float)
