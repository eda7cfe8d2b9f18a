"""What each regime is like, gathered from results one at a time in bounded memory."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.data.rates import seconds_between
from seamline.report.words import duration, number, percent, shortened
from seamline.result import Result

_SAMPLED_ROWS = 20_000  # of one series, for its means and spreads
_MOST_REGIMES = 12  # described; those with the most rows
_STRETCH_ROWS = 150
_CANDIDATES = 15  # stretches kept of a regime, of which the three most typical are shown
_LAGS = (1, 3, 9)  # rows over which speed is measured: noise hides a slow cycle from one move
_MOST_CORRELATED = 64  # channels among which correlations are looked for
_NOTABLE = 0.35  # a shift in standard deviations, the log of a ratio, or a change of correlation


@dataclass
class Portrait:
    """One regime, ready to show. Each stretch is an SVG path through a box of 100 by 100."""

    regime: int
    name: str
    share: float
    segments: int
    lasts: str
    traits: list[tuple[str, str]]  # a channel, and how it differs from the other regimes
    stretches: dict[str, list[str]]  # by channel


@dataclass
class _Seen:
    # Per channel: cells, their sum, sum of squares, sum of squares about each series' own mean,
    # then for each lag the pairs of cells that far apart, and the sum of their squared differences.
    sums: Float[np.ndarray, "sum channel"]
    products: Float[np.ndarray, "channel channel"]  # about each series' own mean
    # For each categorical channel, the rows of each category.
    categories: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    lengths: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    stretches: list[Float[np.ndarray, "row channel"]] = field(default_factory=list)


class Regimes:
    """Statistics by regime number, over results that share their channels."""

    def __init__(self, first: Result) -> None:
        self.columns, self.names = first.series.columns, first.names
        # Sums are taken in the first series' range, so that large offsets cost no precision.
        sample = first.series.values[_sampled_rows(len(first.series))]
        low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
        self._origin = np.nan_to_num(low)
        self._unit = np.where(high > low, high - low, 1.0)
        self._seen: dict[int, _Seen] = {}
        self._rows = 0
        self.count = 0  # of regimes, described or not
        self.add(first)

    def matches(self, result: Result) -> bool:
        """Whether the result has these channels, and calls no regime by another name."""
        names = zip(self.names, result.names, strict=False)
        return self.columns == result.series.columns and all(ours == its for ours, its in names)

    def add(self, result: Result) -> None:
        series = result.series
        self.names = max(self.names, result.names, key=len)
        self._rows += len(series)
        bounds = np.array([0, *result.changepoints, len(series)])
        start, end, kind = bounds[:-1], bounds[1:], result.regimes[bounds[:-1]]
        time = series.time
        seconds = (
            None
            if time is None
            else seconds_between(time[start], time[end.clip(max=len(time) - 1)])
        )

        rows = _sampled_rows(len(series))
        values, regimes = self._scaled(series.values[rows]), result.regimes[rows]
        before = rows - np.array(_LAGS)[:, None]
        moves = values - self._scaled(series.values[before.clip(min=0)])
        moves[before < start[np.searchsorted(start, rows, side="right") - 1]] = np.nan

        totals = np.bincount(kind, weights=end - start)
        for regime in np.argsort(-totals, kind="stable")[: 4 * _MOST_REGIMES].tolist():
            if not totals[regime]:
                break
            inside = values[regimes == regime]
            sums = _sums(inside, moves[:, regimes == regime])
            centred = np.nan_to_num(inside - sums[1] / sums[0].clip(min=1))[:, :_MOST_CORRELATED]
            products = centred.T @ centred
            seen = self._seen.setdefault(regime, _Seen(0 * sums, 0 * products))
            seen.sums += sums
            seen.products += products
            for channel, column in enumerate(self.columns):
                if names := series.categories.get(column):
                    codes = series.values[rows[regimes == regime], channel]
                    codes = codes[(codes >= 0) & (codes < len(names))].astype(int)
                    seen.categories[channel].update(names[code] for code in codes)
            own = kind == regime
            seen.lengths += (end - start)[own].tolist()
            seen.seconds += [] if seconds is None else seconds[own].tolist()
            room = min(5, _CANDIDATES - len(seen.stretches))
            for first, last in _windows(start[own], end[own], room):
                seen.stretches.append(self._scaled(series.values[first:last]))
        self.count = max(self.count, len(self._seen), int(np.count_nonzero(totals)))

    def telling_channels(
        self, most: int, changed: Float[np.ndarray, " channel"] | None = None
    ) -> list[int]:
        """The channels that differ most between regimes, in the data's order.

        Those with evidence of having `changed` come first: regimes' means say nothing of slopes.
        """
        effects = [np.abs(self._contrast(regime)[0]).max(axis=0) for regime in self._largest()]
        keys = [-np.mean(effects, axis=0)] + ([] if changed is None else [-changed])
        return sorted(np.lexsort(keys)[:most].tolist())

    def portraits(self) -> list[Portrait]:
        """The largest regimes, by number; none if there is nothing to compare."""
        regimes = self._largest()
        if len(regimes) < 2:
            return []
        stretches = {regime: self._typical(regime) for regime in regimes}
        # One scale for all regimes, so that the pictures can be compared.
        shown = np.concatenate([stretch for own in stretches.values() for stretch in own])
        low, high = np.fmin.reduce(shown), np.fmax.reduce(shown)
        telling = self.telling_channels(2)
        portraits = []
        for regime in regimes:
            seen = self._seen[regime]
            effects, *compared = self._contrast(regime)
            strength = np.abs(effects).max(axis=0)
            ranked = np.argsort(-strength, kind="stable")[:3]
            # The regime's own best channel, beside one that the others show too.
            pictured = sorted(list(dict.fromkeys([int(ranked[0]), *telling]))[:2])
            traits = [
                (self.columns[channel], self._trait(regime, channel, effects, *compared))
                for channel in ranked
                if strength[channel] >= _NOTABLE
            ]
            portraits.append(
                Portrait(
                    regime=regime,
                    name=self.names[regime],
                    share=sum(seen.lengths) / self._rows,
                    segments=len(seen.lengths),
                    lasts=_lasts(seen),
                    traits=traits or self._correlation_traits(regime),
                    stretches={
                        self.columns[c]: [
                            _path(s[:, c], low[c], high[c]) for s in stretches[regime]
                        ]
                        for c in pictured
                    },
                )
            )
        return portraits

    def _scaled(self, values: Float[np.ndarray, "row channel"]) -> Float[np.ndarray, "row channel"]:
        return (values - self._origin) / self._unit

    def _largest(self) -> list[int]:
        by_size = sorted(self._seen, key=lambda regime: -sum(self._seen[regime].lengths))
        return sorted(by_size[:_MOST_REGIMES])

    def _contrast(self, regime: int) -> tuple[Float[np.ndarray, "measure channel"], ...]:
        """How level, spread and speed differ from the rest; then the two sides' own."""
        sums = self._seen[regime].sums
        rest = sum(seen.sums for seen in self._seen.values()) - sums
        here, there = _describe(sums), _describe(rest)
        with np.errstate(all="ignore"):
            # Level is judged against all the scatter, offsets between series included.
            scatter = (sums[2] / sums[0] - here[0] ** 2 + rest[2] / rest[0] - there[0] ** 2) / 2
            level = (here[0] - there[0]) / np.sqrt(scatter.clip(min=1e-12))
            ratios = np.log((here[1:] + 1e-9) / (there[1:] + 1e-9)).clip(-3, 3)
            # A drifting channel spreads less in a short segment, which alone makes it no faster.
            spread, speeds = ratios[0], ratios[1:]
            speeds = np.nan_to_num(np.median([0 * speeds, speeds, speeds + spread], axis=0))
        # The shortest lag that shows a difference: a longer one may span a whole cycle.
        lag = (np.abs(speeds) >= _NOTABLE).argmax(axis=0)
        effects = np.nan_to_num(np.vstack([level, spread, speeds[lag, np.arange(len(lag))]]))
        effects[1:] *= (sums[0] >= 8) & (rest[0] >= 8)  # a few rows say nothing of their spread
        for channel in self._seen[regime].categories:
            _, share, elsewhere = self._category(regime, channel)
            effects[:, channel] = 2 * (share - elsewhere), 0, 0
        return effects, here, there

    def _category(self, regime: int, channel: int) -> tuple[str, float, float]:
        """The category whose share most exceeds that in the other regimes, and the two shares."""
        here, there = self._seen[regime].categories[channel], Counter[str]()
        for other in self._seen.keys() - {regime}:
            there.update(self._seen[other].categories.get(channel))
        rows, others = here.total(), there.total()
        if not rows or not others:
            return "", 0, 0
        name = max(here, key=lambda name: here[name] / rows - there[name] / others)
        return name, here[name] / rows, there[name] / others

    def _trait(self, regime: int, channel: int, effects: np.ndarray, *sides: np.ndarray) -> str:
        if channel in self._seen[regime].categories:
            name, *shares = self._category(regime, channel)
            return "is {} in {} of rows, elsewhere {}".format(
                shortened(name, 40), *map(percent, shares)
            )
        kind = int(np.abs(effects[:, channel]).argmax())
        more = bool(effects[kind, channel] > 0)
        here, there = (side[kind, channel] for side in sides)
        if kind == 2:
            return "moves faster" if more else "moves more slowly"
        unit, origin = self._unit[channel], self._origin[channel] if kind == 0 else 0
        here, there = origin + unit * here, origin + unit * there
        digits = next((d for d in range(3, 15) if number(here, d) != number(there, d)), 3)
        words = (("is lower: mean", "is higher: mean"), ("varies less: sd", "varies more: sd"))
        return f"{words[kind][more]} {number(here, digits)}, elsewhere {number(there, digits)}"

    def _correlation_traits(self, regime: int) -> list[tuple[str, str]]:
        """The pairs of channels whose correlation differs most from that in the rest."""
        own = self._seen[regime]
        rest = sum(seen.products for seen in self._seen.values()) - own.products
        here, there = _correlations(own.products), _correlations(rest)
        numbers = ~np.isin(np.arange(len(here)), list(own.categories))
        change = np.triu(np.abs(here - there), 1) * np.outer(numbers, numbers)
        rows = sum(own.lengths)
        least = max(_NOTABLE, 4 / np.sqrt(min(rows, self._rows - rows)))  # beyond chance
        largest = np.unravel_index(np.argsort(-change, axis=None)[:3], change.shape)
        return [
            (
                f"{self.columns[a]} and {self.columns[b]}",
                f"have correlation {here[a, b]:.2f}, elsewhere {there[a, b]:.2f}",
            )
            for a, b in zip(*largest, strict=True)
            if change[a, b] >= least
        ]

    def _typical(self, regime: int) -> list[Float[np.ndarray, "row channel"]]:
        seen = self._seen[regime]
        usual = _describe(seen.sums)[:2]

        def oddness(stretch: np.ndarray) -> float:
            own = _describe(_sums(stretch, np.diff(stretch, axis=0)[None]))[:2]
            return float(np.nan_to_num(np.abs(own - usual) / (usual[1] + 1e-9), nan=3).sum())

        return sorted(seen.stretches, key=oddness)[:3]


def _sampled_rows(rows: int) -> np.ndarray:
    if rows <= _SAMPLED_ROWS:
        return np.arange(rows)
    # At random, because a fixed stride could fall in time with a cycle in the data.
    return np.unique(np.random.default_rng(0).integers(rows, size=_SAMPLED_ROWS))


def _sums(
    values: Float[np.ndarray, "row channel"], moves: Float[np.ndarray, "lag row channel"]
) -> Float[np.ndarray, "sum channel"]:
    cells, total = np.isfinite(values).sum(axis=0), np.nansum(values, axis=0)
    squares = np.nansum(values**2, axis=0)
    centred = np.nansum((values - total / cells.clip(min=1)) ** 2, axis=0)
    pairs = np.isfinite(moves).sum(axis=1)
    return np.vstack([cells, total, squares, centred, pairs, np.nansum(moves**2, axis=1)])


def _describe(sums: Float[np.ndarray, "sum channel"]) -> Float[np.ndarray, "measure channel"]:
    """Mean, standard deviation, and the typical move over each lag in standard deviations."""
    cells, total, _, centred = sums[:4]
    pairs, moves = np.split(sums[4:], 2)
    with np.errstate(all="ignore"):
        spread = np.sqrt(centred / cells)
        spread[spread < 1e-9] = 0
        speeds = np.where(spread > 0, np.sqrt(moves / pairs) / spread, np.nan)
        return np.vstack([total / cells, spread, speeds])


def _correlations(products: np.ndarray) -> Float[np.ndarray, "channel channel"]:
    spread = np.sqrt(np.diag(products).clip(min=1e-18))
    return products / np.outer(spread, spread)


def _windows(start: np.ndarray, end: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Up to `most` stretches that do not overlap, spread over the longest of these segments."""
    longest = np.argsort(start - end, kind="stable")[:most]
    windows = []
    for first, last in zip(start[longest], end[longest], strict=True):
        size = min(_STRETCH_ROWS, last - first)
        count = min((last - first) // size, -(-most // len(longest)))
        middles = first + (np.arange(count) + 0.5) * (last - first) / count
        windows += [(row, row + size) for row in (middles - size / 2).astype(int).tolist()]
    return windows[:most]


def _lasts(seen: _Seen) -> str:
    def spread(values: list[Any], write: Any, unit: str = "") -> str:
        typical, low, high = (write(pick(values)) for pick in (np.median, min, max))
        return f"{typical}{unit}" + ("" if low == high else f" ({low} to {high})")

    if len(seen.seconds) == len(seen.lengths):
        return spread(seen.seconds, duration)
    return spread(seen.lengths, "{:,.0f}".format, " rows" if max(seen.lengths) > 1 else " row")


def _path(values: Float[np.ndarray, " row"], low: float, high: float) -> str:
    heights = 96 - 92 * (values - low) / (high - low) if high > low else values * 0 + 50
    points, pen = [], "M"
    for x, y in zip(np.linspace(0, 100, len(values)), heights, strict=True):
        if np.isfinite(y):
            points.append(f"{pen}{x:.1f} {y:.0f}")
        pen = "L" if np.isfinite(y) else "M"
    return "".join(points)
