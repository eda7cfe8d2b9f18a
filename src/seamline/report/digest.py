"""What the report keeps of a result: an outline of every one, and details of a few."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.data.rates import seconds_between
from seamline.report.extras import Extras
from seamline.report.regimes import Regimes
from seamline.report.sketch import room_for_channels, sketch, unlike_segments
from seamline.report.words import (
    called,
    duration,
    legend,
    moments,
    number,
    percent,
    shortened,
)
from seamline.result import Result
from seamline.scores import adjusted_rand, covering, f1, label_changepoints
from seamline.words import listed

if TYPE_CHECKING:
    import pandas as pd


_MOST_SEGMENTS = 100  # in one series' table
_STRIP = 240  # the width of a series' strip in the overview, in its own units
_MOST_CHANGES = 8  # kept in an outline


class Change(NamedTuple):
    row: int
    rank: int  # 1 for the strongest; 0 if it has no strength
    time: str
    account: str


class Outline:
    """A line of the overview."""

    def __init__(self, index: int, result: Result, table: pd.DataFrame, open_ended: bool) -> None:
        series = result.series
        self.index, self.name, self.rows = index, shortened(series.name), len(series)
        self.segments, self.initialiser = len(table), result.initialiser
        self.scores = _scores(result)
        self.warnings = [shortened(warning, 1000) for warning in result.warnings]
        unlike = np.flatnonzero(unlike_segments(result)).tolist()
        if unlike and not any("unlike" in warning for warning in self.warnings):
            these = "Segment {} is" if len(unlike) == 1 else "Segments {} are"
            self.warnings.append(f"{these.format(listed(unlike))} unlike what training saw.")

        # Warnings first, then the worst fit, then the widest interval for the series' length.
        fit = 0.0 if result.segment_scores is None else np.nan_to_num(result.segment_scores).min()
        widths = table["start_high"].to_numpy() - table["start_low"].to_numpy()
        self.doubt = (bool(self.warnings), -fit if unlike else 0.0, widths.max() / self.rows)

        regimes = result.regimes[(np.arange(_STRIP) * 2 + 1) * self.rows // (2 * _STRIP)].tolist()
        self.strip = [(regime, len(list(same))) for regime, same in groupby(regimes)]

        self.finding, self.remarks = _finding(result), _remarks(result, open_ended)
        #: The strongest changes, in that order; without strengths, the first.
        self.changes = _strongest(result, table)


def by_strength(table: pd.DataFrame) -> tuple[Int[np.ndarray, " segment"], ...]:
    """The segments from the strongest start down, and each segment's rank, or 0."""
    strengths = table["strength"].to_numpy()
    order = np.argsort(-strengths, kind="stable")
    return order, np.where(np.isnan(strengths), 0, np.argsort(order) + 1)


def _strongest(result: Result, table: pd.DataFrame) -> list[Change]:
    order, ranks = by_strength(table)
    top, time = order[order > 0][:_MOST_CHANGES], result.series.time
    rows = table["start"].to_numpy()[top]
    times = [""] * len(top) if time is None else moments(time[rows])
    texts = table["change"].iloc[top]
    return list(map(Change, rows.tolist(), ranks[top].tolist(), times, texts))


def _scores(result: Result) -> dict[str, float]:
    """A result's scores against its series' labels, by name; empty if it has no labels."""
    labels = result.series.labels
    if labels is None:
        return {}
    truth = label_changepoints(labels)
    return {
        "covering": covering(result.changepoints, truth, len(labels)),
        "F1": f1(result.changepoints, truth, len(labels)),
        "adjusted Rand": adjusted_rand(result.regimes, labels),
    }


def _finding(result: Result) -> str:
    changes, time = result.changepoints, result.series.time
    regimes = result.regimes[[0, *changes]].tolist()
    names = legend(result.names, regimes)
    which = f" ({listed([shortened(names[k], 30) for k in regimes], 4)})" if names else ""
    if not changes:
        return f"no change found{which}"
    places = list(map(str, changes))
    if time is not None:
        places[:8] = map("{} ({})".format, changes, moments(time[changes[:8]]))
    where = "changes at rows" if len(changes) > 1 else "a change at row"
    return f"{len(changes) + 1:,} segments{which}, {where} {listed(places, 8)}"


def _remarks(result: Result, open_ended: bool) -> list[str]:
    remarks = []
    if open_ended:
        last = result.regime_probs[-1]
        likely = [k for k in np.argsort(-last)[:3] if last[k] >= 0.01]
        ends = (f"{called(result.names[k])} ({percent(last[k])})" for k in likely)
        remarks.append("ends in " + " or ".join(ends))
    if (evidence := getattr(result, "log_evidence", None)) is not None:
        remarks.append(f"log evidence {evidence:.2f}")
    if (table := getattr(result, "diagnostics", None)) is not None:
        remarks.append(
            f"R-hat at most {table['r_hat'].max():.3f}".replace("at most nan", "unknown")
        )
    return remarks


@dataclass
class Row:
    """A segment in the page's table."""

    segment: int
    regime: int
    name: str
    start: int
    end: int
    low: int
    high: int
    chance: float  # the change probabilities from `low` to `high`, summed
    times: list[str]  # of start, low and high
    lasts: str
    fit: float | None
    unlike: bool
    model: str
    parameters: list[tuple[str, str]]
    rank: int
    strength: float
    change: str


class Details:
    """All that one series' section shows, in bounded size."""

    def __init__(
        self,
        outline: Outline,
        result: Result,
        table: pd.DataFrame,
        changed: Float[np.ndarray, " channel"],
    ) -> None:
        self.outline = outline
        self.regimes = Regimes(result)
        intervals = table[["start_low", "start_high"]].to_numpy()[1:]
        channels = self.regimes.telling_channels(room_for_channels(result), changed)
        self.sketch = sketch(result, channels, intervals)
        self.extras = Extras(result)
        unlike = unlike_segments(result)
        order, ranks = by_strength(table)
        order = np.append(0, order[order > 0])
        shown = np.sort(order[np.argsort(~unlike[order], kind="stable")[:_MOST_SEGMENTS]])
        self.table = _rows(result, table.iloc[shown], unlike, ranks)


def _rows(result: Result, table: pd.DataFrame, unlike: np.ndarray, ranks: np.ndarray) -> list[Row]:
    time, scores = result.series.time, result.segment_scores
    models = getattr(result, "segment_models", None)
    parameters = getattr(result, "parameters", None)
    numbers = table[["segment", "regime", "start", "end", "start_low", "start_high"]].to_numpy()
    times, seconds = [], None
    if time is not None:
        times = moments(time[numbers[:, [2, 4, 5]].ravel()])
        seconds = seconds_between(time[numbers[:, 2]], time[numbers[:, 3].clip(max=len(time) - 1)])
    rows = []
    for index, (segment, regime, start, end, low, high) in enumerate(numbers.tolist()):
        estimates = parameters[segment] if parameters else {}
        rows.append(
            Row(
                segment=segment,
                regime=regime,
                name=result.names[regime],
                start=start,
                end=end,
                low=low,
                high=high,
                chance=min(1.0, float(result.change_probs[low : high + 1].sum())),
                times=times[3 * index : 3 * index + 3],
                lasts="" if seconds is None else duration(seconds[index]),
                fit=None if scores is None else float(scores[segment]),
                unlike=bool(unlike[segment]),
                model=models[segment] if models else "",
                parameters=[(name, number(value, 3)) for name, value in estimates.items()][:8],
                rank=int(ranks[segment]),
                strength=table["strength"].iloc[index],
                change=table["change"].iloc[index],
            )
        )
    return rows
