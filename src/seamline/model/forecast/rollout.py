"""Draws of a run's future: a particle filter over its last rows, and then a row at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from seamline.data import Series
from seamline.model.forecast.forecaster import Forecaster
from seamline.model.forecast.history import (
    UNJUDGED_ROWS,
    Cells,
    Context,
    History,
    Indices,
    Scaled,
    ages,
)
from seamline.model.forecast.present import posterior_so_far
from seamline.model.forecast.support import Support
from seamline.model.network import Network

_PARTICLES, _MOST_PATHS, _FEWEST_PATHS, _PATH_ROWS = 400, 64, 4, 2_000_000
# The networks date a change late or not at all in a run's last rows, so those are filtered again.
# Its likelihood has heavy tails and is tempered, since it takes the channels for independent.
_FILTERED_ROWS, _FILTER_DOF, _FILTER_TEMPER = 6, 4, 0.5
# A longer gap at a run's end counts as this long.
_LONGEST_GAP = 1000


class Rollout:
    """`count` futures of one run, whose categories are indicators.

    Without a forecaster from training, one is learned from the run itself.
    """

    def __init__(
        self,
        network: Network,
        forecaster: Forecaster | None,
        support: Support,
        run: Series,
        partial: bool,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._prior, self._support = network.prior, support
        self._rng, self._run = rng, Scaled.of(network, run)
        self._is_bounded = network.emission.raw
        scaled, phases = self._run, network.prior.phases
        present = int(np.flatnonzero(scaled.seen.any(1)).max(initial=0)) + 1
        settled = max(1, present - _FILTERED_ROWS)

        components = scaled.values @ forecaster.switching.axes if forecaster else scaled.values
        posterior = posterior_so_far(network, run, components[:, :4], partial)
        samples = int(np.clip(_PATH_ROWS // len(run), _FEWEST_PATHS, _MOST_PATHS))
        paths = list(posterior.sample_paths(samples, self._rng))
        history = History([scaled], paths[:1], phases)
        forecaster = forecaster or Forecaster.learn(network, [run], paths[:1])
        self._forecaster = forecaster.adapted(history, np.arange(1, settled), self._prior)
        known = np.vstack([forecaster.extremes, scaled.values[: max(1, present - UNJUDGED_ROWS)]])
        self._low, self._high = known.min(0), known.max(0)

        cut = (path[:settled] for path in paths)
        ends = [(path[-1], ages(path)[-1], ages(path // phases)[-1]) for path in cut]
        state, age, segment_age = np.array(ends).T
        context = history.before(np.full(samples, settled))
        context = replace(context, state=state, age=age, segment_age=segment_age)
        context = context[np.arange(max(count, _PARTICLES)) % samples]
        for row in range(settled, min(len(run), present + _LONGEST_GAP)):
            given = context.given(history.inputs_at(np.array([row])))
            context = self._filtered(given, scaled.values[row], scaled.seen[row])
        self._context = context[self._rng.permutation(len(context))[:count]]

    def rows(
        self, inputs: Float[np.ndarray, "row input"]
    ) -> Iterator[tuple[Cells, Bool[np.ndarray, " case"]]]:
        """Each row in the user's units, and in which draws the run's last segment is over."""
        context, ended = self._context, np.zeros(len(self._context), dtype=bool)
        inputs = np.vstack([self._run.inputs[-1:], inputs])
        for ahead in range(len(inputs) - 1):
            context = context.given(inputs[None, [ahead + 1, ahead]])
            context, _, cells, carried = self._drawn(context, ahead)
            context, ended = context.after(carried), ended | (context.segment_age == 1)
            yield self._support.shown(cells), ended

    def _drawn(self, context: Context, ahead: int) -> tuple[Context, Cells, Cells, Cells]:
        """The context in a new state, the row's mean, its cells, and what later rows inherit."""
        forecaster, offset, scale = self._forecaster, self._run.offset, self._run.scale
        context, mean, noise = forecaster.step(context, self._prior, self._rng)
        mean = mean.clip(*self._bounds(context, ahead))
        noisy = (mean + noise).clip(self._low, self._high) if self._is_bounded else mean + noise
        in_units = mean * scale + offset, self._std(context) * abs(scale), noisy * scale + offset
        cells = self._support.draw(*in_units, self._rng)
        carried = np.where(
            self._support.discrete, (cells - offset) / scale, mean + forecaster.carry * noise
        )
        return context, mean, cells, carried

    def _bounds(self, context: Context, ahead: int) -> tuple[Cells, Cells]:
        """They stop an unstable autoregression, and leave room for trends and inputs."""
        room = 0.1 + 2 * ahead / len(self._run.values) + np.abs(context.inputs[0]).max(initial=0)
        margin = room * (self._high - self._low)
        return self._low - margin, self._high + margin

    def _std(self, context: Context) -> Cells:
        return self._forecaster.autoregression.std[self._prior.codes[context.state]]

    def _filtered(
        self,
        context: Context,
        values: Float[np.ndarray, " channel"],
        seen: Bool[np.ndarray, " channel"],
    ) -> Context:
        """One row on, with the particles resampled by its seen cells. The others are drawn."""
        context, mean, _, carried = self._drawn(context, 0)
        values, std = values.clip(*self._bounds(context, 0)), self._std(context)[:, seen]
        squares = np.square((values - mean)[:, seen] / std).sum(1)
        power = (_FILTER_DOF + seen.sum()) / 2
        log_lik = -np.log(std).sum(1) - power * np.log1p(squares / _FILTER_DOF)
        chosen = _resampled(softmax(_FILTER_TEMPER * log_lik), self._rng)
        return context.after(np.where(seen, values, carried))[chosen]


def _resampled(weights: Float[np.ndarray, " case"], rng: np.random.Generator) -> Indices:
    """Systematically, so that equal weights keep every particle."""
    points = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(weights.cumsum()[:-1], points)
