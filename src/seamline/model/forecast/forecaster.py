"""What a finished model records for forecasts."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from seamline.chain.priors import PathPrior
from seamline.data import Series
from seamline.model.forecast.autoregression import Autoregression, Axes
from seamline.model.forecast.history import (
    MEMORY,
    Cells,
    Context,
    History,
    Indices,
    Path,
    Scaled,
    Seen,
)
from seamline.model.forecast.switching import Switching
from seamline.model.network import Network

_COMPONENTS = 4
# A run's first rows show no pace of its own, and would teach every run the average one.
_OPENING_ROWS = 8
_MOST_CELLS, _FEWEST_ROWS = 200_000, 200
# A backtest's truth lies between the least and the greatest of 19 draws nine times in ten.
_DRAWS, _HELD = 19, 0.9
_TESTED_ROWS, _TESTED_CELLS, _BISECTIONS = 20, 384, 4


@dataclass(frozen=True)
class Forecaster:
    """A switching autoregression whose states are those of the model's chain."""

    autoregression: Autoregression
    switching: Switching
    #: Each channel's lowest and highest value, scaled.
    extremes: Float[np.ndarray, "2 channel"]
    #: The share of a row's noise that later rows inherit. The rest is error of measurement.
    carry: Float[np.ndarray, " channel"]

    @staticmethod
    def learn(network: Network, runs: Sequence[Series], paths: Sequence[Path]) -> "Forecaster":
        """From runs whose categories are indicators, and the chain's state at each row."""
        prior, rng = network.prior, np.random.default_rng(0)
        history = History([Scaled.of(network, run) for run in runs], paths, prior.phases)
        rows, first, end = history.rows, history.first[history.rows], history.end[history.rows]
        rows = rows[rows - first >= np.minimum(_OPENING_ROWS, (end - first) // 4)]
        rows = np.sort(rng.permutation(rows)[: _most_rows(history)])
        axes, codes = principal_axes(history.values[rows]), network.architecture.regimes
        found = Forecaster(
            Autoregression.learn(axes, *_examples(history, rows, prior), codes),
            Switching.learn(axes, history, prior),
            np.array([history.values.min(0), history.values.max(0)]),
            np.ones(len(axes)),
        )
        return found if network.emission.raw else found._calibrated(history, prior)

    def adapted(self, history: History, settled: int, prior: PathPrior) -> "Forecaster":
        """To one run's rows before `settled`. Its first rows lack a past, and would mislead."""
        rows = np.arange(max(MEMORY, settled - _most_rows(history)), settled)
        found = self.autoregression.adapted(*_examples(history, rows, prior))
        # The carry was measured for the weights of training.
        carry = np.where((found.weights == self.autoregression.weights).all(), self.carry, 1.0)
        return Forecaster(found, self.switching.adapted(history, prior), self.extremes, carry)

    def stored(self) -> dict[str, Any]:
        return _each_array(asdict(self), np.ndarray, lambda array: torch.tensor(array).float())

    @staticmethod
    def restore(stored: dict[str, Any]) -> "Forecaster":
        fields = _each_array(stored, torch.Tensor, lambda tensor: tensor.double().numpy(force=True))
        fields["autoregression"] = Autoregression(**fields["autoregression"])
        fields["switching"] = Switching(**fields["switching"])
        return Forecaster(**fields)

    def _calibrated(self, history: History, prior: PathPrior) -> "Forecaster":
        """Lower the carry of channels whose forecasts of the training runs are clearly too wide.

        A fit to single steps takes a steady trend or rhythm under noise for one that wanders.
        """
        rows = np.arange(len(history.path))
        rows = rows[np.minimum(rows - history.first, history.end - rows) >= _TESTED_ROWS]
        count = min(len(rows) // _TESTED_ROWS, _TESTED_CELLS // history.values.shape[1])
        origins = np.random.default_rng(0).permutation(rows)[:count]
        if not count:
            return self
        # Two standard errors, if a forecast's rows count as two independent ones.
        wide = self._held(history, origins, prior) > _HELD + 0.42 / np.sqrt(count)
        found, change = replace(self, carry=np.where(wide, 0.5, 1.0)), 0.25 * wide
        for _ in range(_BISECTIONS if wide.any() else 0):
            direction = np.where(found._held(history, origins, prior) > _HELD, -1, 1)
            found, change = replace(found, carry=found.carry + direction * change), change / 2
        return found

    def _held(
        self, history: History, origins: Indices, prior: PathPrior
    ) -> Float[np.ndarray, " channel"]:
        """The share of the cells from these rows on that lie inside their 90% bands."""
        rng, starts = np.random.default_rng(0), np.tile(origins, _DRAWS)
        context, (held, cells) = history.before(starts), np.zeros((2, len(self.carry)))
        for ahead in range(_TESTED_ROWS):
            context = context.given(history.inputs_at(starts + ahead))
            state = self.switching.draw(context, prior.min_length, rng)
            context, codes = context.entering(state, prior.phases), prior.codes[state]
            mean = self.autoregression.mean(context, codes)
            noise = self.autoregression.noise(codes, rng)
            context = context.after(mean + self.carry * noise)
            draws = (mean + noise).reshape(_DRAWS, len(origins), -1)
            truth, seen = history.values[origins + ahead], history.seen[origins + ahead]
            held += (seen & (draws.min(0) <= truth) & (truth <= draws.max(0))).sum(0)
            cells += seen.sum(0)
        return held / cells.clip(1)


def _most_rows(history: History) -> int:
    return max(_FEWEST_ROWS, _MOST_CELLS // history.values.shape[1])


def _examples(
    history: History, rows: Indices, prior: PathPrior
) -> tuple[Context, Indices, Cells, Seen]:
    codes = prior.codes[history.path[rows]]
    return history.at(rows), codes, history.values[rows], history.seen[rows]


def principal_axes(values: Cells) -> Axes:
    """Each gives a component of variance 1."""
    centred = (values - values.sum(0) / max(len(values), 1)) / np.sqrt(max(len(values), 1))
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    return (axes.T / sizes.clip(0.01))[:, :_COMPONENTS]


def _each_array(fields: Any, kind: type, change: Any) -> Any:
    if isinstance(fields, dict):
        return {name: _each_array(field, kind, change) for name, field in fields.items()}
    return change(fields) if isinstance(fields, kind) else fields
