"""The Lightning module: it has a start found, and an objective maximised from there."""

from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from seamline.config import ModelConfig, ModelRequest, TaskConfig, TrainJob, typed
from seamline.errors import SeamlineError, log
from seamline.init.build import Initialised, as_built, check_fit, note_unapplied
from seamline.init.continued import task_of, with_names
from seamline.init.select import candidate_like, candidates, select
from seamline.model.checkpoint import Checkpoint, migrated
from seamline.model.elbo import Batch, elbo_a_row
from seamline.model.evaluation import RunScores, run_scores, summary
from seamline.model.network import Network
from seamline.model.targets import check_trust, modules_in, trusted
from seamline.result import InitialiserChoice
from seamline.segmentation import Segmentation
from seamline.torch_state import own_generator
from seamline.training import optimisation
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.diagnostics import diagnostics
from seamline.training.entry import Entry
from seamline.training.objectives import Context, Objective, objective_for
from seamline.training.ranks import from_all_ranks, from_first_rank
from seamline.training.stopping import Stop, undo_stop
from seamline.training.trainer import adapt

# The share of the usual steps that a model takes to learn more labels of the names that it has.
_FURTHER_ROUND = 0.4


class _Predicted(Segmentation):
    """Lightning moves what has a `to`. It takes other dataclasses apart, and fails if frozen."""

    def to(self, *_: Any, **__: Any) -> Segmentation:
        return Segmentation(**vars(self))


class SeamlineModule(LightningModule):
    """Train it on a `SeamlineDataModule`. `seamline.load` opens its checkpoints.

    Args:
        segments: As for `seamline.fit`.
        model: As for `seamline.fit`. It decides the defaults of the `model.*` settings.
        trust: As for `seamline.load`, for a checkpoint that it is loaded or resumed from.
        settings: `fit`'s other keywords, and `model.*` settings by their last name.
    """

    network: Network
    objective: Objective

    def __init__(
        self,
        segments: int | None = None,
        *,
        model: str | None = None,
        trust: Any = (),
        **settings: Any,
    ) -> None:
        super().__init__()
        own = {key: settings.pop(key) for key in vars(ModelConfig()) if key in settings}
        self._request = ModelRequest.of(model, own)
        self.task: TaskConfig = typed(TaskConfig, segments=segments, **settings)
        self._trust, self._stop = trusted(trust), Stop()
        self._entry: Entry | None = None
        #: Those of the command that trains it, for a report to say how to train again.
        self._settings: dict[str, Any] = {}
        #: The last step and the data of a fit, after which the model has yet to be reviewed.
        self._fitted: tuple[int, SeamlineDataModule] | None = None
        self._become(*next(iter(self._candidates(None).items())))

    @classmethod
    def for_job(cls, job: TrainJob, lasting: dict[str, Any]) -> Self:
        task = {key: getattr(job.config, key) for key in vars(TaskConfig())}
        module = cls(trust=job.config.trust, **task)
        module._request, module._settings = job.request, lasting
        return module

    @classmethod
    def load_from_checkpoint(cls, *args: Any, trust: Any = (), **kwargs: Any) -> Self:
        # Always passed on, or the file's own hyperparameters could say what is trusted.
        return super().load_from_checkpoint(*args, trust=trust, **kwargs)

    @property
    def data(self) -> SeamlineDataModule:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), SeamlineDataModule):
            raise SeamlineError("give the Trainer its data as datamodule=SeamlineDataModule(runs).")
        return data

    @property
    def entry(self) -> Entry:
        assert self._entry is not None
        return self._entry

    @property
    def start(self) -> Initialised:
        return self.entry.start

    # Choosing the model and its start

    def _candidates(self, data: SeamlineDataModule | None) -> dict[str, ModelConfig]:
        labelled = data.has_labels(self.task) if data else self.task.has_sequence
        return candidates(self._request, self.task, labelled)

    def _become(self, name: str, config: ModelConfig, entry: Entry | None = None) -> None:
        """The hyperparameters are those of the model as it is built."""
        self.model_name, self._asked, self.config = name, config, config
        if entry:
            self._entry, self.network = entry, entry.start.network.train()
            self.config = as_built(config, self.network.architecture)
        task = (entry and entry.task) or self.task
        self.save_hyperparameters(asdict(task) | {"model": name} | asdict(self.config))

    def check(self, data: SeamlineDataModule, fitting: bool = True) -> None:
        """Fit the data to the model, and refuse all that can be refused before any search."""
        if self._entry:
            self._entry.adopt(data)
        else:
            self._become(*next(iter(self._candidates(data).items())))
        data.read_labels(self.task, self.config, self.start if self._entry else None, fitting)
        check_fit(data.runs, self.task, self.config, labelled=data.labels is not None)
        optimisation.check_optimisation(self.config)

    def setup(self, stage: str) -> None:
        """A new module finds its start. One that has weights already takes them to this data."""
        if (dtype := torch.get_default_dtype()) != torch.float32:
            raise SeamlineError(
                f"SeamlineModule needs PyTorch's default dtype to be float32, not {dtype}. Set it "
                "back while the Trainer runs, or use seamline.fit."
            )
        if stage in ("test", "predict"):
            return
        self.check(data := self.data, fitting=stage == "fit")
        adapt(self.trainer, self.config)
        if not self._entry:
            name, start = from_first_rank(self.trainer, self._selected)
            config = self._candidates(data)[name]
            self._become(name, config, Entry.new(start, config, data))
        if stage == "fit":
            self._stop = Stop()
            if self.trainer.global_step == 0:
                self.entry.begin_again()

    def _selected(self) -> tuple[str, Initialised]:
        with own_generator(self.task.seed):
            return select(self.data.training_runs, self.task, self._request, self.data.first_labels)

    def on_fit_start(self) -> None:
        note_unapplied(self._asked, self.config, self._request.given)
        # A `LearningRateFinder` has just gone back to a checkpoint, and so to another network.
        if self.objective.network is not self.network:
            self.trainer.strategy.setup_optimizers(self.trainer)

    # Training

    def configure_optimizers(self) -> Any:
        context = Context(self.start, self.data, self.task, self.config, self.trainer)
        self.objective = objective_for(context, self.entry.schedules)
        # Lightning's tuner puts the rate that it finds among the hyperparameters.
        return optimisation.configured(self.objective, self.hparams["learning_rate"])

    def on_train_batch_start(self, *_: Any) -> None:
        self.objective.before_batch()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batches = self.trainer.accumulate_grad_batches
        seed = self._seed(self.global_rank, self.global_step * batches + batch_idx % batches)
        loss = self.objective.loss(batch, seed)
        self.loss = loss.detached()
        self.log("elbo", loss.batch.in_units(self.loss.elbo), prog_bar=True, sync_dist=True)
        return loss.value

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.objective.before_step(self.loss, optimizer)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        usual = self.objective.largest_gradient
        largest = usual if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, largest, gradient_clip_algorithm)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """The first hook after a step, so a callback that saves it finds the schedule settled."""
        self.objective.after_step()
        optimisation.step_scheduler(scheduler, self.objective, float(self.loss.value))

    def on_train_batch_end(self, *_: Any) -> None:
        self._stop.after_batch(self.trainer)
        if self.objective.scores:
            self.log_dict(self.objective.scores, prog_bar=True)
            self.objective.scores = {}
        # The terms cost a further sum over paths, so they wait until a logger will look.
        every = getattr(self.trainer, "log_every_n_steps", 0) if self.loggers else 0
        if every and (self.global_step % every == 0 or self.trainer.should_stop):
            self.log_dict(self.objective.logs(self.loss), sync_dist=True)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        found = elbo_a_row(self.network, batch, self._seed(batch_idx))
        rows = round(float(batch.rows))
        self.log("val/elbo", batch.in_units(found[0]), True, batch_size=rows, sync_dist=True)
        terms = diagnostics(self.network, batch, *found)
        logs = {f"val/{name.removeprefix('elbo/')}": value for name, value in terms.items()}
        self.log_dict(logs, batch_size=rows, sync_dist=True)

    def on_fit_end(self) -> None:
        self._fitted = self.global_step, self.data

    def _seed(self, *key: int) -> int:
        return int(np.random.SeedSequence([self.task.seed, *key]).generate_state(1)[0])

    # Testing and predicting

    def on_predict_start(self) -> None:
        if not self._entry:
            raise SeamlineError(
                "this module has no weights yet. Fit it, give ckpt_path, or use "
                "load_from_checkpoint."
            )
        if self._fitted:
            with torch.inference_mode(False):
                self._entry.review(*self._fitted, self.task.partial)
        self._model = self._entry.model().to(self.device)

    def predict_step(self, batch: int) -> Segmentation:
        with torch.autocast(self.device.type, enabled=False):  # as `load` would segment it
            result = self._model.segment(self.data.series[batch], partial=self.task.partial)
        return _Predicted(**vars(result))

    def on_test_start(self) -> None:
        self.on_predict_start()
        self._tested: list[RunScores] = []

    def test_step(self, batch: int) -> None:
        if batch < len(self.data.series):
            result = self.predict_step(batch)
            with torch.autocast(self.device.type, enabled=False):
                self._tested.append(run_scores(self._model, result, self.task.partial))

    def on_test_epoch_end(self) -> None:
        scores = summary(self._model, from_all_ranks(self.trainer, self._tested))
        for name, own in scores.get("names", {}).items():
            scores |= {f"{key}/{name}": own[key] for key in ("accuracy", "f1")}
        numbers = {f"test/{key}": it for key, it in scores.items() if isinstance(it, int | float)}
        self.log_dict({key: float(it) for key, it in numbers.items()}, sync_dist=True)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        trainer = self.trainer
        stopped = trainer.state.finished or trainer.fit_loop.done
        # A callback, such as a Timer, may stop training that has more to learn.
        cut_short = trainer.should_stop and not (
            self.objective.is_finished or self._stop.is_by_metric(trainer)
        )
        if stopped and trainer.is_global_zero:
            self.entry.review(self.global_step, self.data, self.task.partial)
        checkpoint.get("callbacks", {}).update(self._stop.stoppers)
        self.entry.write(checkpoint, self.data, self._settings, finished=stopped and not cut_short)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        self.take_up(migrated(checkpoint), "the checkpoint", self.data if resuming else None)
        checkpoint["state_dict"] = self.state_dict()  # that of the network in training
        if resuming:
            undo_stop(checkpoint)

    def take_up(
        self, checkpoint: Checkpoint, where: object, data: SeamlineDataModule | None
    ) -> None:
        """Become the model in a checkpoint. To resume on `data`, it must be the same data."""
        # Without a trainer, this module's settings have come from the file too.
        own = asdict(self.config)
        trust = [*self._trust, *modules_in(own if data or self._trainer else ())]
        entry = Entry.read(checkpoint, where, trust)
        check_trust(own, trust)
        if data:
            entry.resume(checkpoint, where, data, self.task)
        kind = entry.kind, entry.start.network.architecture.tied
        name, config = candidate_like(self._request, self._candidates(data), *kind, where)
        if data:
            optimisation.prepare_resuming(checkpoint, where, config)
        if data and data.has_labels(self.task):  # its schedule slows down towards its own last step
            config = self._for_steps(
                config, checkpoint.get("hyper_parameters", {}).get("most_steps")
            )
        self._become(name, config, entry)
        self._fitted = None

    def go_on_from(self, checkpoint: Checkpoint, where: object, data: SeamlineDataModule) -> None:
        """Start from a checkpoint's weights, with a new optimiser and schedule."""
        entry = Entry.read(checkpoint, where, [*self._trust, *modules_in(asdict(self.config))])
        start, had_labels = entry.start, checkpoint["seamline"]["training"]["labels"] is not None
        if data.has_labels(self.task) and not had_labels:
            log.warning(
                "%s learned without labels, and has no weights that labels can use. Training "
                "starts afresh.",
                where,
            )
            return
        self.task = task_of(start, self.task, had_labels, where)
        self._request = replace(self._request, name=self._request.name or entry.kind)
        start.paths, start.initialiser = {}, InitialiserChoice("init_from", f"it is {where}")
        start.standings = ()
        if not entry.self_teaching:
            start.network, start.fallback, start.falls_back = start.shown, None, False
        if data.has_labels(self.task):
            entry.adopt(data)
            entry.start, entry.data = with_names(start, data.runs, self.task), data
        kind = entry.kind, start.network.architecture.tied
        name, config = candidate_like(self._request, self._candidates(data), *kind, where)
        if had_labels and entry.start.network is start.network:  # it has no new name to learn
            config = self._for_steps(config, round(_FURTHER_ROUND * config.most_steps))
        holds = entry.self_teaching or had_labels
        self._become(name, config if holds else replace(config, hold_steps=0), entry)

    def _for_steps(self, config: ModelConfig, steps: int | None) -> ModelConfig:
        is_given = "most_steps" in self._request.given
        return config if is_given or not steps else replace(config, most_steps=steps)
