"""Draws of a run's future: a particle filter over its last rows, and then a row at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from seamline.data import Series
from seamline.model.forecast.forecaster import Forecaster, principal_axes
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
from seamline.model.network import Network
from seamline.model.support import Support

_PARTICLES, _MOST_PATHS, _FEWEST_PATHS, _PATH_ROWS = 400, 64, 4, 2_000_000
# The networks date a change late or not at all in a run's last rows, so those are filtered again.
# The filter's likelihood has heavy tails, and is tempered as it takes channels for independent.
_FILTERED_ROWS, _FILTER_DOF, _FILTER_TEMPER = 6, 4, 0.5
# A longer gap at a run's end counts as this long.
_LONGEST_GAP = 1000


class Rollout:
    """Futures of one run, whose categories are indicators.

    Without a forecaster from training, one is learned from the run itself.
    """

    def __init__(
        self,
        network: Network,
        forecaster: Forecaster | None,
        support: Support,
        run: Series,
        partial: bool,
        rng: np.random.Generator,
    ) -> None:
        self._prior, self._support, self._rng = network.prior, support, rng
        self._run = scaled = Scaled.of(network, run)
        self._is_raw = network.emission.raw
        present = int(np.flatnonzero(scaled.seen.any(1)).max(initial=0)) + 1
        self._settled = max(1, present - _FILTERED_ROWS)

        axes = forecaster.switching.axes if forecaster else principal_axes(scaled.values)
        posterior, _ = posterior_so_far(network, run, scaled.values @ axes, partial)
        samples = int(np.clip(_PATH_ROWS // len(run), _FEWEST_PATHS, _MOST_PATHS))
        paths = list(posterior.sample_paths(samples, rng))
        self._paths = np.array(paths)[:, :present]
        self._history = History([scaled], paths[:1], self._prior.phases)
        forecaster = forecaster or Forecaster.learn(network, [run], paths[:1])
        self._forecaster = forecaster.adapted(self._history, self._settled, self._prior)
        known = np.vstack([forecaster.extremes, scaled.values[: max(1, present - UNJUDGED_ROWS)]])
        self._low, self._high = known.min(0), known.max(0)

    def rows(
        self, inputs: Float[np.ndarray, "row input"], count: int
    ) -> Iterator[tuple[Cells, Bool[np.ndarray, " case"]]]:
        """Each row in the user's units, and in which draws the run's last segment is over."""
        context = self._filtered(max(count, _PARTICLES))
        context, ended = context[self._rng.permutation(len(context))[:count]], np.zeros(count, bool)
        inputs = np.vstack([self._run.inputs[-1:], inputs])
        for ahead in range(len(inputs) - 1):
            context = context.given(inputs[None, [ahead + 1, ahead]])
            state = self._forecaster.switching.draw(context, self._prior.min_length, self._rng)
            context = context.entering(state, self._prior.phases)
            _, cells, carried = self._drawn(context, ahead)
            context, ended = context.after(carried), ended | (context.segment_age == 1)
            yield self._support.shown(cells), ended

    def _filtered(self, particles: int) -> Context:
        """The particles after the run's last row. Its missing cells are drawn.

        Half of them keep to a path of the networks, since the hazard may never propose a rare
        change that those have seen.
        """
        (samples, present), phases = self._paths.shape, self._prior.phases
        cut = self._paths[:, : self._settled]
        ends = [(path[-1], ages(path)[-1], ages(path // phases)[-1]) for path in cut]
        state, age, segment_age = np.array(ends).T
        context = self._history.before(np.full(samples, self._settled))
        context = replace(context, state=state, age=age, segment_age=segment_age)
        path, keeps = np.arange(particles) % samples, np.arange(particles) < particles // 2
        context = context[path]
        for row in range(self._settled, min(len(self._run.values), present + _LONGEST_GAP)):
            context = context.given(self._history.inputs_at(np.array([row])))
            state = self._forecaster.switching.draw(context, self._prior.min_length, self._rng)
            if row < present:
                state = np.where(keeps, self._paths[path, row], state)
            context = context.entering(state, phases)
            mean, _, carried = self._drawn(context, 0)
            values, seen = (
                self._run.values[row].clip(*self._bounds(context, 0)),
                self._run.seen[row],
            )
            weights = _weights((values - mean)[:, seen], self._std(context)[:, seen])
            chosen = _resampled(weights, self._rng)
            context = context.after(np.where(seen, values, carried))[chosen]
            path, keeps = path[chosen], keeps[chosen]
        return context

    def _drawn(self, context: Context, ahead: int) -> tuple[Cells, Cells, Cells]:
        """A row's mean, its cells in the user's units, and what later rows inherit of it."""
        rows, codes = self._forecaster.autoregression, self._prior.codes[context.state]
        offset, scale = self._run.offset, self._run.scale
        mean = rows.mean(context, codes).clip(*self._bounds(context, ahead))
        noise = rows.noise(codes, self._rng)
        noisy = (mean + noise).clip(self._low, self._high) if self._is_raw else mean + noise
        in_units = mean * scale + offset, self._std(context) * abs(scale), noisy * scale + offset
        cells, carried = self._support.draw(*in_units, self._rng), self._forecaster.carry * noise
        return (
            mean,
            cells,
            np.where(self._support.discrete, (cells - offset) / scale, mean + carried),
        )

    def _bounds(self, context: Context, ahead: int) -> tuple[Cells, Cells]:
        """They stop an unstable autoregression, and leave room for trends and inputs."""
        room = 0.1 + 2 * ahead / len(self._run.values) + np.abs(context.inputs[0]).max(initial=0)
        margin = room * (self._high - self._low)
        return self._low - margin, self._high + margin

    def _std(self, context: Context) -> Cells:
        return self._forecaster.autoregression.std[self._prior.codes[context.state]]


def _weights(residuals: Cells, std: Cells) -> Float[np.ndarray, " case"]:
    squares, power = np.square(residuals / std).sum(1), (_FILTER_DOF + std.shape[1]) / 2
    return softmax(-_FILTER_TEMPER * (np.log(std).sum(1) + power * np.log1p(squares / _FILTER_DOF)))


def _resampled(weights: Float[np.ndarray, " case"], rng: np.random.Generator) -> Indices:
    """Systematically, so that equal weights keep every particle."""
    points = (np.arange(len(weights)) + rng.random()) / len(weights)
    return np.searchsorted(weights.cumsum()[:-1], points)
