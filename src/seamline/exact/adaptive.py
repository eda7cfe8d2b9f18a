"""The default model, which learns each channel's likelihood, season and noise from the data."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.errors import SeamlineError
from seamline.exact.context import Context
from seamline.exact.discrete import Hurdle
from seamline.exact.factors import Factored, Factors
from seamline.exact.filter import quick_changepoints
from seamline.exact.independent import ChannelModel
from seamline.exact.kinds import Kind, Traits, autocorrelation, observed, summed_evidence
from seamline.exact.lengths import Lengths
from seamline.exact.model import FittedModel, SegmentModel, Values
from seamline.exact.regression import Regression
from seamline.exact.residuals import Pieces
from seamline.exact.scale import Channel, Scale, resolution_of, varies
from seamline.exact.season import BRIEF, Period, Season, fit_season, given_periods, likely_periods
from seamline.exact.sparse import Sparse

PerChannel = Float[np.ndarray, " channel"]

_ROUNDS, _SEASON_ROUNDS = 8, 3
# A segment of so many cycles lacks a season if taking that out multiplies its variance by so much.
_CYCLES_TO_TELL, _WORSE = 5, 4.0
# Among more segments than this, of fewer rows than this, two could pass for one noisy one. So the
# noise of the others counts for so many rows in each.
_CROWD, _SHARED_NOISE_ROWS = 20, 6.0
# A longer series is judged by this many evenly spaced stretches of this many rows.
_STRETCHES, _STRETCH_ROWS = 4, 5000
# Where lines fit badly, a change must explain more than about this many rows' worth of the whole
# variance, and stand out from this multiple of the jumps' mean square.
_BLUR_ROWS, _BLUR_JUMPS = 4.0, 2.0


@dataclass(frozen=True)
class Adaptive(SegmentModel):
    """A likelihood for each channel, chosen by its evidence, with priors set by empirical Bayes.

    A model of independent noise explains every drift, cycle and curve by changes. So the series is
    segmented, the noise is described anew from the residuals, and so on until the two agree.
    """

    #: The lengths of the seasons, in rows or as `week` or `8h`. If unset, they are found; `[]`
    #: rules them out.
    periods: Any = None
    # Regimes that recur, and so can be told only by their level, have no slopes.
    _slopes: bool = field(default=True, repr=False)

    def follows_data(self) -> bool:
        return True

    def takes_inputs(self) -> bool:
        return True

    def gaussian_channels(self, values: Values) -> list[int]:
        """Where most rows hold one value, all others would pass for spikes."""
        seen = [channel[~np.isnan(channel)] for channel in values.T]
        return [
            at
            for at, own in enumerate(seen)
            if not (resolution_of(own) and np.mean(own == np.median(own)) > 0.5)
        ]

    def with_priors(
        self, values: Values, lengths: Lengths, context: Context | None = None
    ) -> FittedModel:
        return self.learned(values, lengths, context).model

    def learned(self, values: Values, lengths: Lengths, context: Context | None) -> Answer:
        """Channels that share their noise count for little each, which hides a change in a few.

        So the search is made again with that noise as an input, and stands if it finds more.
        """
        plain = self._by_channel(values, lengths, context)
        sample, regressions = plain.sample, [isinstance(k.model, Regression) for k in plain.kinds]
        measured = np.flatnonzero(plain.weights * regressions).tolist()
        if context is None or not (factors := Factors.of(sample.values, measured)):
            return plain
        own, given = factors.beside(values, context)
        rest = self._by_channel(own, lengths, given)
        if not rest.changepoints:
            return plain
        width = plain.model.features(sample.values, None, sample.context)[0].shape[1]
        model = Factored(factors, plain.model, rest.model, width)
        changepoints = sample.changepoints(model)
        if len(changepoints) <= len(plain.changepoints):
            return plain
        kinds = sample.described(plain.traits, changepoints)[1]
        return replace(plain, model=model, changepoints=changepoints, kinds=kinds)

    def _by_channel(self, values: Values, lengths: Lengths, context: Context | None) -> Answer:
        stream, context = context is None, context or Context.of_rows(len(values))
        rows = _stretches(len(values))
        sample = _Sample(values[rows], context.at(rows), lengths)
        traits = [
            replace(
                Traits.of(channel, context, context.categories.get(at), stream),
                channel=channel[rows],
                context=sample.context,
                slopes=self._slopes,
            )
            for at, channel in enumerate(values.T)
        ]
        plain = sample.answer(traits)
        given = None if self.periods is None else given_periods(self.periods, context.clock)
        if stream and given:
            raise SeamlineError("a stream cannot learn a season. Leave out periods.")
        periods = [
            []
            if stream or own.names or not varies(own.channel)
            else sample.beyond_levels(
                own, likely_periods(channel, context.time, context.clock), plain
            )
            if given is None
            else given
            for own, channel in zip(traits, values.T, strict=True)
        ]
        found = plain
        tried: list[list[int]] = []
        while len(tried) < _SEASON_ROUNDS and (not tried or found.changepoints not in tried):
            # The changes found without a season may be its own slopes, and would hide it.
            tried.append(found.changepoints if tried else [])
            seasons = [
                sample.season(own, each, tried[-1])
                or (None if tried[1:] else sample.season(own, each, plain.changepoints))
                for own, each in zip(traits, periods, strict=True)
            ]
            if given is None:
                seasons = [
                    it if it and sample.carries_on(own, it, plain.changepoints) else None
                    for own, it in zip(traits, seasons, strict=True)
                ]
            if not any(seasons):
                return plain
            each = zip(traits, seasons, values.T, strict=True)
            found = sample.answer(
                [own.with_season(season, whole, context) for own, season, whole in each]
            )
        return found if given or found.score > plain.score else plain


@dataclass(frozen=True)
class Answer:
    #: The model to segment with, and each channel's weight in it.
    model: FittedModel
    weights: PerChannel
    sample: _Sample
    traits: list[Traits]
    #: The sample's changepoints, and each channel's likeliest true density given those.
    changepoints: list[int]
    kinds: list[Kind]

    @property
    def rows(self) -> int:
        return len(self.sample.values)

    @cached_property
    def density(self) -> FittedModel:
        return _joined([kind.model for kind in self.kinds], self.weights > 0)

    @cached_property
    def score(self) -> float:
        """The log density of the sample, and half of the log prior of the changepoints.

        They may have been placed under blur, which costs them evidence, and many that are regular
        are likelier than a prior of one change in the series allows.
        """
        sample = self.sample
        features = self.density.features(sample.values, None, sample.context)[0]
        evidence = summed_evidence(self.density, features, self.changepoints)
        prior = sample.lengths.log_prior(np.diff([0, *self.changepoints, self.rows]))
        return evidence + sum(kind.offset for kind in self.kinds) + prior / 2


@dataclass(frozen=True)
class _Sample:
    values: Values
    context: Context
    lengths: Lengths

    def answer(self, traits: list[Traits]) -> Answer:
        """From many changes in white noise, or else from none in whatever noise that leaves.

        Either start can bear itself out: lines cut a random walk into pieces that wander less.
        """
        white = self._settled(traits, blurs=True)
        if not white.changepoints:
            return white
        steady = self._settled(traits, blurs=False, most=len(white.changepoints))
        simpler = len(steady.changepoints) < len(white.changepoints)
        return steady if simpler and steady.score > white.score else white

    def described(
        self, traits: list[Traits], changepoints: list[int]
    ) -> tuple[list[list[Channel]], list[Kind]]:
        """Each channel's residuals in these segments, and its likeliest kind."""
        pieces = Pieces.of(changepoints, self.context, traits[0].slopes)
        residuals = [own.residuals(pieces) for own in traits]
        each = zip(traits, residuals, strict=True)
        return residuals, [own.best_kind(changepoints, left) for own, left in each]

    def season(
        self, traits: Traits, periods: list[Period], changepoints: list[int], slopes: bool = True
    ) -> Season | None:
        if not periods:
            return None
        pieces = Pieces.of(changepoints, self.context, slopes and traits.slopes)
        return fit_season(traits.channel, pieces, periods, traits.scale.floor)

    def carries_on(self, traits: Traits, season: Season, changepoints: list[int]) -> bool:
        """A rhythm that some long segment plainly lacks is a regime's own, and no season."""
        pieces, time = Pieces.of(changepoints, self.context), self.context.time
        before, after = (pieces.residuals(traits.channel - it) for it in (0, season.pattern(time)))
        long = _CYCLES_TO_TELL * max(period.steps for period in season.periods)
        return not any(
            np.ptp(times) > long and np.nansum(left**2) > _WORSE * np.nansum(own**2) > 0
            for times, own, left in zip(*map(pieces.split, (time, before, after)), strict=True)
        )

    def beyond_levels(self, traits: Traits, periods: list[Period], plain: Answer) -> list[Period]:
        """Without those that are only the regular switching of `plain` between flat levels."""
        return [
            each
            for each in periods
            if each.source == "calendar"
            or (each.source == "whole" and each.steps <= BRIEF)
            or self.season(
                traits, [each._replace(source="whole")], plain.changepoints, slopes=False
            )
        ]

    def _settled(self, traits: list[Traits], blurs: bool, most: float = math.inf) -> Answer:
        beliefs = [_Belief(own.scale, own.first_noise, own.scale.floor) for own in traits]
        # A constant channel would count against every change.
        moving = np.array([varies(channel) for channel in self.values.T])
        changepoints: list[int] = []
        if blurs:
            first = [
                own.best_kind([], []).model if own.names else belief.applied(own, None, False)
                for own, belief in zip(traits, beliefs, strict=True)
            ]
            model = _joined(first, moving / _echoes(np.diff(self.values, axis=0)))
            changepoints = self.changepoints(model)
        for _ in range(_ROUNDS):
            residuals, kinds = self.described(traits, changepoints)
            models = [kind.model for kind in kinds]
            beliefs = list(map(_Belief.revised, beliefs, residuals, kinds))
            if blurs:
                crowded = len(changepoints) > max(_CROWD, len(self.values) / _CROWD)
                each = zip(beliefs, traits, models, strict=True)
                models = [belief.applied(own, model, crowded) for belief, own, model in each]
            moves = np.column_stack([np.diff(np.concatenate(own)) for own in residuals])
            # What a noiseless channel leaves over is rounding error, which echoes nothing.
            noisy = [
                belief.noise > belief.scale.floor or own.resolution > 0
                for belief, own in zip(beliefs, traits, strict=True)
            ]
            model = _joined(models, weights := moving / _echoes(moves * noisy))
            earlier, changepoints = changepoints, self.changepoints(model)
            if changepoints == earlier or len(changepoints) >= most:
                break
        return Answer(model, weights, self, traits, changepoints, kinds)

    def changepoints(self, model: FittedModel) -> list[int]:
        rows = model.features(self.values, None, self.context)[0]
        return quick_changepoints(model, rows, self.lengths)


class _Belief(NamedTuple):
    """What the residuals so far say about one channel's noise."""

    scale: Scale
    noise: float
    blur: float
    correlation: float = 0.0

    def revised(self, residuals: list[Channel], kind: Kind) -> _Belief:
        """Blur and positive correlation only grow, which keeps the rounds from going in circles."""
        if not (pieces := observed(residuals)):
            return self
        found, total = autocorrelation(pieces, self.scale.floor)
        squares = sum(piece @ piece for piece in pieces)
        blur, correlation = self.blur, self.correlation
        correlated = getattr(kind.model, "correlation", 0) != 0
        if found > 0 and correlated:
            # Ever shorter lines would follow such residuals ever more closely, so they are no
            # yardstick for a change. The channel's whole spread and its usual jumps are.
            detail = _BLUR_ROWS * self.scale.variance / total + _BLUR_JUMPS * self.scale.jumps
            blur = max(blur, min(2 * found, 1) ** 2 * detail)
            correlation = max(correlation, found * squares / (squares + total * blur))
        elif correlated and correlation <= 0:
            correlation = found
        noise = squares / (total - 2 * len(pieces)) * (1 - correlation**2)
        return _Belief(self.scale, float(noise), float(blur), float(correlation))

    def applied(self, traits: Traits, kind: ChannelModel | None, crowded: bool) -> ChannelModel:
        """The kind of model, with this noise if it is a regression."""
        if kind is not None and not isinstance(kind, Regression):
            return kind
        dof = getattr(kind, "dof", None)
        noise = min(self.noise, kind.gamma) if kind and dof else self.noise
        expected = min(noise + self.blur, self.scale.variance)
        nu = _SHARED_NOISE_ROWS if crowded else 1.0
        return traits.regression(expected, dof, nu, correlation=self.correlation, blur=self.blur)


def _joined(models: list[ChannelModel], weights: PerChannel) -> FittedModel:
    weighted = list(map(_weighted, models, weights.astype(float).tolist()))
    return weighted[0] if len(weighted) == 1 else Sparse(weighted)


def _weighted(model: Any, weight: float) -> ChannelModel:
    if isinstance(model, Hurdle):
        gate, active = replace(model.gate, weight=weight), replace(model.active, weight=weight)
        return Hurdle(model.resting, gate, active)
    return replace(model, weight=weight)


def _stretches(rows: int) -> Int[np.ndarray, " row"]:
    if rows <= _STRETCHES * _STRETCH_ROWS:
        return np.arange(rows)
    firsts = np.linspace(0, rows - _STRETCH_ROWS, _STRETCHES).astype(np.int64)
    return (firsts[:, None] + np.arange(_STRETCH_ROWS)).ravel()


def _echoes(moves: Values) -> PerChannel:
    """How many channels carry each channel's noise: 1 if it is independent, 2 if it has a copy."""
    moves = np.nan_to_num(moves)
    sizes = np.linalg.norm(moves, axis=0)
    moves = moves / np.where(sizes > 0, sizes, 1)
    shared = (moves.T @ moves) ** 2
    np.fill_diagonal(shared, 0)
    # Differences of independent noise correlate by chance, with a variance of 1.5 / rows.
    return 1 + np.sum(shared * (shared > min(12 / max(len(moves), 1), 0.9)), axis=1)
