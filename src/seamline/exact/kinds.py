"""The likelihoods that a channel might have, and the one with the most evidence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seamline.exact.context import Context
from seamline.exact.discrete import Categorical, Counts, Hurdle, amounts, categorical
from seamline.exact.independent import ChannelModel
from seamline.exact.model import FittedModel, Rows
from seamline.exact.regression import Regression
from seamline.exact.residuals import Pieces
from seamline.exact.scale import Channel, Scale, resolution_of, scale_of
from seamline.exact.season import Season
from seamline.exact.student import Student

# Student's degrees of freedom, and for each the median size of its values.
_TAILS = {1.0: 1.0, 2.0: 0.816, 4.0: 0.741}
_MOST_LEVELS = 12
# What it costs a kind to have been chosen among several of its form, in nats.
_CHOICE = math.log(10)


class Kind(NamedTuple):
    model: ChannelModel
    #: Added to the model's log evidence, it gives a log density, less the cost of choosing it.
    offset: float = 0.0


@dataclass(frozen=True)
class Traits:
    """What is known of a channel before it is segmented. `channel` may be a sample of it."""

    channel: Channel
    context: Context
    #: That of the whole channel, without its season and what the inputs explain.
    scale: Scale
    resolution: float
    #: The distinct values of the whole channel, if it may be modelled as discrete.
    levels: Channel | None
    names: list[str] | None = None
    season: Season | None = None
    slopes: bool = True

    @staticmethod
    def of(whole: Channel, context: Context, names: list[str] | None, stream: bool) -> Traits:
        seen = whole[~np.isnan(whole)]
        resolution = 1.0 if names else resolution_of(seen)
        discrete = names or (resolution and not stream and not context.input_columns)
        levels = np.unique(seen) if discrete and len(seen) else None
        return Traits(whole, context, _scale(whole, context), resolution, levels, names)

    def with_season(self, season: Season | None, whole: Channel, context: Context) -> Traits:
        if season is None:
            return self
        scale = _scale(whole - season(context.time), context)
        # A fitted season is never exact, and what it misses of a clean signal is no change.
        floor = max(self.scale.floor, 1e-5 * self.scale.variance)
        floors = {key: max(getattr(scale, key), floor) for key in ("variance", "spread", "noise")}
        return replace(self, season=season, scale=scale._replace(floor=floor, **floors))

    def residuals(self, pieces: Pieces) -> list[Channel]:
        """Those of each segment; NaN where missing."""
        if self.season is None:
            return pieces.split(pieces.residuals(self.channel))
        return pieces.split(pieces.beside(self._season).residuals(self.channel))

    @property
    def first_noise(self) -> float:
        """A guess that even frequent changes do not inflate much."""
        moves = abs(np.diff(self.channel[~np.isnan(self.channel)]))
        usual = 2 * float(np.median(moves)) ** 2 if len(moves) else 0.0
        if self.resolution and not usual:
            return self.scale.noise
        return min(self.scale.noise, max(usual, self.scale.floor))

    @cached_property
    def _season(self) -> Channel:
        assert self.season is not None
        return self.season(self.context.time)

    def regression(
        self, noise: float, dof: float | None = None, nu: float = 1.0, **fields: float
    ) -> Regression:
        return (Student if dof else Regression)(
            orders=(0, 1) if self.slopes else (0,),
            nu=nu,
            gamma=nu * noise,
            delta2=max(self.scale.spread / noise, 1.0),
            mean=self.scale.mean,
            unit=self._unit,
            _inputs=self._inputs,
            _season=self.season,
            **fields | ({"dof": dof} if dof else {}),  # type: ignore[arg-type]
        )

    @cached_property
    def _unit(self) -> float:
        # Between the stretches of a sample lies time that no segment of it has to span.
        steps = np.diff(self.context.time).clip(0, len(self.channel))
        return (float(min(steps.sum(), np.ptp(self.context.time))) + 1) / 3

    @cached_property
    def _inputs(self) -> tuple:
        return self.context.described_inputs()

    def best_kind(self, changepoints: list[int], residuals: list[Channel]) -> Kind:
        """Every kind here is a true density, without blur beyond that of rounding."""
        if self.names and self.levels is not None:
            return Kind(self._categorical())

        def evidence(kind: Kind) -> float:
            rows = kind.model.features(self.channel[:, None], None, self.context)[0]
            return summed_evidence(kind.model, rows, changepoints) + kind.offset

        found, rows = autocorrelation(residuals, self.scale.floor)
        # The least-squares estimate falls short of a random walk's correlation.
        tried = [0.0, found, *[1 - 1 / rows] * (found > 0.5)] if found**2 * rows > 1 else [0.0]
        gaussian = max((self._continuous(residuals, each) for each in tried), key=evidence)
        assert isinstance(gaussian.model, Regression)
        correlations = dict.fromkeys([0.0, gaussian.model.correlation])
        others = [*self._discrete(changepoints)]
        if _has_heavy_tails(_innovations(residuals, gaussian.model.correlation)):
            others += [
                self._continuous(residuals, each, dof) for each in correlations for dof in _TAILS
            ]
        return max([gaussian, *others], key=evidence) if others else gaussian

    def _continuous(
        self, residuals: list[Channel], correlation: float, dof: float | None = None
    ) -> Kind:
        sizes, floor = abs(_innovations(residuals, correlation)), self.scale.floor
        noise = self.scale.noise
        if len(sizes):
            noise = float((np.median(sizes) / _TAILS[dof]) ** 2 if dof else np.mean(sizes**2))
        model = self.regression(noise + floor, dof, correlation=correlation, blur=floor)
        season = self.season.cost if self.season else 0.0
        return Kind(model, -_CHOICE * (bool(dof) + bool(correlation)) - season)

    def _discrete(self, changepoints: list[int]) -> Iterator[Kind]:
        seen = self.channel[~np.isnan(self.channel)]
        if (levels := self.levels) is None or not len(seen):
            return
        # A probability is spread evenly over the values that round to the same.
        spread = -math.log(self.resolution)
        if len(levels) <= _MOST_LEVELS:
            yield Kind(self._categorical(), spread * len(seen))
        if len(levels) == 2:
            return
        if levels[0] >= 0 and not np.any(levels % 1) and levels[-1] < 1e9 and seen.any():
            mean, pieces = float(seen.mean()), np.split(self.channel, changepoints)
            pieces = [own for piece in pieces if len(own := piece[~np.isnan(piece)])]
            excess = sum(len(own) * (own.var() - own.mean()) for own in pieces)
            yield Kind(Counts(mean, 100 * (1 + mean)))
            if excess > 0:
                shape = sum(len(own) * own.mean() ** 2 for own in pieces) / excess
                yield from (Kind(Counts(mean, float(shape * by)), -_CHOICE) for by in (1, 2))
        values, counts = np.unique(seen, return_counts=True)
        resting, rests = float(values[counts.argmax()]), int(counts.max())
        if len(values) > 2 and rests > math.sqrt(len(seen)):
            gate, active = categorical(1.0 * (seen != resting)), amounts(self.channel, resting)
            scale, slopes = scale_of(active), 1 / (3 * active[~np.isnan(active)] ** 2)
            rounding = float(np.mean(slopes**2)) * self.scale.floor
            traits = replace(self, season=None, scale=scale, slopes=False)
            model = traits.regression(scale.noise + rounding, blur=rounding)
            offset = spread * rests + float(np.log(slopes).sum()) - _CHOICE
            yield Kind(Hurdle(resting, gate, model), offset)

    def _categorical(self) -> Categorical:
        assert self.levels is not None
        return categorical(np.append(self.channel, self.levels), self.names)


def summed_evidence(model: FittedModel, rows: Rows, changepoints: list[int]) -> float:
    edges = np.array([0, *changepoints, len(rows)])
    evidence = model.grow(np.zeros((len(edges) - 1, model.size)), edges[:-1], edges[1:], rows)
    return float(evidence[edges[1:] - 1].sum())


def autocorrelation(residuals: list[Channel], floor: float) -> tuple[float, int]:
    """That of neighbouring rows, and the number of rows that it rests on."""
    pieces = observed(residuals)
    if not pieces:
        return 0.0, 0
    rows = np.array([len(piece) for piece in pieces])
    squares = np.array([piece @ piece for piece in pieces])
    lagged = np.array([piece[1:] @ piece[:-1] for piece in pieces])
    # Averaged by rows, so that one noisy segment does not decide for all. Fitting a line hides
    # about (2 + 4ρ) / rows of a segment's correlation, which is put back.
    found = np.average(lagged / (squares + rows * floor), weights=rows)
    found += (2 * np.sum(squares > rows * floor) + 4 * found * len(pieces)) / rows.sum()
    return float(np.clip(found, -0.99, 0.999)), int(rows.sum())


def observed(residuals: list[Channel]) -> list[Channel]:
    """The observed residuals of the segments that have more rows than a line has parameters."""
    return [seen for piece in residuals if len(seen := piece[~np.isnan(piece)]) > 2]


def _innovations(residuals: list[Channel], correlation: float) -> Channel:
    each = [piece[1:] - correlation * piece[:-1] for piece in observed(residuals)]
    return np.concatenate([np.empty(0), *each])


def _has_heavy_tails(values: Channel) -> bool:
    """Whether the kurtosis is above a Gaussian's. Otherwise Student's t is not worth a try."""
    squares = (values / (abs(values).max(initial=0) or 1)) ** 2
    return bool(len(values) * (squares @ squares) > 3.3 * squares.sum() ** 2)


def _scale(channel: Channel, context: Context) -> Scale:
    scale = scale_of(channel)
    if not context.input_columns:
        return scale
    left = scale_of(Pieces.of([], context, slopes=False).residuals(channel))
    floors = {key: max(getattr(left, key), scale.floor) for key in ("variance", "noise")}
    return scale._replace(jumps=left.jumps, **floors)
