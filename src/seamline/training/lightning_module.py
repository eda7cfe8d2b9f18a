"""The Lightning module: it maximises the ELBO, and stops when that no longer rises."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from seamline.errors import SeamlineError
from seamline.model import checkpoint as _checkpoint
from seamline.model.network import Batch, Network, Terms
from seamline.training.begin import Beginning, Guide
from seamline.training.plan import Design, Schedule

_LARGEST_GRADIENT = 10.0
_MOST_SKIPPED = 20
_LEAST_GAIN = 0.003  # nats a row and channel, over `patience` steps
_SLOWDOWNS = (1.0, 0.3, 0.1)


@dataclass
class Progress:
    """The state of the stopping rule, which a checkpoint carries."""

    summed: float = 0.0
    counted: int = 0
    best: float = -math.inf
    plateaus: int = 0
    skipped: int = 0


class SeamlineModule(LightningModule):
    """`begin` makes the network. Rank 0 alone calls it, and the other ranks receive the result."""

    network: Network

    def __init__(
        self, begin: Callable[[], Beginning], schedule: Schedule, columns: list[str], rows: int
    ) -> None:
        super().__init__()
        self._begin, self.schedule, self.columns, self._rows = begin, schedule, columns, rows
        self.progress = Progress()
        self.finished = False
        #: The last step's ELBO a row, its batch, its terms and its log-likelihoods, for callbacks.
        self.last: tuple[float, Batch, Terms, Tensor] | None = None

    def setup(self, stage: str) -> None:
        made: Beginning | SeamlineError | None = None
        if self.trainer.is_global_zero:
            try:
                made = self._begin()
            except SeamlineError as error:  # sent on, lest the other ranks wait for ever
                made = error
        made = self.trainer.strategy.broadcast(made)
        if not isinstance(made, Beginning):
            raise made or AssertionError
        self.beginning, self.network = made, made.network.train()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._learned = [each for each in self.parameters() if each.requires_grad]
        self._noise = torch.Generator(self.device)
        return torch.optim.Adam(self._learned, self.schedule.learning_rate, (0.9, 0.99), fused=True)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, index: int) -> Batch:
        held = None if batch.held is None else batch.held.to(device)
        return replace(
            batch, steps=batch.steps.to(device), rows_a_step=batch.rows_a_step.to(device), held=held
        )

    def training_step(self, batch: Batch) -> Tensor:
        key = [self.schedule.seed, self.global_rank, self.global_step]
        self._noise.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        elbo, terms, log_lik = self.network.elbo(batch, self._noise)
        a_row = elbo.sum() / batch.rows
        self.last = float(a_row.detach()), batch, terms, log_lik.detach()
        return -(a_row + self.network.log_prior() / self._rows) / self.network.temper

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # By now the ranks have averaged their gradients, so all take the same branch.
        gradients = [each.grad for each in self._learned if each.grad is not None]
        size = float(torch.nn.utils.get_total_norm(gradients, foreach=True))
        assert self.last is not None
        finite = math.isfinite(size) and math.isfinite(self._mean_over_ranks(self.last[0]))
        self.progress.skipped = 0 if finite else self.progress.skipped + 1
        if self.progress.skipped >= min(_MOST_SKIPPED, self.schedule.max_steps):
            raise SeamlineError(
                f"training stopped at step {self.global_step}: the ELBO or its gradient was not "
                f"finite {self.progress.skipped} times in a row, and no such step was kept. "
                "Lower model.learning_rate, or check any part of your own."
            )
        if not finite:
            optimizer.zero_grad()
        elif size > _LARGEST_GRADIENT:
            torch.nn.utils.clip_grads_with_norm_(
                self._learned, _LARGEST_GRADIENT, torch.tensor(size), True
            )
        for group in optimizer.param_groups:
            slowdown = _SLOWDOWNS[min(self.progress.plateaus, len(_SLOWDOWNS) - 1)]
            group["lr"] = self.schedule.learning_rate * slowdown
        if finite and self.last[1].held is None:
            self._watch(*self.last)

    def _watch(self, elbo: float, batch: Batch, terms: Terms, log_lik: Tensor) -> None:
        """At each plateau of the ELBO slow down, and at the last one stop."""
        if self.network.architecture.widths:
            # Windows can be drawn ever more finely, to no purpose: watch what the regimes add.
            elbo -= float(log_lik.mean(2).sum() / batch.rows)
        progress = self.progress
        progress.summed, progress.counted = progress.summed + elbo, progress.counted + 1
        if progress.counted < self.schedule.patience:
            return
        mean = self._mean_over_ranks(progress.summed / progress.counted)
        progress.plateaus += mean < progress.best + _LEAST_GAIN * len(self.columns)
        progress.summed, progress.counted, progress.best = 0.0, 0, max(mean, progress.best)
        if progress.plateaus >= len(_SLOWDOWNS):
            self.trainer.should_stop = True

    def _mean_over_ranks(self, value: float) -> float:
        if self.trainer.world_size == 1:
            return value
        return float(self.trainer.strategy.reduce(torch.tensor(value, device=self.device)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not all(each.isfinite().all() for each in self.parameters()):
            raise SeamlineError(
                "a weight is not finite, so nothing was saved. Lower model.learning_rate."
            )
        beginning = self.beginning
        checkpoint["seamline"] = _checkpoint.header(
            self.network, self.columns, beginning.count_scores
        )
        checkpoint["seamline"]["training"] = {
            "finished": self.finished,
            "rows": self._rows,
            "guides": {index: asdict(guide) for index, guide in beginning.guides.items()},
            "progress": asdict(self.progress),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.progress = Progress(**checkpoint["seamline"]["training"]["progress"])


def resumed(
    checkpoint: _checkpoint.Checkpoint, where: object, design: Design, columns: list[str], rows: int
) -> Beginning:
    """The beginning that a checkpoint records, if it is of the same data and model."""
    own = checkpoint["seamline"]
    if own["columns"] != columns or own["training"]["rows"] != rows:
        raise SeamlineError(
            f"{where} was trained on other data ({own['training']['rows']:,} rows of "
            f"{len(own['columns'])} channels). Give the same data, or train afresh without resume."
        )
    if bool(own["architecture"]["widths"]) != design.windows:
        other = "dynamics" if design.windows else "shapes"
        raise SeamlineError(f"{where} was trained with model={other}. Resume it with that model.")
    guides = {index: Guide(**guide) for index, guide in own["training"]["guides"].items()}
    return Beginning(_checkpoint.restore(checkpoint, where), guides, own["count_scores"])
