"""Without labels: the ELBO alone, at a learning rate that falls at each of its plateaus."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Int

from seamline.model.elbo import Batch, elbo_a_row
from seamline.training.batches import Batches
from seamline.training.objectives.base import Context, Groups, Loss, Objective, Schedule, Schedules

# A plateau is an epoch in which the mean ELBO beats the best by less than this, a row and channel.
_LEAST_GAIN = 0.003
# The share of the learning rate that is left after each plateau. The next one ends training.
_SLOWDOWNS = (1.0, 0.3, 0.1)


@dataclass
class _Plateaus(Schedule):
    """The mean ELBO over the current steps, the best such mean, and how often it has stalled."""

    summed: float = 0.0
    counted: int = 0
    best: float = -math.inf
    plateaus: int = 0


class Elbo(Objective):
    name, schedule_class, largest_gradient = "elbo", _Plateaus, 10.0
    schedule: _Plateaus

    def __init__(self, context: Context, saved: Schedules) -> None:
        super().__init__(context, saved)
        runs = self.data.training_runs
        self._batches = Batches(runs, self.start, self.config, self.task.partial)
        self._all, self._started = map(self._share, (range(len(runs)), sorted(self.start.paths)))

    def _share(self, indices: Sequence[int]) -> Int[np.ndarray, " run"]:
        """With fewer runs than ranks, all ranks take all runs, and draw different rows of them."""
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        return np.array(indices[rank::ranks] if len(indices) >= ranks else indices, dtype=np.int64)

    def _batch(self, holding: bool, rng: np.random.Generator) -> Batch:
        holding &= len(self._started) > 0
        pool = self._started if holding else self._all
        chosen = rng.choice(pool, min(self._batches.size, len(pool)), replace=False)
        return self._batches.of(sorted(chosen.tolist()), holding, rng)

    def loss(self, batch: Batch, seed: int) -> Loss:
        elbo, terms, log_lik = elbo_a_row(self.network, batch, seed)
        value = -(elbo + self._log_prior_a_row()) / self.network.temper
        return Loss(value, elbo, batch, terms, log_lik)

    def optimizer(self, groups: Groups, fused: bool) -> torch.optim.Optimizer:
        return torch.optim.Adam(groups, groups[0]["lr"], (0.9, 0.99), fused=fused)

    def slowdown(self, step: int) -> float:
        return _SLOWDOWNS[min(self.schedule.plateaus, len(_SLOWDOWNS) - 1)]

    @property
    def _has_converged(self) -> bool:
        return self.schedule.plateaus >= len(_SLOWDOWNS)

    @property
    def has_just_converged(self) -> bool:
        return self._has_converged and self.schedule.counted == 0

    @property
    def is_finished(self) -> bool:
        return self.trainer.global_step >= self.planned_steps or self._has_converged

    def before_batch(self) -> None:
        """Keep the weights from before the regimes are let go, in case one of them collapses."""
        if self.trainer.global_step == self.hold_steps and self.start.paths:
            self.start.fallback = deepcopy(self.network).cpu().eval()

    def _count(self, loss: Loss) -> None:
        """A user's own schedule runs to its end."""
        if loss.batch.held is not None or self.config.scheduler:
            return
        own, idle = self.schedule, self.network.idle_gain(loss.log_lik) / loss.batch.rows
        own.summed, own.counted = own.summed + (float(loss.elbo) - float(idle)), own.counted + 1
        if own.counted >= self.config.patience:
            mean = self.mean_over_ranks(own.summed / own.counted)
            own.plateaus += mean < own.best + _LEAST_GAIN * self.network.architecture.channels
            own.summed, own.counted, own.best = 0.0, 0, max(mean, own.best)
