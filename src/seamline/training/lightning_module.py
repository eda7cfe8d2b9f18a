"""The Lightning module: it finds a start, and maximises the ELBO from there."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from seamline.checks import check_choice
from seamline.config import MODELS, ModelConfig, TaskConfig, typed
from seamline.errors import SeamlineError
from seamline.init.network import Initialised, check_fit, initialise
from seamline.model.checkpoint import FORMAT, Checkpoint, migrated, restore
from seamline.model.elbo import Batch, Terms, elbo, regime_probs
from seamline.model.families import FAMILIES
from seamline.model.network import Network
from seamline.model.start import InitialPath
from seamline.result import InitialiserChoice
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.review import review

_LARGEST_GRADIENT = 10.0
_MOST_SKIPPED = 20
_LEAST_GAIN = 0.003  # nats a row and channel, over `patience` steps
#: The share of the learning rate that is left after each plateau.
SLOWDOWNS = (1.0, 0.3, 0.1)


@dataclass
class Progress:
    """The mean ELBO over the current steps, the best such mean, and how often it has stalled."""

    summed: float = 0.0
    counted: int = 0
    best: float = -math.inf
    plateaus: int = 0
    #: Steps in a row that were not finite.
    skipped: int = 0

    @property
    def slowdown(self) -> float:
        return SLOWDOWNS[min(self.plateaus, len(SLOWDOWNS) - 1)]


class SeamlineModule(LightningModule):
    """Train it on a `SeamlineDataModule`. `seamline.load` opens its checkpoints.

    Args:
        segments: As for `seamline.fit`.
        model: "shapes" or "dynamics", which decides the defaults of the `model.*` settings.
        settings: `fit`'s other keywords, and `model.*` settings by their last name.
    """

    network: Network

    def __init__(
        self, segments: int | None = None, *, model: str = "shapes", **settings: Any
    ) -> None:
        super().__init__()
        check_choice("model", model, MODELS)
        of_model = {key: settings.pop(key) for key in vars(MODELS[model]) if key in settings}
        self.task: TaskConfig = typed(TaskConfig, segments=segments, **settings)
        self.config: ModelConfig = typed(MODELS[model], **of_model)
        self.save_hyperparameters(vars(self.task) | {"model": model} | vars(self.config))
        self.progress = Progress()
        self._reviewed_at: int | None = None

    @property
    def data(self) -> SeamlineDataModule:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), SeamlineDataModule):
            raise SeamlineError("give the Trainer its data as datamodule=SeamlineDataModule(runs).")
        return data

    @property
    def planned_steps(self) -> float:
        """The most that the trainer will take, which may be infinite."""
        steps, epochs = self.trainer.max_steps, self.trainer.max_epochs
        limits = steps, -1 if epochs is None else epochs * self.config.patience
        return min((limit for limit in limits if limit >= 0), default=math.inf)

    @property
    def hold_steps(self) -> float:
        return min(2 * self.config.hold_steps, self.planned_steps) // 2

    def setup(self, stage: str) -> None:
        """A new module finds its start. One that has weights already takes them to this data."""
        data, family = self.data, self.config.family
        if (precision := self.trainer.precision) not in FAMILIES[family].precisions:
            raise SeamlineError(
                f"model={family} cannot train with trainer.precision={precision}. "
                f"Choose {' or '.join(FAMILIES[family].precisions)}."
            )
        is_new = not hasattr(self, "network")
        if not is_new:
            data.keep(self.columns)
        check_fit(data.runs, self.task, self.config)
        if is_new:
            self._take(self._initialised(), data.runs[0].columns, data)
        elif data is not self._started_on:
            self.start.paths = {}  # they are those of other runs
        if stage == "fit" and self.trainer.global_step == 0:
            self.progress, self._reviewed_at = Progress(), None

    def _initialised(self) -> Initialised:
        """Rank 0 alone does the work, and sends on any refusal, lest the others wait for ever."""
        made: Any = None
        if self.trainer.is_global_zero:
            try:
                with torch.random.fork_rng(devices=[]):
                    torch.default_generator.manual_seed(self.task.seed)
                    made = initialise(self.data.training_runs, self.task, self.config)
            except SeamlineError as error:
                made = error
        if isinstance(made := self.trainer.strategy.broadcast(made), SeamlineError):
            raise made
        return made

    def _take(self, start: Initialised, columns: list[str], data: object) -> None:
        self.start, self.network = start, start.network.train()
        self.columns, self._started_on = columns, data

    def configure_optimizers(self) -> Any:
        self._learned = [each for each in self.parameters() if each.requires_grad]
        self._training_rows = sum(len(run) for run in self.data.training_runs)
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        fused = self.trainer.precision == "32-true"
        rate = self.hparams["learning_rate"]  # where Lightning's tuner puts what it finds
        adam = torch.optim.Adam(self._learned, rate, (0.9, 0.99), fused=fused)
        schedule = torch.optim.lr_scheduler.LambdaLR(adam, lambda _: self.progress.slowdown)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        largest = _LARGEST_GRADIENT if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, largest, gradient_clip_algorithm)

    def training_step(self, batch: Batch) -> Tensor:
        a_row, terms, log_lik = self._elbo(batch, self.global_rank, self.global_step)
        terms = Terms(*(term.detach() for term in vars(terms).values()))
        self.last = float(a_row.detach()), batch, terms, log_lik.detach()
        self.log("elbo", a_row, prog_bar=True, sync_dist=True)
        return -(a_row + self.network.log_prior() / self._training_rows) / self.network.temper

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        a_row, rows = self._elbo(batch, batch_idx)[0], round(float(batch.rows))
        self.log("val/elbo", a_row, batch_size=rows, prog_bar=True, sync_dist=True)

    def _elbo(self, batch: Batch, *key: int) -> tuple[Tensor, Terms, Tensor]:
        """The ELBO a row, with states drawn as the seed and `key` say."""
        seed = int(np.random.SeedSequence([self.task.seed, *key]).generate_state(1)[0])
        noise = torch.Generator(self.device).manual_seed(seed)
        total, terms, log_lik = elbo(self.network, batch, noise)
        return total.sum() / batch.rows, terms, log_lik

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Skip a step that is not finite, and count the plateaus of the others."""
        a_row, batch, _, log_lik = self.last
        # By now the ranks have averaged their gradients, so all take the same branch.
        gradients = [each.grad for each in self._learned if each.grad is not None]
        size = float(torch.nn.utils.get_total_norm(gradients, foreach=True))
        finite = math.isfinite(size) and math.isfinite(self._mean_over_ranks(a_row))
        self.progress.skipped = 0 if finite else self.progress.skipped + 1
        if self.progress.skipped >= min(_MOST_SKIPPED, self.planned_steps):
            raise SeamlineError(
                f"training stopped at step {self.global_step}: the ELBO or its gradient was not "
                f"finite {self.progress.skipped} times in a row, and no such step was kept. "
                "Lower model.learning_rate, or check any part of your own."
            )
        if not finite:
            optimizer.zero_grad()
        elif batch.held is None:
            self._count_plateaus(a_row - float(self.network.idle_gain(log_lik) / batch.rows))

    def _count_plateaus(self, gain: float) -> None:
        progress = self.progress
        progress.summed, progress.counted = progress.summed + gain, progress.counted + 1
        if progress.counted >= self.config.patience:
            mean = self._mean_over_ranks(progress.summed / progress.counted)
            progress.plateaus += mean < progress.best + _LEAST_GAIN * len(self.columns)
            progress.summed, progress.counted, progress.best = 0.0, 0, max(mean, progress.best)

    def _mean_over_ranks(self, value: float) -> float:
        if self.trainer.world_size == 1:
            return value
        return float(self.trainer.strategy.reduce(torch.tensor(value, device=self.device)))

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        """Log the ELBO as a sum of four terms, and each regime's share, when a logger will look."""
        every = getattr(self.trainer, "log_every_n_steps", 0) if self.loggers else 0
        if not every or (self.global_step % every and not self.trainer.should_stop):
            return
        a_row, batch, terms, log_lik = self.last
        shares = regime_probs(self.network, batch, log_lik) * batch.weights[:, None, None]
        shares /= batch.rows
        numbers = {
            f"elbo/{name}": (shares * term).sum() * self.network.temper
            for name, term in vars(terms).items()
        }
        numbers["elbo/path"] = a_row - sum(numbers.values())
        numbers |= {f"share/{regime}": share for regime, share in enumerate(shares.sum((0, 1)))}
        self.log_dict(numbers, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        if not all(each.isfinite().all() for each in self.parameters()):
            raise SeamlineError(
                "a weight is not finite, so nothing was saved. Lower model.learning_rate."
            )
        trainer, start = self.trainer, self.start
        finished = trainer.state.finished or trainer.fit_loop.done
        if finished and trainer.is_global_zero and self._reviewed_at != self.global_step:
            review(start, self.data.training_runs, self.task.partial)
            checkpoint["state_dict"], self._reviewed_at = self.state_dict(), self.global_step
        checkpoint["seamline"] = {
            "format_version": FORMAT,
            "architecture": asdict(self.network.architecture),
            "columns": [str(column) for column in self.columns],
            "count_scores": start.count_scores,
            "initialiser": start.initialiser and start.initialiser._asdict(),
            "training": {
                "finished": finished,
                "rows": sum(len(run) for run in self.data.runs),
                "held_out": self.data.held_out,
                "initial_paths": {index: asdict(path) for index, path in start.paths.items()},
                "progress": asdict(self.progress),
            },
        }

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self.take_up(migrated(checkpoint), "the checkpoint", self.data if resuming else None)
        # The learning rate follows from today's setting and the plateaus, not from the file.
        checkpoint["lr_schedulers"] = []
        for state in checkpoint.get("optimizer_states", []):
            state["param_groups"][0]["lr"] = self.hparams["learning_rate"] * self.progress.slowdown

    def take_up(
        self, checkpoint: Checkpoint, where: object, data: SeamlineDataModule | None
    ) -> None:
        """Become the model in a checkpoint. To resume on `data`, it must be the same data."""
        network, own = restore(checkpoint, where), checkpoint["seamline"]
        columns, training = own["columns"], own["training"]
        if data and (columns, training["rows"]) != (data.runs[0].columns, sum(map(len, data.runs))):
            raise SeamlineError(
                f"{where} was trained on other data ({training['rows']:,} rows of "
                f"{len(columns)} channels). Give the same data, or train afresh without resume."
            )
        if data and "optimizer_states" not in checkpoint:
            raise SeamlineError(f"{where} holds only weights, so it cannot be resumed.")
        if (family := network.architecture.family) != self.config.family:
            raise SeamlineError(f"{where} was trained with model={family}. Choose that model.")
        paths = {index: InitialPath(**path) for index, path in training["initial_paths"].items()}
        chosen = own["initialiser"] and InitialiserChoice(**own["initialiser"])
        self._take(Initialised(network, paths, own["count_scores"], chosen), columns, data)
        self.progress = Progress(**training["progress"])
