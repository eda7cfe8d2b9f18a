"""What knowing the regime adds to a prediction of held-out rows, whichever start found it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.signal import lfilter

from seamline.exact.scale import resolution_of
from seamline.init.blocks.regression import LEAST_NOISE
from seamline.model.dynamics.local import FARTHEST

# The most main components, lags, and lagged values in all; and the rows that each of those needs.
_COMPONENTS, _LAGS, _LAGGED, _ROWS_EACH = 8, 8, 24, 40
# Errors have Student's tails, so that a regime earns little for holding the outliers.
_DOF = 5
# The rows that a regression's priors are worth. With few, a small regime is overfitted, and an
# answer's score then says more about the size of its regimes than about their truth.
_LENT_TO_WEIGHTS, _LENT_TO_NOISE = 50, 20
# The share of an error's expected size that each row renews, and the most that one row counts.
_RENEWAL, _WILDEST = 0.15, 50

Table = Float[np.ndarray, "row column"]


class _Regression(NamedTuple):
    weights: Float[np.ndarray, "given component"]
    whitening: Float[np.ndarray, "component component"]

    @staticmethod
    def of(given: Table, errors: Table) -> "_Regression":
        """Two rounds of reweighted least squares, drawn towards no correction at all."""
        (rows, size), trust = errors.shape, np.ones(len(errors))
        ridge = np.diag(np.r_[0.01, np.full(given.shape[1] - 1, _LENT_TO_WEIGHTS)])
        for _ in range(2):
            weighted = given.T * trust
            weights = np.linalg.solve(weighted @ given + ridge, weighted @ errors)
            left = errors - given @ weights
            scatter = (left.T * trust) @ left
            lent = _LENT_TO_NOISE * np.eye(size) * (scatter.trace() / size + 0.1) / (rows + 0.1)
            whitening = _whitening((scatter + lent) / (rows + _LENT_TO_NOISE - 1))
            trust = (_DOF + size) / (_DOF + ((left @ whitening) ** 2).sum(1))
        return _Regression(weights, whitening)

    def log_lik(self, given: Table, errors: Table) -> Float[np.ndarray, " row"]:
        squares = (((errors - given @ self.weights) @ self.whitening) ** 2).sum(1)
        tails = (_DOF + errors.shape[1]) / 2 * np.log1p(squares / _DOF)
        return np.log(self.whitening.diagonal()).sum() - tails


class Prediction:
    """One regime predicts each row, and every regime may then correct that in its own way.

    With `memory`, the one regime knows the last rows and the size of its recent errors. Regimes
    that only slice a rhythm, a walk or a burst then add little.
    """

    def __init__(self, runs: Sequence[Float[np.ndarray, "time channel"]], memory: bool) -> None:
        values = _components(np.concatenate(runs, dtype=np.float64))
        (rows, size), lengths = values.shape, list(map(len, runs))
        lags = memory * min(_LAGS, _LAGGED // size, rows // (_ROWS_EACH * size))
        firsts = np.repeat(np.cumsum([0, *lengths[:-1]]), lengths)
        earlier = (values[np.maximum(np.arange(rows) - 1 - lag, firsts)] for lag in range(lags))
        given = np.column_stack([np.ones(rows), *earlier])
        self._given = given @ _whitening(given.T @ given / rows)
        errors = values - self._given @ (self._given.T @ values / rows)
        self._errors = errors @ _whitening(errors.T @ errors / rows)
        if memory:
            squares, running = (
                (self._errors**2).clip(max=_WILDEST),
                ([0, _RENEWAL], [1, _RENEWAL - 1]),
            )
            usual = lfilter(*running, squares, axis=0, zi=np.ones((1, size)))[0]
            self._errors /= np.sqrt(usual + 1e-3)

    def gains(
        self, path: Int[np.ndarray, " row"], half: Bool[np.ndarray, " row"]
    ) -> Float[np.ndarray, " row"]:
        """The nats that each row gains by its regime, as the other half of the rows teaches it."""
        found = np.zeros(len(path))
        for held in (half, ~half)[: 2 * (0 < half.sum() < len(half))]:
            for regime in np.unique(path[~held]):
                own = path == regime
                found[held & own] = self._log_lik(~held & own, held & own)
            known = held & np.isin(path, path[~held])
            found[known] -= self._log_lik(~held, known)
        return found

    def _log_lik(
        self, learned: Bool[np.ndarray, " row"], rows: Bool[np.ndarray, " row"]
    ) -> Float[np.ndarray, " scored"]:
        fit = _Regression.of(self._given[learned], self._errors[learned])
        return fit.log_lik(self._given[rows], self._errors[rows])


def _components(values: Table) -> Table:
    """The main ones, with noise that undoes rounding: tied values could have any density."""
    rng, values = np.random.default_rng(0), values.clip(-FARTHEST, FARTHEST)
    steps = np.minimum([resolution_of(column) for column in values.T], 2)
    values = values + rng.uniform(-0.5, 0.5, values.shape) * steps
    values += rng.normal(0, LEAST_NOISE**0.5, values.shape)
    count = int(np.clip(len(values) // _ROWS_EACH, 1, _COMPONENTS))
    if values.shape[1] <= count:
        return values
    centred = values - values.mean(0)
    if len(values) < values.shape[1]:
        return values @ np.linalg.svd(centred, full_matrices=False)[2][:count].T
    return values @ np.linalg.eigh(centred.T @ centred)[1][:, -count:]


def _whitening(covariance: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    floor = 1e-9 * (1 + covariance.trace()) * np.eye(len(covariance))
    return np.linalg.inv(np.linalg.cholesky(covariance + floor)).T
