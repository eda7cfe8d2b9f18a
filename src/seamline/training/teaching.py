"""The course of learning from labels: first without those held out, then from all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from seamline.chain.priors.named import NamedPrior
from seamline.config import ModelConfig
from seamline.data import Series
from seamline.init.build import Initialised
from seamline.init.labelled.labels import Labels
from seamline.model.network import Network
from seamline.model.teaching import Crops, Objective, objective
from seamline.result import HeldOut
from seamline.training.calibration import calibration
from seamline.training.crops import Cropper
from seamline.training.held_labels import hold_out

LARGEST_TAUGHT_GRADIENT = 1.0
CHAIN_RATE = 0.1
_WEIGHT_DECAY = 0.2
# Shares of all steps: those before the held-out labels join, and those over which learning slows.
_FIRST_STAGE, _SLOWING = 0.6, 0.6
_WARMING_STEPS, _LEAST_RATE = 30, 0.01
# Epochs in a row in which the held-out Brier score does not fall by this much end the first stage.
_STALE_EPOCHS, _LEAST_GAIN = 5, 0.001
# Scoring more rows than this at every epoch would take as long as the epoch does.
_ROWS_AN_EPOCH = 50_000


@dataclass
class Stages:
    """Where training stands, and what the held-out labels said when they joined the others."""

    best: float = math.inf
    stale: int = 0
    #: Set if the first stage ended early.
    last_step: int | None = None
    held_out: dict[str, Any] | None = None
    #: For a model that teaches itself: the judge's score that it must beat, and its `Moments`.
    to_beat: float = math.inf
    moments: Tensor | None = None

    def end(self, horizon: float) -> float:
        return min(horizon, self.last_step or math.inf)

    def slowdown(self, step: int, horizon: float) -> float:
        left = 1 - step / max(self.end(horizon), 1)
        return min((step + 1) / _WARMING_STEPS, 1, max(left / _SLOWING, _LEAST_RATE))


def groups(network: Network, rate: float) -> list[dict[str, Any]]:
    """For the optimiser. The chain starts from counts, and should stay near."""
    parts = [each for part in network.parts for each in part.parameters()]
    own = (parts, rate, _WEIGHT_DECAY), (network.prior.parameters(), rate * CHAIN_RATE, 0)
    return [
        {
            "params": [each for each in weights if each.requires_grad],
            "lr": lr,
            "weight_decay": decay,
        }
        for weights, lr, decay in own
    ]


class Teaching:
    """`scores` holds the latest figures on the held-out labels, until they are logged."""

    def __init__(
        self,
        runs: Sequence[Series],
        labels: Labels,
        holdout: float,
        start: Initialised,
        config: ModelConfig,
        partial: bool,
        stages: Stages,
    ) -> None:
        self._runs, self._labels, self._network = runs, labels, start.network
        self._partial, self._stages = partial, stages
        self._split = hold_out(labels, runs, holdout)
        rows = sum(len(runs[index]) for index in self._split.held)
        self._epochs_between, self._epoch = 1 + rows // _ROWS_AN_EPOCH, config.patience
        self.scores: dict[str, float] = {}
        self.cropper = Cropper(runs, start, config, partial)
        self.cropper.learn_from(labels if stages.held_out else self._split.rest)

    def objective(self, crops: Crops) -> Objective:
        return objective(self._network, crops)

    def after_step(self, step: int, horizon: float, agreed: Callable[[Any], Any]) -> None:
        """`agreed` gives every rank the first one's value, so that all end a stage together."""
        stages, due = self._stages, step >= _FIRST_STAGE * horizon
        if stages.held_out or not self._split.held:
            return
        if step % (self._epoch * self._epochs_between) and not due:
            return
        self._sharpen(1.0)
        found = agreed(calibration(self._network, self._runs, self._split.held, self._partial))
        accuracy = HeldOut(found.confusion, self._split.source).accuracy
        self.scores = {"val/accuracy": accuracy, "val/brier": found.brier}
        if found.brier < stages.best - _LEAST_GAIN:
            stages.best, stages.stale = found.brier, 0
        else:
            stages.stale += self._epochs_between
        if stages.stale >= _STALE_EPOCHS and not due:
            stages.last_step, due = round(step / _FIRST_STAGE), True
        if due:
            stages.held_out = {"confusion": found.confusion.tolist(), "source": self._split.source}
            self.cropper.learn_from(self._labels)
        self._sharpen(found.sharpness)

    def _sharpen(self, sharpness: float) -> None:
        assert isinstance(self._network.prior, NamedPrior)
        self._network.prior.sharpness.fill_(sharpness)
