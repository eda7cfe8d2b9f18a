"""The default model: level or straight segments, with priors learned from what they leave over."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from seamline.exact.filter import quick_changepoints
from seamline.exact.independent import Independent
from seamline.exact.lengths import Lengths
from seamline.exact.model import FittedModel, SegmentModel, Values
from seamline.exact.regression import Regression
from seamline.exact.scale import Channel, Scale, scale_of, varies

PerChannel = Float[np.ndarray, " channel"]

_ROUNDS = 8
# A longer series is judged by this many evenly spaced stretches of this many rows.
_STRETCHES, _STRETCH_ROWS = 4, 5000
# Where lines fit badly, a change must explain more than about this many rows' worth of the whole
# variance, and stand out from this multiple of the jumps' mean square.
_BLUR_ROWS, _BLUR_JUMPS = 4.0, 2.0


@dataclass(frozen=True)
class Adaptive(SegmentModel):
    """Independent `Regression`s of orders 0 and 1, with priors set by empirical Bayes.

    A model of independent noise explains every drift, cycle and curve by changes. So the series is
    segmented, the noise is described anew from the residuals, and so on until the two agree.
    """

    def follows_data(self) -> bool:
        return True

    def with_priors(self, values: Values, lengths: Lengths) -> FittedModel:
        sample = _stretches(values)
        scales = [scale_of(channel) for channel in values.T]
        beliefs = [_Belief(scale, scale.noise, scale.floor) for scale in scales]
        # A constant channel would count against every change.
        moving = np.array([varies(channel) for channel in values.T])
        model = _model(beliefs, moving / _echoes(np.diff(sample, axis=0)), len(sample))
        for _ in range(_ROUNDS):
            pieces = np.split(sample, quick_changepoints(model, sample, lengths))
            residuals = [[_detrended(piece[:, k]) for piece in pieces] for k in range(len(scales))]
            earlier, beliefs = beliefs, list(map(_Belief.revised, beliefs, residuals))
            moves = np.column_stack([np.diff(np.concatenate(own)) for own in residuals])
            # What a noiseless channel leaves over is rounding error, which echoes nothing.
            noisy = np.array([belief.noise > belief.scale.floor for belief in beliefs])
            model = _model(beliefs, moving / _echoes(moves * noisy), len(sample))
            if all(map(_Belief.is_near, beliefs, earlier)):
                break
        return model


class _Belief(NamedTuple):
    """What the residuals so far say about one channel's noise."""

    scale: Scale
    noise: float
    blur: float
    correlation: float = 0.0

    @property
    def expected(self) -> float:
        return min(self.noise + self.blur, self.scale.variance)

    def revised(self, residuals: list[Channel]) -> _Belief:
        """Blur and positive correlation only grow, which keeps the rounds from going in circles."""
        pieces = [seen for piece in residuals if len(seen := piece[~np.isnan(piece)]) > 2]
        if not pieces:
            return self
        rows = np.array([len(piece) for piece in pieces])
        squares = np.array([piece @ piece for piece in pieces])
        lagged = np.array([piece[1:] @ piece[:-1] for piece in pieces])
        total = rows.sum()
        # Averaged by rows, so that one noisy segment does not decide for all. Fitting a line hides
        # about (2 + 4ρ) / rows of a segment's correlation, which is put back.
        found = np.average(lagged / (squares + rows * self.scale.floor), weights=rows)
        found += (2 * np.sum(squares > rows * self.scale.floor) + 4 * found * len(pieces)) / total
        blur, correlation = self.blur, self.correlation
        if found > min(3 / math.sqrt(total), 0.2):
            # Ever shorter lines would follow such residuals ever more closely, so they are no
            # yardstick for a change. The channel's whole spread and its usual jumps are.
            detail = _BLUR_ROWS * self.scale.variance / total + _BLUR_JUMPS * self.scale.jumps
            blur = max(blur, min(2 * found, 1) ** 2 * detail)
            visible = squares.sum() / (squares.sum() + total * blur)
            correlation = max(correlation, min(found, 0.999) * visible)
        elif found < -3 / math.sqrt(total) and correlation <= 0:
            correlation = max(found, -0.99)
        noise = squares.sum() / (total - 2 * len(pieces)) * (1 - correlation**2)
        # Heavy tails make a sample's variance swing (kurtosis - 1) / 2 times as widely as the model
        # expects, which it would take for changes. This much blur undoes that.
        sizes = np.sqrt(squares / rows + self.scale.floor)
        fourths = [np.sum((piece / size) ** 4) for piece, size in zip(pieces, sizes, strict=True)]
        kurtosis = sum(fourths) / total
        if kurtosis > 3 + 2 * math.sqrt(24 / total):
            blur = max(blur, noise * (((kurtosis - 1) / 2) ** 0.5 - 1))
        return _Belief(self.scale, float(noise), float(blur), float(correlation))

    def is_near(self, other: _Belief) -> bool:
        steady = 1 - self.correlation > 0.95 * (1 - other.correlation)
        return steady and 0.75 < self.expected / other.expected < 1.33


def _model(beliefs: list[_Belief], weights: PerChannel, rows: int) -> FittedModel:
    models = [
        Regression(
            nu=1.0,
            gamma=belief.expected,
            delta2=belief.scale.spread / belief.expected,
            mean=belief.scale.mean,
            unit=rows / 3,
            correlation=belief.correlation,
            blur=belief.blur,
            weight=float(weight),
        )
        for belief, weight in zip(beliefs, weights, strict=True)
    ]
    return models[0] if len(models) == 1 else Independent(models)


def _stretches(values: Values) -> Values:
    if len(values) <= _STRETCHES * _STRETCH_ROWS:
        return values
    firsts = np.linspace(0, len(values) - _STRETCH_ROWS, _STRETCHES).astype(np.int64)
    return np.vstack([values[first : first + _STRETCH_ROWS] for first in firsts])


def _detrended(channel: Channel) -> Channel:
    """The residuals from a least-squares line; NaN where missing."""
    rows = np.flatnonzero(~np.isnan(channel))
    residuals = np.full(len(channel), np.nan)
    if len(rows) > 1:
        time, seen = rows - rows.mean(), channel[rows] - channel[rows].mean()
        residuals[rows] = seen - time * (time @ seen) / (time @ time)
    return residuals


def _echoes(moves: Values) -> PerChannel:
    """How many channels carry each channel's noise: 1 if it is independent, 2 if it has a copy."""
    moves = np.nan_to_num(moves)
    sizes = np.linalg.norm(moves, axis=0)
    moves = moves / np.where(sizes > 0, sizes, 1)
    shared = (moves.T @ moves) ** 2
    np.fill_diagonal(shared, 0)
    # Differences of independent noise correlate by chance, with a variance of 1.5 / rows.
    return 1 + np.sum(shared * (shared > min(12 / max(len(moves), 1), 0.9)), axis=1)
