"""One run of training, from the start or a checkpoint to a saved model."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer

from seamline.atomic import fresh_folder
from seamline.chain.lanes import WIDTH
from seamline.config import TaskConfig, TrainConfig
from seamline.data import Series
from seamline.errors import SeamlineError, log
from seamline.init.build import check_fit
from seamline.init.labelled.labels import has_labels
from seamline.init.labelled.start import labels_for
from seamline.jit.ahead import compiling_ahead
from seamline.model import Model
from seamline.model.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from seamline.threads import one_blas_thread, sleeping_threads
from seamline.training.callbacks import LabelScores, StepsOfModel, StopAtLastPlateau
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.held_out_score import Score, held_out_score
from seamline.training.lightning_module import SeamlineModule
from seamline.training.loggers import FailsafeLogger
from seamline.training.ranks import Ranks
from seamline.training.saving import KeepProgress, SafeCheckpointIO, going_on_without
from seamline.training.trainer import build_trainer, explaining_lightning
from seamline.words import first_line


def train(
    configs: Mapping[str, TrainConfig],
    runs: Sequence[Series],
    lasting: dict[str, Any],
    always_show_bar: bool = False,
    scored: bool = True,
) -> tuple[Model, Score | None] | None:
    """The trained model and its held-out score on rank 0, and None on the others.

    The runs carry what is known. `configs` has the settings under each model that the data may
    choose, by its name. The checkpoint keeps those in `lasting`. Without `scored`, the score
    is worked out only for a logger, and its failure is only a note.
    """
    config = next(iter(configs.values()))
    task = {key: getattr(config, key) for key in vars(TaskConfig())}
    module = SeamlineModule(model=config.model.family, **task, **asdict(config.model))
    module.choose_among({name: each.model for name, each in configs.items()})
    module._settings = lasting
    data = SeamlineDataModule(runs, config.holdout)
    # Refused before any other process starts.
    if has_labels(data.runs, config):
        data.labels = labels_for(data.runs, config, config.model, None)
    check_fit(data.runs, config, config.model)
    checkpoint = checkpoint_path(config)
    if checkpoint and checkpoint.is_dir():
        raise SeamlineError(
            f"checkpoint={checkpoint} is a folder. Name a file, such as model.ckpt."
        )

    folder = Path(config.output or fresh_folder("train")).expanduser()
    logger = None if config.logger.kind == "none" else FailsafeLogger(configs, folder)
    progress = checkpoint and _progress_file(checkpoint)
    io, keeper, model = SafeCheckpointIO(), KeepProgress(progress), None
    scores = LabelScores()
    steps = {name: each.trainer.get("max_steps", -1) for name, each in list(configs.items())[1:]}
    callbacks = [StepsOfModel(steps), StopAtLastPlateau(), keeper, scores]
    ahead = compiling_ahead("seamline.chain.rehearsal", *_likely_chain(config, bool(data.labels)))
    try:
        with _contained(config.seed), sleeping_threads(), one_blas_thread(), ahead:
            with explaining_lightning():
                trainer = build_trainer(
                    config.trainer, folder, logger, io, callbacks, always_show_bar
                )
            with (ranks := Ranks(trainer)).together():
                with explaining_lightning(), keeper.guarding():
                    resume, io.resumed = ranks.from_first_machine(lambda: _to_resume(config))
                    if io.resumed:
                        module.take_up(io.resumed, resume, data)
                    _fit(trainer, module, data, resume, keeper)
                ranks.stop_watching()
                if not trainer.is_global_zero:
                    return None
                model = _saved(trainer, checkpoint)
            keeper.obey_signal()  # one that came during the last steps
            if module.config.self_teaching and module.start.shown.architecture.encoder == "local":
                log.warning("training did not improve on its start, so the start is kept.")
            scores.score(trainer, module)
            score = held_out_score(model, data, config.partial) if scored else None
            if logger:
                if not scored:
                    with going_on_without("the held-out score"):
                        score = held_out_score(model, data, config.partial)
                logger.log_score(score, trainer.global_step)
                logger.log_model(model, checkpoint, runs[0], trainer.global_step)
            return model, score
    finally:
        if logger:
            logger.close(succeeded=model is not None)


def _likely_chain(task: TaskConfig, taught: bool) -> tuple[bool, bool]:
    """Whether it recurs, and has more states than a group of lanes. Labels give regimes phases."""
    recurs = task.prior != "ordered" or (taught and not task.has_sequence)
    return recurs, taught or (isinstance(task.regimes, int) and task.regimes > WIDTH)


def _fit(
    trainer: Trainer,
    module: SeamlineModule,
    data: SeamlineDataModule,
    resume: Path | None,
    keeper: KeepProgress,
) -> None:
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    except Exception as error:
        # The last validation, or a callback's last words, may fail with the model complete.
        if not (trainer.is_global_zero and keeper.has_stepped and trainer.fit_loop.done):
            raise
        log.warning("something failed after the last step (%s).", first_line(error))


def _saved(trainer: Trainer, path: Path | None) -> Model:
    # `trainer.save_checkpoint` would wait for the other ranks, of which one may have failed.
    checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
    if path:
        write_checkpoint(checkpoint, path)
        with suppress(OSError):
            _progress_file(path).unlink()
    if not checkpoint["seamline"]["training"]["finished"]:
        how = f"run this again with resume='{path}'" if path else "save it, and give that as resume"
        log.warning(
            "trainer.max_time or a callback stopped training at step %d, before it had finished. "
            "The model can be used as it is. To go on, %s",
            trainer.global_step,
            how,
        )
    return Model(checkpoint)


def checkpoint_path(config: TrainConfig) -> Path | None:
    """Where the model goes: as named, or else where the resumed run meant to put it."""
    if config.checkpoint:
        return Path(config.checkpoint).expanduser()
    resume = Path(str(config.resume)).expanduser()
    if resume.stem.endswith(".last"):
        return resume.with_stem(resume.stem.removesuffix(".last"))
    return None


def _progress_file(checkpoint: Path) -> Path:
    """Unfinished work goes beside the checkpoint, so that an earlier one outlives a failed run."""
    return checkpoint.with_name(f"{checkpoint.stem}.last{checkpoint.suffix}")


def _to_resume(config: TrainConfig) -> tuple[Path | None, Checkpoint | None]:
    path = _resume_path(config.resume, checkpoint_path(config))
    return path, read_checkpoint(path) if path else None


def _resume_path(resume: str | bool | None, checkpoint: Path | None) -> Path | None:
    if not resume:
        return None
    if (named := checkpoint if resume is True else Path(resume).expanduser()) is None:
        raise SeamlineError("resume=true needs checkpoint=<file>. Or name the file: resume=<file>.")
    if not named.is_dir() and _progress_file(named).is_file():
        return _progress_file(named)
    if named == checkpoint and not named.exists():
        log.warning("nothing was saved at %s yet, so training starts afresh.", named)
        return None
    return named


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
