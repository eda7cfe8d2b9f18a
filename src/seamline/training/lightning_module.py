"""The Lightning module: it finds a start, and maximises the ELBO from there."""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from seamline.checks import check_choice
from seamline.config import MODELS, ModelConfig, TaskConfig, models_for, still_open, typed
from seamline.data.categories import Categories
from seamline.errors import SeamlineError
from seamline.init.build import Initialised, check_fit
from seamline.init.initialise import initialise
from seamline.init.labelled.labels import has_labels
from seamline.init.labelled.start import labelled_start, labels_for
from seamline.model.checkpoint import Checkpoint, migrated
from seamline.model.elbo import Batch, Terms, elbo, regime_probs
from seamline.model.families import FAMILIES
from seamline.model.network import Network
from seamline.model.teaching import Crops
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.entry import FINDINGS, Entry, check_resumable
from seamline.training.held_labels import hold_out
from seamline.training.plateaus import Progress
from seamline.training.ranks import from_first_rank
from seamline.training.review import review
from seamline.training.saving import going_on_without
from seamline.training.self_teaching import SelfTeaching
from seamline.training.stopping import Stop, undo_stop
from seamline.training.teaching import CHAIN_RATE, LARGEST_TAUGHT_GRADIENT, Stages, Teaching, groups

_LARGEST_GRADIENT = 10.0
_MOST_SKIPPED = 20


class SeamlineModule(LightningModule):
    """Train it on a `SeamlineDataModule`. `seamline.load` opens its checkpoints.

    Args:
        segments: As for `seamline.fit`.
        model: As for `seamline.fit`. It decides the defaults of the `model.*` settings.
        settings: `fit`'s other keywords, and `model.*` settings by their last name.
    """

    network: Network

    def __init__(
        self, segments: int | None = None, *, model: str | None = None, **settings: Any
    ) -> None:
        super().__init__()
        check_choice("model", model or "shapes", MODELS)
        own = {key: settings.pop(key) for key in vars(ModelConfig()) if key in settings}
        self._asked = model, own
        self.task: TaskConfig = typed(TaskConfig, segments=segments, **settings)
        self._consider(taught=self.task.has_sequence)
        self.progress, self.stages = Progress(), Stages()
        self.teaching: Teaching | SelfTeaching | None = None
        self._label_terms: dict[str, Tensor] = {}
        self._reviewed_at: int | None = None
        self._findings: dict[str, Any] = dict.fromkeys(FINDINGS)
        self._stop = Stop()
        #: Those of the command that trains it, for a report to say how to train again.
        self._settings: dict[str, Any] = {}

    def _consider(self, taught: bool) -> None:
        """Whether there are labels, and so which defaults hold, is known only with the data."""
        names = models_for(self._asked[0], taught, self.task.prior != "ordered")
        self.choose_among({name: typed(MODELS[name], **self._asked[1]) for name in names})

    def choose_among(self, models: Mapping[str, ModelConfig]) -> None:
        """The first stands until the start, or a checkpoint, says otherwise."""
        self._models = still_open(models)
        self._become(next(iter(models)))

    def _become(self, name: str) -> None:
        self.model_name, self.config = name, self._models[name]
        self.save_hyperparameters(vars(self.task) | {"model": name} | vars(self.config))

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
    def _horizon(self) -> float:
        """Learning from labels follows a schedule, which needs an end."""
        return self.config.most_steps if self.planned_steps == math.inf else self.planned_steps

    @property
    def hold_steps(self) -> float:
        return min(2 * self.config.hold_steps, self.planned_steps) // 2

    def setup(self, stage: str) -> None:
        """A new module finds its start. One that has weights already takes them to this data."""
        if self.trainer.strategy.root_device.type == "mps":
            raise SeamlineError(
                "Seamline cannot train on a Mac's GPU (MPS), which has no float64. "
                "Set the trainer's accelerator to cpu."
            )
        data, is_new = self.data, not hasattr(self, "network")
        taught = has_labels(data.runs, self.task)
        if is_new and taught:
            self._consider(taught)
        family = self.config.family
        if (precision := self.trainer.precision) not in FAMILIES[family].precisions:
            raise SeamlineError(
                f"model={family} cannot train with trainer.precision={precision}. "
                f"Choose {' or '.join(FAMILIES[family].precisions)}."
            )
        if not is_new:
            data.keep(
                self.columns, self.categories, self.network.architecture.covariates.input_columns
            )
        if taught and data.labels is None:
            data.labels = labels_for(
                data.runs, self.task, self.config, None if is_new else self.start
            )
        if stage == "fit" and not is_new and self.start.names and not (taught or self.task.names):
            raise SeamlineError(
                "this model learned from known regimes, and would forget them if it trained on "
                "without any. Give some, as SeamlineDataModule(runs, known=...)."
            )
        check_fit(data.runs, self.task, self.config)
        if is_new:
            name, start = from_first_rank(self.trainer, self._initialised)
            self._become(name)
            self._take(start, data.columns, data.categories, data)
        elif data is not self._started_on:
            self.start.paths = {}  # they are those of other runs
        if stage == "fit":
            self._stop = Stop()
        if stage == "fit" and self.trainer.global_step == 0:
            self.progress, self.stages, self._reviewed_at = Progress(), Stages(), None

    def _initialised(self) -> tuple[str, Initialised]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.task.seed)
            runs, labels = self.data.training_runs, self.data.labels
            if not labels:
                return initialise(runs, self.task, self._models)
            labels = hold_out(labels, runs, self.data.holdout).rest
            return self.model_name, labelled_start(runs, self.task, self.config, labels)

    def _take(
        self, start: Initialised, columns: list[str], categories: Categories, data: object
    ) -> None:
        self.start, self.network = start, start.network.train()
        self.columns, self.categories, self._started_on = columns, categories, data

    def configure_optimizers(self) -> Any:
        self._learned = [each for each in self.parameters() if each.requires_grad]
        self._training_rows = sum(len(run) for run in self.data.training_runs)
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        fused = self.trainer.precision == "32-true"
        rate = self.hparams["learning_rate"]  # where Lightning's tuner puts what it finds
        adam: torch.optim.Optimizer
        self.teaching = None
        if self.data.labels:
            self.teaching = Teaching(
                self.data.runs,
                self.data.labels,
                self.data.holdout,
                self.start,
                self.config,
                self.task.partial,
                self.stages,
            )
        elif self.config.self_teaching:
            runs = self.data.training_runs
            self.teaching = SelfTeaching(runs, self.start, self.config, self.stages)
        if self.teaching:
            weights = groups(self.network, rate)
            adam = torch.optim.AdamW(weights, rate, (0.9, 0.99), fused=fused)
        else:
            adam = torch.optim.Adam(self._learned, rate, (0.9, 0.99), fused=fused)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            adam, lambda _: self._slowdown(self.global_step)
        )
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _slowdown(self, step: int) -> float:
        if self.data.labels or self.config.self_teaching:
            return self.stages.slowdown(step, self._horizon)
        return self.progress.slowdown

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """The first hook after a step, so a callback that saves it finds the stage settled."""
        if self.teaching:
            self.teaching.after_step(
                self.global_step, self._horizon, self.trainer.strategy.broadcast
            )
            self.trainer.should_stop |= self.global_step >= self.stages.end(self._horizon)
        scheduler.step()

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        usual = LARGEST_TAUGHT_GRADIENT if self.teaching else _LARGEST_GRADIENT
        largest = usual if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, largest, gradient_clip_algorithm)

    def on_train_batch_start(self, *_: Any) -> None:
        """Keep the weights from before the regimes are let go, in case one of them collapses."""
        if self.global_step == self.hold_steps and self.start.paths and not self.teaching:
            self.start.fallback = deepcopy(self.network).cpu().eval()

    def training_step(self, batch: Batch | Crops) -> Tensor:
        if isinstance(batch, Crops):
            return self._taught_step(batch)
        a_row, terms, log_lik = self._elbo(batch, self.global_rank, self.global_step)
        self._note(a_row, batch, terms, log_lik)
        return -(a_row + self.network.log_prior() / self._training_rows) / self.network.temper

    def _taught_step(self, crops: Crops) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._seed(self.global_rank, self.global_step))
            assert self.teaching is not None
            found = self.teaching.objective(crops)
        self._note(found.elbo * self.network.temper, found.batch, found.terms, found.log_lik)
        known, rows = found.known.detach(), found.rows.detach()
        with_labels = {"known/log_prob": known, "known/rows": rows}
        self._label_terms = with_labels if self.data.labels else {"posterior/rows": rows}
        return -found.total - self.network.log_prior() / self._training_rows

    def _note(self, a_row: Tensor, batch: Batch, terms: Terms, log_lik: Tensor) -> None:
        terms = Terms(*(term.detach() for term in vars(terms).values()))
        self.last = float(a_row.detach()), batch, terms, log_lik.detach()
        self.log("elbo", a_row, prog_bar=True, sync_dist=True)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        a_row, rows = self._elbo(batch, batch_idx)[0], round(float(batch.rows))
        self.log("val/elbo", a_row, batch_size=rows, prog_bar=True, sync_dist=True)

    def _elbo(self, batch: Batch, *key: int) -> tuple[Tensor, Terms, Tensor]:
        """The ELBO a row, with states drawn as the seed and `key` say."""
        noise = torch.Generator(self.device).manual_seed(self._seed(*key))
        total, terms, log_lik = elbo(self.network, batch, noise)
        return total.sum() / batch.rows, terms, log_lik

    def _seed(self, *key: int) -> int:
        return int(np.random.SeedSequence([self.task.seed, *key]).generate_state(1)[0])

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
        elif batch.held is None and not self.teaching:
            gain = a_row - float(self.network.idle_gain(log_lik) / batch.rows)
            self.progress.count(
                gain,
                self.config.patience,
                self.network.architecture.channels,
                self._mean_over_ranks,
            )

    def _mean_over_ranks(self, value: float) -> float:
        if self.trainer.world_size == 1:
            return value
        return float(self.trainer.strategy.reduce(torch.tensor(value, device=self.device)))

    def on_train_batch_end(self, *_: Any) -> None:
        self._stop.after_batch(self.trainer)
        self._log_terms()

    @torch.no_grad()
    def _log_terms(self) -> None:
        """Log the ELBO as a sum of four terms, and each regime's share, when a logger will look."""
        if self.teaching and self.teaching.scores:
            self.log_dict(self.teaching.scores, prog_bar=True)
            self.teaching.scores = {}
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
        regimes = shares.sum((0, 1)).view(-1, self.network.prior.phases).sum(1)
        numbers |= {f"share/{regime}": share for regime, share in enumerate(regimes)}
        self.log_dict(numbers | self._label_terms, sync_dist=True)

    def _is_cut_short(self) -> bool:
        """Whether a callback, such as a Timer, stops training that has more to learn."""
        end = self.stages.end(self._horizon) if self.teaching else self.planned_steps
        done = self.global_step >= end or self.progress.converged
        return self.trainer.should_stop and not (done or self._stop.is_by_metric(self.trainer))

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        if not all(each.isfinite().all() for each in self.parameters()):
            raise SeamlineError(
                "a weight is not finite, so nothing was saved. Lower model.learning_rate."
            )
        trainer, cut_short = self.trainer, self._is_cut_short()
        stopped = trainer.state.finished or trainer.fit_loop.done
        if stopped and trainer.is_global_zero and self._reviewed_at != self.global_step:
            self._findings, self._reviewed_at = dict.fromkeys(FINDINGS), self.global_step
            with going_on_without("the review of the training runs"):
                self._findings = review(self.start, self.data.training_runs, self.task.partial)
        if self._reviewed_at != self.global_step:
            self._findings["forecaster"] = None  # it is that of earlier weights
        checkpoint.get("callbacks", {}).update(self._stop.stoppers)
        Entry(
            self.start,
            self.columns,
            self.categories,
            self.progress,
            self.stages,
            self.config.self_teaching,
            self._findings,
        ).write(checkpoint, self.data, self._settings, finished=stopped and not cut_short)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self.take_up(migrated(checkpoint), "the checkpoint", self.data if resuming else None)
        checkpoint["state_dict"] = self.state_dict()  # that of the network in training
        if resuming:
            undo_stop(checkpoint)
        # The learning rate follows from today's setting and the plateaus, not from the file.
        checkpoint["lr_schedulers"] = []
        for state in checkpoint.get("optimizer_states", []) if resuming else []:
            slowdown = self._slowdown(checkpoint["global_step"])
            for group, share in zip(state["param_groups"], (1, CHAIN_RATE), strict=False):
                group["lr"] = self.hparams["learning_rate"] * share * slowdown

    def take_up(
        self, checkpoint: Checkpoint, where: object, data: SeamlineDataModule | None
    ) -> None:
        """Become the model in a checkpoint. To resume on `data`, it must be the same data."""
        entry = Entry.read(checkpoint, where)
        if data:
            check_resumable(checkpoint, where, data)
        kind = entry.start.network.architecture.family, entry.self_teaching
        alike = (name for name, it in self._models.items() if (it.family, it.self_teaching) == kind)
        if not (name := next(alike, None)):
            name = "self_taught" if kind[1] else kind[0]
            raise SeamlineError(f"{where} was trained with model={name}. Choose that model.")
        self._become(name)
        self._take(entry.start, entry.columns, entry.categories, data)
        self.progress, self.stages, self._findings = entry.progress, entry.stages, entry.findings
