"""The course of a model that teaches itself: held to its start, then free, and judged."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch

from seamline.config import ModelConfig
from seamline.data.series import Series, spread_over
from seamline.init.bands import bands
from seamline.init.build import Initialised, phased
from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths
from seamline.init.selection_score import SelectionScore
from seamline.init.variation import variation
from seamline.model.inference import infer
from seamline.model.network import Network
from seamline.model.self_teaching import Moments, objective
from seamline.model.start import InitialPath
from seamline.model.teaching import Crops, Objective
from seamline.training.crops import Cropper
from seamline.training.teaching import Stages

# Each cell is kept with its bands, so it learns from a sample. The judge sees a part of that.
_MOST_RUNS, _MOST_CELLS, _MOST_ROWS, _JUDGED_ROWS = 400, 4_000_000, 400_000, 50_000
_EPOCHS_BETWEEN = 2
# The judge also rewards the splitting of a plain regime, which the network can do by the context.
# That has earned it about half of so many nats a row and this share of the start's score.
_MARGIN, _MARGIN_SHARE = 0.15, 0.05


class SelfTeaching:
    """`start.fallback` is the best model so far: the closed form, until the network outdoes it."""

    def __init__(
        self, runs: Sequence[Series], start: Initialised, config: ModelConfig, stages: Stages
    ) -> None:
        self._start, self._stages, self._config = start, stages, config
        self._network = network = start.network
        assert start.fallback is not None
        self._runs = _sample(runs)
        scaled = [network.scaling(run.values) for run in self._runs]
        paths = [each.path for each in infer(start.fallback, self._runs, partial=False)]
        parts = network.architecture.regimes // start.fallback.architecture.shown_regimes
        codes = [phased(path, parts) for path in paths]
        anchors = dict(enumerate(map(InitialPath.of, codes)))
        split = [bands(run.values.numpy()) for run in scaled]
        self.cropper = Cropper(
            self._runs,
            replace(start, paths=anchors, variation=variation(scaled, paths)),
            config,
            partial=True,
            bands=split,
        )
        self._judged = spread_over(self._runs, len(paths), _JUDGED_ROWS * len(runs[0].columns))
        self._judge = SelectionScore([scaled[at].values.numpy() for at in self._judged])
        self.scores: dict[str, float] = {}
        if stages.moments is None:
            stages.moments = torch.zeros(network.architecture.regimes, 1 + 2 * split[0].shape[1])
            score = self._judge([paths[at] for at in self._judged])
            stages.to_beat = score + _MARGIN + _MARGIN_SHARE * abs(score)

    def objective(self, crops: Crops) -> Objective:
        assert self._stages.moments is not None
        moments = Moments(self._stages.moments)
        found = objective(self._network, crops, moments)
        self._stages.moments = moments.powers
        return found

    def after_step(self, step: int, horizon: float, agreed: Callable[[Any], Any]) -> None:
        """`agreed` gives every rank the first one's value."""
        if step % (_EPOCHS_BETWEEN * self._config.patience) and step < horizon:
            return
        score = agreed(self._judge(self._paths(self._network)))
        self.scores = {"judge/score": score, "judge/to_beat": self._stages.to_beat}
        if score > self._stages.to_beat:
            self._start.fallback = deepcopy(self._network).cpu().eval()
            self._stages.to_beat = score

    def _paths(self, network: Network) -> Paths:
        runs = [self._runs[at] for at in self._judged]
        return [each.path for each in infer(network, runs, partial=False)]


def _sample(runs: Sequence[Series]) -> list[Series]:
    chosen = [runs[index] for index in spread_over(runs, _MOST_RUNS, _MOST_CELLS)]
    rows = min(_MOST_ROWS, _MOST_CELLS // len(chosen[0].columns))
    return [
        replace(
            chosen[index],
            values=chosen[index].values[own],
            time=None,
            labels=None,
        )
        for index, own in excerpts(list(map(len, chosen)), rows)
    ]
