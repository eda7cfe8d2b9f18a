"""Checks of regimes against data that have none. Any noise or rhythm can be cut in slices."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_toeplitz

from seamline.init.blocks.regression import LEAST_NOISE
from seamline.init.initialiser import Paths
from seamline.init.mixtures.mixture import Values
from seamline.init.selection_score import SelectionScore, path_cost

# Noise is white if predicting it gains less than so many nats a cell: a correlation of about 0.25.
_WHITE_NATS = 0.03
# That prediction has so many lags, or fewer, lest it gain a third as much by chance.
_RHYTHM_LAGS, _ROWS_A_RHYTHM_LAG = 256, 50
# Chance is the score of data without regimes, as the mean of a few draws, and so many nats a row
# more. Regimes need a lead over it. After a plain one, no further draw is made.
_CHANCE_DRAWS, _CHANCE_NATS, _LEAST_LEAD, _PLAIN_LEAD = 4, 0.02, 1.1, 4


def beats_chance(
    runs: Sequence[Values],
    paths: Paths,
    search: Callable[[Sequence[Values]], Paths],
    rng: np.random.Generator,
) -> bool:
    """Whether `paths` score higher than what the `search` that found them gets from noise."""
    score = SelectionScore(runs)(paths)

    def chance(null: Callable[[Values, np.random.Generator], Values]) -> float:
        scores: list[float] = []
        while len(scores) < _CHANCE_DRAWS and (not scores or score < _PLAIN_LEAD * max(scores)):
            noise = [null(run, rng) for run in runs]
            scores.append(max(0, SelectionScore(noise)(search(noise))) + _CHANCE_NATS)
        return float(np.mean(scores))

    # Steps have already beaten a linear prediction, and so any Gaussian noise.
    nulls = [shuffled] + [with_random_phases] * (not are_steps(runs, paths))
    return all(score > _LEAST_LEAD * chance(null) for null in nulls)


def with_random_phases(values: Values, rng: np.random.Generator) -> Values:
    """Stationary Gaussian noise with the same spectra and cross-spectra."""
    spectrum = np.fft.rfft(values, axis=0)
    spectrum[1:] *= np.exp(2j * np.pi * rng.random((len(spectrum) - 1, 1)))
    return np.fft.irfft(spectrum, len(values), axis=0).astype(values.dtype)


def shuffled(values: Values, rng: np.random.Generator) -> Values:
    """Independent rows with the same distribution, which may be lumpy, as that of counts is."""
    return rng.permutation(values)


def are_steps(runs: Sequence[Values], paths: Paths) -> bool:
    """Whether the rows are little else than a level for each regime, and white noise.

    The levels must describe them more briefly than a linear prediction does.
    """
    rows, regimes = np.concatenate(runs).astype(np.float64), np.concatenate(paths)
    members, (count, channels) = np.eye(regimes.max() + 1)[regimes], rows.shape
    means = members.T / members.sum(0).clip(1)[:, None]
    left = rows - (means @ rows)[regimes]
    # In each regime's own units, or else a few wild ones would hide that the others are smooth.
    noise = left / np.sqrt(means @ left**2 + LEAST_NOISE)[regimes]
    if _nats(noise.var(0)) - _nats(_unpredicted(noise)) > _WHITE_NATS * channels:
        return False
    price = path_cost(paths) + members.shape[1] * channels * np.log(count) / (2 * count)
    return _nats(_unpredicted(rows)) - _nats(left.var(0)) > price


def _nats(variances: Float[np.ndarray, " channel"]) -> float:
    return float(np.log(variances + LEAST_NOISE).sum() / 2)


def _unpredicted(values: Values) -> Float[np.ndarray, " channel"]:
    """What an autoregression, long enough for a rhythm, leaves of each channel's variance."""
    count = len(values)
    lags = 1 + min(_RHYTHM_LAGS, count // _ROWS_A_RHYTHM_LAG)
    power = abs(np.fft.rfft(values - values.mean(0), 2 * count, axis=0)) ** 2
    products = np.fft.irfft(power, axis=0)[:lags].T / count + LEAST_NOISE * np.eye(1, lags)
    return np.array([1 / solve_toeplitz(each, np.eye(1, lags)[0])[0] for each in products])
