"""One run of training, from the start or a checkpoint to a saved model."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Trainer

from seamline.atomic import fresh_folder
from seamline.chain.lanes import WIDTH
from seamline.config import TaskConfig, TrainConfig, TrainJob, has_ranks
from seamline.data import Series
from seamline.errors import SeamlineError, ignore_library_warnings, log
from seamline.jit.ahead import compiling_ahead
from seamline.location import Location, local_folder, located
from seamline.model import Model
from seamline.model.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from seamline.model.targets import modules_in
from seamline.threads import one_blas_thread, sleeping_threads
from seamline.torch_state import own_generator, usual_torch
from seamline.training.callbacks import LabelScores, Pictures, StepsOfModel, StopAtLastPlateau
from seamline.training.datamodule import SeamlineDataModule
from seamline.training.held_out_score import SCORES, Score
from seamline.training.lightning_module import SeamlineModule
from seamline.training.loggers import FailsafeLogger, check_logger
from seamline.training.ranks import Ranks, as_first_rank
from seamline.training.saving import KeepProgress, SafeCheckpointIO, going_on_without
from seamline.training.trainer import build_trainer, explaining_lightning
from seamline.words import first_line, listed, quote

_LEAST_RECALL = 0.5


@usual_torch()
def train(
    job: TrainJob,
    runs: Sequence[Series],
    lasting: dict[str, Any],
    always_show_bar: bool = False,
    scored: bool = True,
) -> tuple[Model, Score | None] | None:
    """The trained model and its held-out score on rank 0, and None on the others.

    The runs carry what is known. The checkpoint keeps the settings in `lasting`. Without `scored`,
    the score is worked out only for a logger, and its failure is only a note.
    """
    module = SeamlineModule.for_job(job, lasting)
    data = SeamlineDataModule(runs, job.config.holdout)
    if earlier := job.config.init_from:
        module.go_on_from(read_checkpoint(earlier), earlier, data)
    module.check(data)  # before any other process starts
    config = job.under[module.model_name]
    if config.rank_by == "log_prob" and (module.config.kind != "dynamics" or data.labels):
        raise SeamlineError("rank_by=log_prob needs model=dynamics, without labels.")
    checkpoint = checkpoint_path(config)
    if checkpoint and checkpoint.is_dir():
        raise SeamlineError(
            f"checkpoint={checkpoint} is a folder. Name a file, such as model.ckpt."
        )

    check_logger(config.logger)
    folder = local_folder(config.output or fresh_folder("train"))
    settled = partial(_as_it_runs, job, module, data)
    logger = None if config.logger.kind == "none" else FailsafeLogger(settled, folder)
    progress = checkpoint and _progress_file(checkpoint)
    io, keeper, model = SafeCheckpointIO(), KeepProgress(progress), None
    scores = LabelScores()
    callbacks = [StepsOfModel(job), StopAtLastPlateau(), keeper, scores]
    if logger and config.logger.has_pictures:
        callbacks.append(Pictures(logger))
    ahead = compiling_ahead("seamline.chain.rehearsal", *_likely_chain(config, bool(data.labels)))
    alone = nullcontext() if has_ranks(config.trainer) else as_first_rank()
    with _contained(config.seed), sleeping_threads(), one_blas_thread(), ahead, alone:
        try:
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
                model = _saved(trainer, module, checkpoint)
            keeper.obey_signal()  # one that came during the last steps
            if module.config.self_teaching and module.start.shown.architecture.encoder == "local":
                log.warning("training did not improve on its start, so the start is kept.")
            _warn_of_rare_names(model)
            scores.score(trainer, module)
            ranked = SCORES[config.rank_by](model, data, config.partial) if scored else None
            if logger:
                for name, score_of in SCORES.items():
                    with going_on_without(f"the held-out {name}"):
                        is_known = scored and name == config.rank_by
                        score = ranked if is_known else score_of(model, data, config.partial)
                        logger.log_score(name, score, trainer.global_step)
                logger.log_model(model, checkpoint, runs[0], trainer.global_step)
            return model, ranked
        finally:
            if logger:
                logger.close(succeeded=model is not None)


def _warn_of_rare_names(model: Model) -> None:
    """A regime with few rows can be missed altogether under a high accuracy."""
    recalls = zip(model.names, model.held_out.recall, strict=True) if model.held_out else ()
    if missed := [f"{quote(name)} ({it:.0%})" for name, it in recalls if it < _LEAST_RECALL]:
        log.warning(
            "few of the held-out rows of %s were found, whatever the accuracy says. Label more "
            "examples, in several runs.",
            listed(missed),
        )


def _as_it_runs(job: TrainJob, module: SeamlineModule, data: SeamlineDataModule) -> TrainConfig:
    """The config, with all that the start or a checkpoint has settled."""
    task = {key: module.hparams[key] for key in vars(TaskConfig())}
    model = replace(module.config, learning_rate=module.hparams["learning_rate"])
    return replace(job.under[module.model_name], **task, model=model, holdout=data.holdout)


def _likely_chain(task: TaskConfig, labelled: bool) -> tuple[bool, bool]:
    """Whether it recurs, and has more states than a group of lanes. Labels give regimes phases."""
    recurs = task.prior != "ordered" or (labelled and not task.has_sequence)
    return recurs, labelled or (isinstance(task.regimes, int) and task.regimes > WIDTH)


def _fit(
    trainer: Trainer,
    module: SeamlineModule,
    data: SeamlineDataModule,
    resume: Location | None,
    keeper: KeepProgress,
) -> None:
    try:
        trainer.fit(module, datamodule=data, ckpt_path=str(resume) if resume else None)
    except Exception as error:
        # The last validation, or a callback's last words, may fail with the model complete.
        if not (trainer.is_global_zero and keeper.has_stepped and trainer.fit_loop.done):
            raise
        log.warning("something failed after the last step (%s).", first_line(error))


def _saved(trainer: Trainer, module: SeamlineModule, path: Location | None) -> Model:
    # `trainer.save_checkpoint` would wait for the other ranks, of which one may have failed.
    checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
    if path:
        write_checkpoint(checkpoint, path)
        with suppress(OSError, SeamlineError):
            _progress_file(path).unlink()
    if not checkpoint["seamline"]["training"]["finished"]:
        how = f"run this again with resume='{path}'" if path else "save it, and give that as resume"
        log.warning(
            "trainer.max_time or a callback stopped training at step %d, before it had finished. "
            "The model can be used as it is. To go on, %s",
            trainer.global_step,
            how,
        )
    # Its parts are imported already.
    return Model(checkpoint, trust=list(modules_in(asdict(module.config))))


def checkpoint_path(config: TrainConfig) -> Location | None:
    """Where the model goes: as named, or else where the resumed run meant to put it."""
    if config.checkpoint:
        return located(config.checkpoint)
    resume = located(str(config.resume))
    if resume.stem.endswith(".last"):
        return resume.with_stem(resume.stem.removesuffix(".last"))
    return None


def _progress_file(checkpoint: Location) -> Location:
    """Unfinished work goes beside the checkpoint, so that an earlier one outlives a failed run."""
    return checkpoint.with_stem(f"{checkpoint.stem}.last")


def _to_resume(config: TrainConfig) -> tuple[Location | None, Checkpoint | None]:
    path = _resume_path(config.resume, checkpoint_path(config))
    return path, read_checkpoint(path) if path else None


def _resume_path(resume: str | bool | None, checkpoint: Location | None) -> Location | None:
    if not resume:
        return None
    if (named := checkpoint if resume is True else located(resume)) is None:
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
    with own_generator(seed), torch.enable_grad(), ignore_library_warnings():
        levels = [logger.level for logger in loggers]
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
