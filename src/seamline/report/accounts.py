"""What changed at each change, in words: which channels, and from what to what."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seamline.report.columns import Columns
from seamline.report.contrasts import Contrasts
from seamline.report.words import number, percent, shortened
from seamline.result import Result

_NOTHING = "no clear difference in level, slope, spread, period or correlation"
_MOST_NAMED, _MOST_ASPECTS, _MOST_LETTERS = 3, 2, 40  # channels, and of each channel
_NEARLY = -2.0  # nats; worth a guess where nothing is clear, since something did change


class Accounts(NamedTuple):
    #: One for each change.
    texts: list[str]
    #: The nats in favour of each channel's having changed, summed over the changes.
    evidence: Float[np.ndarray, " channel"]


def accounts(result: Result) -> Accounts:
    """From the series and its changepoints alone, so that every engine's are told alike."""
    by_channel = np.zeros(len(result.series.columns))
    if not len(result.changepoints):
        return Accounts([], by_channel)
    writer = _Writer(result)
    np.add.at(by_channel, writer.columns.channel, writer.evidence.clip(0).sum(axis=0))
    correlated = writer.contrasts.correlation.evidence.clip(0).sum(axis=0)
    for side in writer.contrasts.pairs:
        np.maximum.at(by_channel, writer.columns.channel[side], correlated)
    return Accounts([writer.account(at) for at in range(len(result.changepoints))], by_channel)


class _Writer:
    def __init__(self, result: Result) -> None:
        series = self._series = result.series
        self.columns = Columns(result)
        bounds = np.array([0, *result.changepoints, len(series)])
        self.contrasts = Contrasts(self.columns, bounds)
        every = [*self.contrasts.own.values(), *self.contrasts.gains]
        self.evidence = np.max([contrast.evidence for contrast in every], axis=0)
        self._names = [shortened(series.columns[at], _MOST_LETTERS) for at in self.columns.channel]

    def account(self, change: int) -> str:
        evidence = self.evidence[change]
        changed = np.flatnonzero(evidence > 0)
        # Each channel's most telling column, strongest first.
        best: dict[int, int] = {}
        for column in changed[np.argsort(-evidence[changed], kind="stable")].tolist():
            best.setdefault(self.columns.channel[column], column)
        clauses = [self._channel(change, column) for column in list(best.values())[:_MOST_NAMED]]
        if len(best) > _MOST_NAMED:
            count = f"{len(best):,} of {len(self._series.columns):,} channels"
            return f"{count}: {'; '.join(clauses)}; and {len(best) - _MOST_NAMED:,} more"
        clauses += self._correlations(change, _MOST_NAMED - len(clauses))
        if not clauses and evidence.max() > _NEARLY:
            guess = self._channel(change, int(evidence.argmax()), evidence.max())
            return f"no clear difference; perhaps {guess}"
        return "; ".join(clauses) or _NOTHING

    def _channel(self, change: int, column: int, least: float = 0) -> str:
        name = self._names[column]
        if self.columns.code[column] >= 0:
            return f"{name}: {self._shares(change, column)}"
        contrasts = [*self.contrasts.own.items(), *enumerate(self.contrasts.gains)]
        found = [(kind, c) for kind, c in contrasts if c.evidence[change, column] >= least]
        found.sort(key=lambda item: -item[1].evidence[change, column])
        gains, own = [], []
        for kind, contrast in found[:_MOST_ASPECTS]:
            before, after = contrast.values[:, change, column].tolist()
            if isinstance(kind, int):
                per = shortened(self._series.input_columns[kind], _MOST_LETTERS)
                gains.append(f"{name} per {per}: {_from_to(before, after)}")
            else:
                own.append(self._aspect(str(kind), column, before, after))
        return "; ".join(gains + [f"{name}: {', '.join(own)}"] * bool(own))

    def _aspect(self, kind: str, column: int, before: float, after: float) -> str:
        if kind == "period":
            ends = ("none" if math.isnan(p) else _rows(p) for p in (before, after))
            text = "period {} → {}".format(*ends)
            return text.replace(" →", " rows →") if math.isnan(after) else f"{text} rows"
        if kind == "missing":
            return f"missing {percent(before)} → {percent(after)}"
        if kind == "spread" and max(before, after) > 2 * min(before, after):
            return f"spread {number(before, 2)} → {number(after, 2)}"
        if kind == "level" and self.contrasts.counts[column]:
            kind = "rate"
        return f"{kind} {_from_to(before, after)}" + f" {self.columns.per}" * (kind == "slope")

    def _shares(self, change: int, column: int) -> str:
        channel, shares = (
            self.columns.channel[column],
            self.contrasts.own["level"].values[:, change],
        )
        names = self._series.categories[self._series.columns[channel]]

        def name(at: int) -> str:
            return shortened(names[self.columns.code[at]], _MOST_LETTERS)

        def most(at: int, share: float) -> str:
            return name(at) if share == 1 else f"mostly {name(at)} ({percent(share)})"

        shares = np.where(self.columns.channel == channel, shares, 0).clip(0, 1).round(6)
        (old, new), (before, after) = shares.argmax(axis=1), shares.max(axis=1)
        if old != new and min(before, after) > 0.5:
            return f"{most(old, before)} → {most(new, after)}"
        return "share of {} {} → {}".format(name(column), *map(percent, shares[:, column]))

    def _correlations(self, change: int, most: int) -> list[str]:
        """Of channels that are otherwise steady: more noise in one weakens all its correlations."""
        (values, evidence), pairs = self.contrasts.correlation, self.contrasts.pairs
        found = np.flatnonzero(evidence[change] > 0)
        found = found[(self.evidence[change, pairs[:, found]] <= 0).all(axis=0)]
        return [
            "{} and {}: ".format(*(self._names[column] for column in pairs[:, pair]))
            + "correlation {:z.2f} → {:z.2f}".format(*values[:, change, pair])
            for pair in found[np.argsort(-evidence[change, found], kind="stable")[:most]]
        ]


def _rows(period: float) -> str:
    return f"{period:,.0f}" if period >= 10 else f"{period:.2g}"


def _from_to(before: float, after: float) -> str:
    """Both to the same place: that of the second digit of their difference."""
    decimals = 1 - math.floor(math.log10(abs(after - before) or 1) + 1e-6)
    largest = max(abs(before), abs(after))
    if 1e-4 <= largest < 1e15:
        ends = [f"{value:z,.{max(decimals, 0)}f}" for value in (before, after)]
    else:
        digits = max(2, decimals + 1 + math.floor(math.log10(largest or 1)))
        ends = [f"{round(value, decimals):z.{digits}g}" for value in (before, after)]
    return " → ".join(ends)
