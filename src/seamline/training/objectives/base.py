"""What the module asks of an objective, and what all objectives share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Float
from pytorch_lightning import Trainer
from torch import Tensor

from seamline.config import ModelConfig, TaskConfig
from seamline.errors import SeamlineError
from seamline.init.build import Initialised
from seamline.model.elbo import Batch, Terms
from seamline.model.parts import LogLik
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.diagnostics import diagnostics

_MOST_SKIPPED = 20

#: Each `Schedule` as a checkpoint holds it, by the name of its objective.
Schedules = dict[str, dict[str, Any]]
Groups = list[dict[str, Any]]


@dataclass(frozen=True)
class Context:
    """What is trained, on what, and by which trainer."""

    start: Initialised
    data: SeamlineDataModule
    task: TaskConfig
    config: ModelConfig
    trainer: Trainer


@dataclass
class Schedule:
    """Where training stands. Each objective adds all that it needs to resume."""

    #: Steps in a row that were not finite.
    skipped: int = 0


@dataclass
class Loss:
    """`value` is minimised. The rest is the ELBO of the same batch, which all objectives log."""

    value: Float[Tensor, ""]
    #: In nats a row.
    elbo: Float[Tensor, ""]
    batch: Batch
    terms: Terms
    #: What the sum over paths was given.
    log_lik: LogLik
    #: Further terms of `value`, by the names under which they are logged.
    logs: dict[str, Tensor] = field(default_factory=dict)

    def detached(self) -> "Loss":
        terms = Terms(*(term.detach() for term in vars(self.terms).values()))
        value, elbo, log_lik = self.value.detach(), self.elbo.detach(), self.log_lik.detach()
        logs = {name: term.detach() for name, term in self.logs.items()}
        return Loss(value, elbo, self.batch, terms, log_lik, logs)


class Objective(ABC):
    """One fit of one network. It takes up its schedule in `saved`, and keeps that current."""

    name: ClassVar[str]
    schedule_class: ClassVar[type[Schedule]]
    #: The norm to which gradients are clipped, unless the trainer has its own.
    largest_gradient: ClassVar[float]

    def __init__(self, context: Context, saved: Schedules) -> None:
        self.start, self.data, self.trainer = context.start, context.data, context.trainer
        self.task, self.config, self.network = context.task, context.config, context.start.network
        self.schedule = self.schedule_class(**saved.get(self.name, {}))
        saved[self.name] = vars(self.schedule)
        #: Figures for the progress bar and the logger, until the module has logged them.
        self.scores: dict[str, float] = {}
        self._last_step: dict[str, float] = {}
        self._training_rows = sum(len(run) for run in self.data.training_runs)

    # Batches and their loss

    def batch(self, index: int) -> Any:
        """A function of the seed, the rank and `index` alone, so that resuming is exact."""
        rng = np.random.default_rng([self.task.seed, self.trainer.global_rank, index])
        return self._batch(index // self.trainer.accumulate_grad_batches < self.hold_steps, rng)

    @abstractmethod
    def _batch(self, holding: bool, rng: np.random.Generator) -> Any:
        """`holding` says that the regimes are still held to the initial segmentation."""

    @abstractmethod
    def loss(self, batch: Any, seed: int) -> Loss: ...

    def _log_prior_a_row(self) -> Float[Tensor, ""]:
        return self.network.log_prior() / self._training_rows

    # The optimiser and its schedule

    def groups(self, rate: float) -> Groups:
        """The weights that are learned, with their learning rates."""
        learned = [each for each in self.network.parameters() if each.requires_grad]
        return [{"params": learned, "lr": rate}]

    @abstractmethod
    def optimizer(self, groups: Groups, fused: bool) -> torch.optim.Optimizer: ...

    @abstractmethod
    def slowdown(self, step: int) -> float:
        """The share of the learning rate that is left at this step."""

    @property
    def planned_steps(self) -> float:
        """The most that the trainer will take, which may be infinite."""
        steps, epochs = self.trainer.max_steps, self.trainer.max_epochs
        limits = steps, -1 if epochs is None else epochs * self.config.patience
        return min((limit for limit in limits if limit >= 0), default=math.inf)

    @property
    def horizon(self) -> float:
        """The end of a schedule that needs one."""
        return self.config.most_steps if self.planned_steps == math.inf else self.planned_steps

    @property
    def hold_steps(self) -> float:
        return min(2 * self.config.hold_steps, self.planned_steps) // 2

    @property
    @abstractmethod
    def is_finished(self) -> bool:
        """Whether it has no more to learn, as opposed to being stopped from outside."""

    @property
    def has_just_converged(self) -> bool:
        """Whether `train` should stop here, although a user's own Trainer would go on."""
        return False

    def before_batch(self) -> None:  # noqa: B027  (these three hooks are optional)
        pass

    def _count(self, loss: Loss) -> None:  # noqa: B027
        """Called for each step that is kept, before the weights change."""

    def after_step(self) -> None:  # noqa: B027
        pass

    def before_step(self, loss: Loss, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step that is not finite."""
        # By now the ranks have averaged their gradients, so all take the same branch.
        gradients = [each.grad for each in self.network.parameters() if each.grad is not None]
        size = float(torch.nn.utils.get_total_norm(gradients, foreach=True))
        rate = float(optimizer.param_groups[0]["lr"])
        self._last_step = {"gradient_norm": size, "learning_rate": rate}
        if math.isfinite(size) and math.isfinite(self.mean_over_ranks(float(loss.elbo))):
            self.schedule.skipped = 0
            self._count(loss)
            return
        self.schedule.skipped += 1
        if self.schedule.skipped >= min(_MOST_SKIPPED, self.planned_steps):
            raise SeamlineError(
                f"training stopped at step {self.trainer.global_step}: the ELBO or its gradient "
                f"was not finite {self.schedule.skipped} times in a row, and no such step was "
                "kept. Lower model.learning_rate, or check any part of your own."
            )
        optimizer.zero_grad()

    def mean_over_ranks(self, value: float) -> float:
        if self.trainer.world_size == 1:
            return value
        strategy = self.trainer.strategy
        return float(strategy.reduce(torch.tensor(value, device=strategy.root_device)))

    def logs(self, loss: Loss) -> dict[str, Tensor | float]:
        """Of the last step: its `diagnostics`, its size, and the objective's own terms."""
        found = diagnostics(self.network, loss.batch, loss.elbo, loss.terms, loss.log_lik)
        return {**found, **self._last_step, **loss.logs}
