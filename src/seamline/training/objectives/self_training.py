"""Self-training: the ELBO, and agreement of jittered rows with the posterior of clean ones.

The network is held to its start, then free, and now and then compared with the best model so far.
"""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import one_hot

from seamline.data.series import Series, spread_over
from seamline.init.bands import bands
from seamline.init.build import phased
from seamline.init.excerpts import excerpts
from seamline.init.selection_score import SelectionScore
from seamline.init.variation import variation
from seamline.model.elbo import TEMPER, regime_probs
from seamline.model.inference import infer
from seamline.model.network import Network
from seamline.model.parts import LogLik
from seamline.model.start import InitialPath
from seamline.training.crops import Cropper, Crops
from seamline.training.objectives.base import Context, Schedule, Schedules
from seamline.training.objectives.jittered import (
    Gains,
    OnJitteredCrops,
    clean_log_lik,
    jittered_terms,
)

Bands = Float[Tensor, "batch step band"]

# Each cell is kept with its bands, so it learns from a sample. A part of that is scored.
_MOST_RUNS, _MOST_CELLS, _MOST_ROWS, _SCORED_ROWS = 400, 4_000_000, 400_000, 50_000
_EPOCHS_BETWEEN = 2
# The score also rewards the splitting of a plain regime, which the network can do by the context.
# That has earned it about half of so many nats a row and this share of the start's score.
_MARGIN, _MARGIN_SHARE = 0.15, 0.05
# A network gains nearly all that it will soon after it is let go. Its trial ends after this share
# of the steps, or so many times those held, and it goes on only if it has made up half the margin.
_TRIAL_SHARE, _TRIAL_HOLDS = 3 / 16, 1.5
# Nats for the mean log-likelihood of a row's bands. With none, the network drifts away from the
# data; with much more, the regimes are those that the Gaussians would find alone.
_BAND_WEIGHT, _LEAST_VARIANCE = 1.25, 0.01
# The share of the running means that each batch replaces.
_RENEWAL = 0.05
# A regime with less than this share of an even split is dying out.
_STARVED = 0.15


@dataclass
class _Standing(Schedule):
    #: The selection score that the network must exceed to become the fallback.
    to_beat: float = math.inf
    #: Its best score so far, and the one that it needs at the end of its trial.
    best: float = -math.inf
    to_go_on: float = -math.inf
    #: The `powers` of its `Moments`.
    moments: Tensor | None = None


class SelfTraining(OnJitteredCrops):
    """`start.fallback` is the best model so far: the closed form, until the network outdoes it."""

    name, schedule_class = "self_training", _Standing
    schedule: _Standing

    def __init__(self, context: Context, saved: Schedules) -> None:
        super().__init__(context, saved)
        start, network, runs = self.start, self.network, _sample(self.data.training_runs)
        assert start.fallback is not None
        scaled = [network.scaling(run.values) for run in runs]
        paths = [each.path for each in infer(start.fallback, runs, partial=False)]
        parts = network.architecture.regimes // start.fallback.architecture.shown_regimes
        anchors = {at: InitialPath.of(phased(path, parts)) for at, path in enumerate(paths)}
        split = [bands(run.values.numpy()) for run in scaled]
        anchored = replace(start, paths=anchors, variation=variation(scaled, paths))
        self._cropper = Cropper(runs, anchored, self.config, partial=True, bands=split)
        scored = spread_over(runs, len(paths), _SCORED_ROWS * len(runs[0].columns))
        self._scored_runs = [runs[at] for at in scored]
        self._selection = SelectionScore([scaled[at].values.numpy() for at in scored])
        if self.schedule.moments is None:
            powers = 1 + 2 * split[0].shape[1]
            self.schedule.moments = torch.zeros(network.architecture.regimes, powers)
            score = self._selection([paths[at] for at in scored])
            margin = _MARGIN + _MARGIN_SHARE * abs(score)
            self.schedule.to_beat, self.schedule.to_go_on = score + margin, score + margin / 2

    @property
    def is_finished(self) -> bool:
        is_hopeless = -math.inf < self.schedule.best < self.schedule.to_go_on
        return super().is_finished or (is_hopeless and self.trainer.global_step >= self._trial)

    @property
    def _trial(self) -> int:
        return math.ceil(max(_TRIAL_SHARE * self.horizon, _TRIAL_HOLDS * self.config.hold_steps))

    def _gains(self, crops: Crops) -> Gains:
        assert self.schedule.moments is not None
        moments = Moments(self.schedule.moments)
        gains = _self_training_gains(self.network, crops, moments)
        self.schedule.moments = moments.powers
        return gains

    def _score(self, step: int) -> None:
        is_due = step == self._trial or not step % (_EPOCHS_BETWEEN * self.config.patience)
        if not is_due and step < self.horizon:
            return
        paths = [each.path for each in infer(self.network, self._scored_runs, partial=False)]
        score = self.trainer.strategy.broadcast(self._selection(paths))
        self.scores = {"judge/score": score, "judge/to_beat": self.schedule.to_beat}
        self.schedule.best = max(self.schedule.best, score)
        if score > self.schedule.to_beat:
            self.start.fallback = deepcopy(self.network).cpu().eval()
            self.schedule.to_beat = score


@dataclass
class Moments:
    """For each code, running means of its probability times 1, the bands, and their squares.

    They are the M step of online EM, for a Gaussian that ties each regime to the data.
    """

    powers: Float[Tensor, "code power"]

    def renew(self, probs: LogLik, bands: Bands) -> None:
        powers = torch.cat([torch.ones_like(bands[..., :1]), bands, bands**2], 2)
        found = probs.flatten(0, 1).T @ powers.flatten(0, 1) / probs.sum()
        if found.isfinite().all():
            self.powers = torch.lerp(self.powers, found, _RENEWAL)

    @property
    def log_shares(self) -> Float[Tensor, " code"]:
        shares = self.powers[:, 0] + 1e-4
        return (shares / shares.sum()).log()

    def boost(self, phases: int) -> Float[Tensor, " code"]:
        """Nats for the codes of a regime that is dying out, which bring it back."""
        shares = self.log_shares.unflatten(0, (-1, phases)).logsumexp(1)
        return (math.log(_STARVED / len(shares)) - shares).relu().repeat_interleave(phases)

    def log_lik(self, bands: Bands, phases: int) -> LogLik:
        """The mean over the bands. A regime's phases share its Gaussian."""
        pooled = self.powers.unflatten(0, (-1, phases)).sum(1)
        mean, squares = (pooled[:, 1:] / (pooled[:, :1] + 1e-6)).chunk(2, 1)
        variance = (squares - mean**2).clamp(min=0) + _LEAST_VARIANCE
        slopes = torch.cat([mean / variance, -0.5 / variance], 1)
        constant = (mean**2 / variance + variance.log()).sum(1) / 2
        found = (torch.cat([bands, bands**2], 2) @ slopes.T - constant) / bands.shape[2]
        return found.repeat_interleave(phases, 2)


def _self_training_gains(network: Network, crops: Crops, moments: Moments) -> Gains:
    """The posterior comes from the clean rows and their bands, and the jittered rows must name it.

    So the network keeps only distinctions that survive the jitter, such as a wave's place in a
    heartbeat, and not those by which runs differ.
    """
    assert crops.bands is not None
    batch, terms = jittered_terms(network, crops)
    given, moments.powers = batch.observations, moments.powers.to(crops.bands)
    own = None if crops.holding else clean_log_lik(network, crops.clean)
    with torch.autocast(crops.bands.device.type, enabled=False):
        if own is None:
            targets = one_hot(crops.anchors + 1, len(moments.powers) + 1)[..., 1:].float()
        else:
            phases = network.prior.phases
            tie = _BAND_WEIGHT * moments.log_lik(crops.bands, phases) + moments.boost(phases)
            targets = regime_probs(network, batch, TEMPER * own + tie)
        moments.renew(targets, crops.bands)

    log_lik, count = TEMPER * (total := terms.total), given.lengths.sum()
    elbo = network.prior.log_marginal(log_lik, given.lengths, stride=batch.stride, partial=True)
    # With the shares here, the network learns likelihoods. Otherwise common regimes grow and grow.
    rows = (targets * (total + moments.log_shares).log_softmax(2)).sum() / count
    return Gains(
        elbo.sum() / (TEMPER * count), {"posterior/rows": rows}, batch, terms, log_lik, targets
    )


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
