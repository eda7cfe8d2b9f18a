"""One run of training, from the start or a checkpoint to a saved model."""

import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from seamline.data import Series
from seamline.errors import SeamlineError, log
from seamline.model import Model
from seamline.model import checkpoint as _checkpoint
from seamline.training.begin import begin
from seamline.training.callbacks import Bar, Measure, log_pictures
from seamline.training.datamodule import RunsModule
from seamline.training.lightning_module import SeamlineModule, resumed
from seamline.training.loggers import Record
from seamline.training.plan import Design, Schedule, Task
from seamline.training.review import review
from seamline.training.saving import InMemory, KeepProgress


@dataclass(frozen=True, kw_only=True)
class Setting:
    """Where training runs and what it writes. `hardware` holds arguments of Lightning's Trainer."""

    hardware: dict[str, Any] = field(default_factory=dict)
    checkpoint: Path | None = None
    resume: Path | None = None
    record: Record | None = None
    always_show_bar: bool = False


def progress_file(checkpoint: Path) -> Path:
    """Unfinished work goes beside the checkpoint, so that an earlier one outlives a failed run."""
    return checkpoint.with_name(f"{checkpoint.stem}.last{checkpoint.suffix}")


def train(
    runs: Sequence[Series], task: Task, design: Design, schedule: Schedule, setting: Setting
) -> Model | None:
    """The trained model on rank 0, and None on the others."""
    columns, rows, record = runs[0].columns, sum(len(run) for run in runs), setting.record
    earlier = _checkpoint.read(setting.resume) if setting.resume else None
    if earlier is None:
        make = partial(begin, runs, task, design, schedule.seed)
    else:
        make = partial(resumed, earlier, setting.resume, design, columns, rows)
    module = SeamlineModule(make, schedule, columns, rows)
    progress = progress_file(setting.checkpoint) if setting.checkpoint else None
    store, bar = InMemory(earlier), Bar(setting.always_show_bar)
    keeper = KeepProgress(store, progress)
    measure = Measure(record, runs, task.partial) if record else None
    model = None
    try:
        with _contained(schedule.seed), keeper.guarding():
            callbacks: list[Callback] = [
                each for each in (keeper, bar, measure) if each is not None
            ]
            trainer = _trainer(setting.hardware, schedule.max_steps, store, callbacks)
            if record:
                record.active = trainer.is_global_zero
            _fit(trainer, module, RunsModule(runs, schedule, task.partial), setting.resume)
            bar.close()
            if keeper.stopped_by:
                _leave(keeper.stopped_by, progress, trainer.global_step)
        with _contained(schedule.seed):
            if measure:
                measure.score(module)
            if trainer.is_global_zero:
                review(module.beginning, runs, task.partial)
            module.finished = True
            checkpoint = store.take(trainer)
            if not trainer.is_global_zero:
                return None
            model = Model(checkpoint)
            if setting.checkpoint and progress:
                model.save(setting.checkpoint)
                progress.unlink(missing_ok=True)
            if record and setting.checkpoint:
                record.checkpoint(setting.checkpoint)
            if record and record.active and record.with_pictures:
                with record.forgiving():
                    log_pictures(record, model, runs[0], task.partial, trainer.global_step)
            return model
    finally:
        bar.close()
        if record:
            record.close(succeeded=model is not None)


def _trainer(
    hardware: dict[str, Any], steps: int, store: InMemory, callbacks: list[Callback]
) -> Trainer:
    try:
        return Trainer(
            max_steps=steps,
            max_epochs=-1 if steps else 0,
            callbacks=callbacks,
            plugins=[store],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
            **hardware,
        )
    except Exception as error:  # Lightning refuses its arguments in several types.
        reason = " ".join(str(error).split())
        raise SeamlineError(
            f"trainer: {reason.rstrip('.')}. Check the trainer.* settings."
        ) from None


def _fit(trainer: Trainer, module: SeamlineModule, data: RunsModule, resume: Path | None) -> None:
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    except SystemExit as exit_:
        # Lightning turns Ctrl-C into an exit, which would close a caller's notebook.
        if isinstance(exit_.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _leave(number: int, progress: Path | None, step: int) -> None:
    if progress:
        log.warning("stopped at step %d. To go on, run this again with resume='%s'", step, progress)
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Seed PyTorch and quieten the libraries, and afterwards put back all that the caller had."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
