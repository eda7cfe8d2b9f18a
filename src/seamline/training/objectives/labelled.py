"""With labels or an order: the ELBO, and the probability of what is known.

Training has two stages: first without the labels that are held out, and then with all.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from seamline.chain.priors.named import NamedPrior
from seamline.model.elbo import TEMPER, Batch, regime_probs
from seamline.model.network import Network
from seamline.model.parts import LogLik
from seamline.result import HeldOut
from seamline.training.calibration import calibration
from seamline.training.crops import Cropper, Crops
from seamline.training.held_labels import hold_out
from seamline.training.muon import MuonAdamW
from seamline.training.objectives.base import Context, Loss, Schedule, Schedules
from seamline.training.objectives.jittered import (
    Gains,
    OnJitteredCrops,
    clean_log_lik,
    jittered_terms,
)
from seamline.training.objectives.shares import Shares

# Finite, so that a crop in which labels and order leave no room still has a gradient.
_RULED_OUT = 100.0
# Trained on its own posterior alone, the commonest regime slowly takes over its neighbours.
_ANCHOR_WEIGHT = 0.8
# The share of all steps before the held-out labels join.
_FIRST_STAGE = 0.6
# Epochs in a row in which the held-out Brier score does not fall by this much end the first stage.
_STALE_EPOCHS, _LEAST_GAIN = 4, 0.001
# So does a score below this, once the anchors have let go: there is next to nothing left to learn.
_LEARNED = 0.01
# Scoring more rows than this at every epoch would take as long as the epoch does.
_ROWS_AN_EPOCH = 50_000


@dataclass
class _Stages(Schedule):
    """The best held-out Brier score, and the epochs since."""

    best: float = math.inf
    stale: int = 0
    #: Set if the first stage ended early.
    last_step: int | None = None
    #: What the held-out labels said when they joined the others.
    held_out: dict[str, Any] | None = None


class Labelled(OnJitteredCrops):
    name, schedule_class, optimizer_class = "labels", _Stages, MuonAdamW
    schedule: _Stages

    def __init__(self, context: Context, saved: Schedules) -> None:
        super().__init__(context, saved)
        runs, labels = self.data.runs, self.data.labels
        assert labels is not None
        self._labels, self._split = labels, hold_out(labels, runs, self.data.holdout)
        self._shares = Shares(**saved.get("shares", {}))
        saved["shares"] = vars(self._shares)
        rows = sum(len(runs[index]) for index in self._split.held)
        self._epochs_between = 1 + rows // _ROWS_AN_EPOCH
        self._cropper = Cropper(runs, self.start, self.config, self.task.partial)
        self._cropper.learn_from(labels if self.schedule.held_out else self._split.rest)

    def _batch(self, holding: bool, rng: np.random.Generator) -> Crops:
        if self.start.initialiser and self.start.initialiser.name == "init_from":
            # It has no start to hold to. But unlabelled rows would confirm its errors, before the
            # new labels had corrected them.
            return self._cropper.batch(False, rng, only_known=holding)
        return super()._batch(holding, rng)

    def _gains(self, crops: Crops) -> Gains:
        gains = labelled_gains(self.network, crops, self._shares.favour())
        self._counted = _counts(gains, crops)
        return gains

    def _count(self, loss: Loss) -> None:
        counts = self.trainer.strategy.reduce(self._counted).double().numpy(force=True)
        self._shares.add(counts, holding=self.trainer.global_step < self.hold_steps)

    @property
    def horizon(self) -> float:
        return min(super().horizon, self.schedule.last_step or math.inf)

    def _score(self, step: int) -> None:
        stages, held, due = self.schedule, self._split.held, step >= _FIRST_STAGE * self.horizon
        if stages.held_out or not held:
            return
        if step % (self.config.patience * self._epochs_between) and not due:
            return
        self._sharpen(1.0)
        found = calibration(self.network, self.data.runs, held, self.task.partial)
        found = self.trainer.strategy.broadcast(found)
        accuracy = HeldOut(found.confusion, self._split.source).accuracy
        self.scores = {"val/accuracy": accuracy, "val/brier": found.brier}
        if found.brier < stages.best - _LEAST_GAIN:
            stages.best, stages.stale = found.brier, 0
        else:
            stages.stale += self._epochs_between
        is_learned = found.brier < _LEARNED and step > self.hold_steps
        if (stages.stale >= _STALE_EPOCHS or is_learned) and not due:
            stages.last_step, due = round(step / _FIRST_STAGE), True
        if due:
            stages.held_out = {"confusion": found.confusion.tolist(), "source": self._split.source}
            self._cropper.learn_from(self._labels)
        self._sharpen(found.sharpness)

    def _sharpen(self, sharpness: float) -> None:
        assert isinstance(self.network.prior, NamedPrior)
        self.network.prior.sharpness.fill_(sharpness)


def labelled_gains(
    network: Network, crops: Crops, favour: Float[np.ndarray, " regime"] | None = None
) -> Gains:
    """Three terms, each a mean over the observations of jittered crops.

    `elbo` sums over the paths that the labels allow. `known` is log P(labels | data): the same
    sum, less that over all paths. `rows` has each row name its regime without the chain's help.
    """
    allowed = crops.allowed.repeat_interleave(network.prior.phases, dim=2)
    ruled_out = -_RULED_OUT * ~allowed
    batch, terms = jittered_terms(network, crops)
    emitted, stride = batch.observations, batch.stride
    log_lik = TEMPER * (total := terms.total)
    # One sweep gives both sums. They differ only for crops in which something is known.
    labelled = ~crops.allowed.flatten(1).all(1)
    restricted = log_lik + ruled_out
    both = torch.cat([restricted, log_lik[labelled]])
    sizes = torch.cat([emitted.lengths, emitted.lengths[labelled]])
    sums = network.prior.log_marginal(both, sizes, stride=stride, partial=crops.partial)
    obeying, count = sums[: len(log_lik)], emitted.lengths.sum()
    known = obeying[labelled] - sums[len(log_lik) :]
    log_probs, phases = total.log_softmax(2), network.prior.phases
    tilt = 0.0 if favour is None else ruled_out.new_tensor(favour.repeat(phases))
    targets = _targets(network, crops, batch, ruled_out + tilt)
    if phases > 1 and not crops.holding:
        # Equal phases are only a first guess, so from now on they are summed over.
        log_probs = log_probs.unflatten(2, (-1, phases)).logsumexp(3)
        targets = targets.unflatten(2, (-1, phases)).sum(3)
    rows = (targets * log_probs).sum(2) * emitted.inside
    per = TEMPER * count
    agreement = {"known/log_prob": known.sum() / per, "known/rows": rows.sum() / count}
    return Gains(obeying.sum() / per, agreement, batch, terms, restricted, targets)


def _counts(gains: Gains, crops: Crops) -> Float[Tensor, "2 regime"]:
    """Each regime's targets: in all observations, and in those without an anchor."""
    inside = gains.batch.observations.inside
    targets = gains.targets.unflatten(2, (crops.allowed.shape[2], -1)).sum(3)
    return torch.stack([targets[rows].sum(0) for rows in (inside, inside & (crops.anchors < 0))])


@torch.no_grad()
def _targets(network: Network, crops: Crops, batch: Batch, added: LogLik) -> LogLik:
    """The anchors; and once they no longer hold, the posterior given the clean rows and `added`."""
    anchors = one_hot(crops.anchors + 1, added.shape[2] + 1)[..., 1:].float()
    if crops.holding:
        return anchors
    # Rows that are all known need no posterior, which saves a pass through the networks.
    settled = (crops.allowed.sum(2) == 1) & (crops.anchors >= 0)
    if not len(unsettled := (batch.observations.inside & ~settled).any(1).nonzero()[:, 0]):
        return anchors
    clean = crops.clean.each(lambda tensor: tensor[unsettled])
    batch = replace(batch, observations=clean.every(batch.stride))
    posterior = regime_probs(network, batch, clean_log_lik(network, clean) + added[unsettled])
    weight = _ANCHOR_WEIGHT * anchors[unsettled].sum(2, keepdim=True)
    anchors[unsettled] = torch.lerp(posterior, anchors[unsettled], weight)
    return anchors
