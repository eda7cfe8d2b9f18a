"""What `train` adds to the module: a progress bar, the stop, scores against labels, pictures."""

import sys
import time
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from seamline.config import TrainJob
from seamline.data.series import spread_over
from seamline.metrics import F1, AdjustedRand, Covering
from seamline.model.inference import infer
from seamline.scores import label_changepoints
from seamline.training.loggers import FailsafeLogger
from seamline.training.saving import going_on_without

_STEPS_BETWEEN_SCORES = 200
_SCORED_RUNS, _SCORED_CELLS = 32, 200_000
# Pictures wait until they have taken less than this share of the time. A longer ordered run is
# drawn only at the end, since it cannot be cut.
_SHARE_FOR_PICTURES, _MOST_PICTURED_ROWS = 0.015, 20_000


class Bar(Callback):
    """On a terminal or in a notebook; or, if `always`, now and then in a log file too."""

    def __init__(self, always: bool) -> None:
        self._always = always
        self._bar: tqdm | None = None

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if trainer.is_global_zero and (live or self._always):
            interval = 0.2 if live else 10
            self._bar = tqdm(
                desc="Finding a start",
                total=max(0, trainer.max_steps),
                leave=False,
                mininterval=interval,
                unit="step",
            )

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self._bar is not None:
            self._bar.set_description("Training", refresh=False)
            self._bar.reset(max(0, trainer.max_steps))

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self._bar is not None:
            elbo = module.loss.batch.in_units(module.loss.elbo)
            self._bar.set_postfix_str(f"ELBO {elbo:.3f} a row", refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_fit_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_fit_end()


class StepsOfModel(Callback):
    """Each model has its own default of `trainer.max_steps`, and the start may choose the model."""

    def __init__(self, job: TrainJob) -> None:
        self._job = job

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        steps = {name: it.trainer.get("max_steps", -1) for name, it in self._job.under.items()}
        if steps == {name: it.model.most_steps for name, it in self._job.under.items()}:
            steps[module.model_name] = module.config.most_steps  # a checkpoint may have its own
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.fit_loop.epoch_loop.max_steps = steps[module.model_name]


class StopAtLastPlateau(Callback):
    """Lightning's EarlyStopping counts plateaus in a row, and this counts them all."""

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.objective.has_just_converged:
            trainer.should_stop = True


class LabelScores(Callback):
    """Labels are read here, and nothing here affects training."""

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        runs = module.data.training_runs
        sample = (runs[index] for index in spread_over(runs, _SCORED_RUNS, _SCORED_CELLS))
        self._runs = [run for run in sample if run.labels is not None]
        self._is_quick = sum(run.values.size for run in self._runs) <= 2 * _SCORED_CELLS

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step % _STEPS_BETWEEN_SCORES == 0 and self._is_quick:
            self.score(trainer, module)

    def score(self, trainer: Trainer, module: Any) -> None:
        """On rank 0 alone, so that it needs no process group and a failure stalls no other rank."""
        if not (self._runs and trainer.logger and trainer.is_global_zero):
            return
        runs, self._runs = self._runs, []  # after a failure it is not tried again
        with going_on_without("scoring against data.labels"):
            alone: Any = {"sync_on_compute": False}
            covering, f1, rand = Covering(**alone), F1(**alone), AdjustedRand(**alone)
            inferred = infer(module.start.shown, runs, module.task.partial)
            for run, found in zip(runs, inferred, strict=True):
                assert run.labels is not None
                predicted, truth = label_changepoints(found.path), label_changepoints(run.labels)
                covering.update(predicted, truth, len(run))
                f1.update(predicted, truth, len(run))
                rand.update(found.path, run.labels)
            scores = {"score/covering": covering, "score/f1": f1, "score/adjusted_rand": rand}
            numbers = {name: float(metric.compute()) for name, metric in scores.items()}
            trainer.logger.log_metrics(numbers, trainer.global_step)
            self._runs = runs


class Pictures(Callback):
    """Of the start, and then after as many epochs as there is time for. `train` adds the last."""

    def __init__(self, logger: FailsafeLogger) -> None:
        self._logger, self._began, self._spent = logger, time.perf_counter(), 0.0

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        run, now = module.data.series[0], time.perf_counter()
        is_quick = module.network.prior.recurs or len(run) <= _MOST_PICTURED_ROWS
        is_due = self._spent <= _SHARE_FOR_PICTURES * (now - self._began)
        if trainer.logger and trainer.is_global_zero and is_quick and is_due:
            with going_on_without("drawing the pictures"):
                self._logger.log_pictures(module.entry.model(), run, trainer.global_step)
            self._spent += time.perf_counter() - now
