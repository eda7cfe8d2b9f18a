"""A record of training in Weights & Biases, TensorBoard or a CSV file. It never ends training."""

import json
import os
import shlex
import shutil
from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL.Image import Image
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from seamline.config import LoggerConfig, TrainConfig
from seamline.data import Series
from seamline.errors import SeamlineError, log
from seamline.location import Location
from seamline.model import Model
from seamline.report.style import as_image
from seamline.training.held_out_score import Score
from seamline.training.pictures import pictures
from seamline.training.saving import going_on_without
from seamline.words import first_line

_PATIENCE_SECONDS = 20
_DOTS_AN_INCH = 90
_STEP = "trainer/global_step"


class FailsafeLogger(Logger):
    """Passes all to the logger that the config names, on rank 0, until that one fails."""

    name = version = ""

    def __init__(self, config: Callable[[], TrainConfig], folder: Path) -> None:
        """`config` is asked once the model is chosen and built."""
        self._settled, self._folder, self._failed = config, folder, False

    @cached_property
    def _config(self) -> TrainConfig:
        return self._settled()

    @cached_property
    def _logger(self) -> Any:
        """Opened at the first entry, so that a run which is refused leaves nothing."""
        if self._config.logger.kind == "csv":
            return CSVLogger(self._folder, name="", version="")
        if self._config.logger.kind == "tensorboard":
            return TensorBoardLogger(self._folder, "", "tensorboard", default_hp_metric=False)
        run = _wandb_run(self._config.logger, self._folder)
        # W&B's own step counts the entries. Lightning sets this axis only in runs that it opens.
        run.define_metric(_STEP)
        run.define_metric("*", step_metric=_STEP)
        return WandbLogger(experiment=run, save_dir=self._folder)

    @rank_zero_only
    def _attempt(self, entry: Callable[[], object], last: bool = False) -> None:
        try:
            if last or not self._failed:
                entry()
        except Exception as error:
            if not self._failed:
                log.warning("the logger failed (%s); going on without it.", first_line(error))
            self._failed = True

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """The whole config, of which the module's `params` are a part."""
        settings = json.loads(json.dumps(self._config, default=vars))
        self._attempt(lambda: self._logger.log_hyperparams(settings))

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._attempt(lambda: self._logger.log_metrics(metrics, step))

    def save(self) -> None:
        if "_logger" in vars(self):
            self._attempt(self._logger.save)

    def log_score(self, name: str, score: Score | None, step: int) -> None:
        """As a metric, which reaches both the history and the summary of a W&B run."""
        if score:
            self.log_metrics({f"held_out/{name}": score.value}, step)
        elif os.environ.get("WANDB_SWEEP_ID") and name == self._config.rank_by:
            log.warning(
                "nothing was held out, so the sweep gets no held_out/%s. "
                "Give more runs or known regimes, or raise holdout.",
                name,
            )

    def log_pictures(self, model: Model, run: Series, step: int) -> None:
        """A picture that cannot be drawn costs only the pictures."""
        images: dict[str, Image] = {}
        with going_on_without("drawing the pictures"):
            for name, figure in pictures(model, run, self._config.partial):
                images[name] = as_image(figure, _DOTS_AN_INCH)

        def send() -> None:
            for name, image in images.items():
                if isinstance(self._logger, WandbLogger):
                    self._logger.log_image(name, [image], step)
                else:
                    self._logger.experiment.add_image(name, np.asarray(image), step, None, "HWC")

        self._attempt(send)

    def log_model(self, model: Model, path: Location | None, run: Series, step: int) -> None:
        """The last pictures and, for W&B, the checkpoint, the names and the held-out labels."""

        def send() -> None:
            experiment = self._logger.experiment
            if isinstance(path, Path) and self._config.logger.checkpoint:
                _send_checkpoint(experiment, path)
            if path:
                experiment.summary["checkpoint_path"] = str(path.absolute())
            experiment.summary["names"] = model.names
            if held := model.held_out:
                experiment.summary["held_out/accuracy"] = held.accuracy
                experiment.summary["held_out/source"] = held.source
                # Behind a prefix, no name can be taken for the first column's header.
                columns = ["known", *(f"found: {name}" for name in model.names)]
                pairs = zip(model.names, held.confusion.tolist(), strict=True)
                rows = [[name, *found] for name, found in pairs if any(found)]
                _send_table(experiment, "held_out/confusion", columns, rows, step)

        if self._config.logger.kind == "wandb":
            self._attempt(send)
        if self._config.logger.has_pictures:
            self.log_pictures(model, run, step)

    def close(self, succeeded: bool) -> None:
        self.save()
        if isinstance(logger := vars(self).get("_logger"), WandbLogger):
            self._attempt(lambda: logger.experiment.finish(exit_code=int(not succeeded)), last=True)
        elif isinstance(logger, TensorBoardLogger):
            self._attempt(lambda: logger.finalize("success" if succeeded else "failed"), last=True)


def check_logger(config: LoggerConfig) -> None:
    if config.kind == "tensorboard" and not find_spec("tensorboard"):
        raise SeamlineError(
            "TensorBoard is an optional package. Install it with: "
            "pip install 'seamline[tensorboard]'"
        )


def _wandb_run(config: LoggerConfig, folder: Path) -> Any:
    """A run of its own, so that one which the caller has open is left alone."""
    import wandb

    settings = _wandb_settings(config, folder)
    Path(settings.root_dir).expanduser().mkdir(parents=True, exist_ok=True)
    if settings.mode in ("offline", "dryrun", "disabled"):
        return wandb.init(settings=settings)
    try:
        if _is_logged_in(settings.base_url):
            return wandb.init(settings=settings)
        reason = "you are not logged in to Weights & Biases"
    except wandb.Error as error:
        reason = f"Weights & Biases cannot be used ({first_line(error)})"
    run = wandb.init(mode="offline", settings=settings)
    place = shlex.quote(str(Path(run.dir).parent))
    log.warning("%s, so this run is kept offline. To send it later: wandb sync %s", reason, place)
    return run


def _wandb_settings(config: LoggerConfig, folder: Path) -> Any:
    """Each overrules the last: our defaults, W&B's settings and variables, and `logger.*`."""
    import wandb
    from wandb.sdk.wandb_setup import singleton

    settings = wandb.Settings(
        root_dir="",
        silent=True,
        console="off",
        save_code=False,
        init_timeout=_PATIENCE_SECONDS,
        finish_timeout=3 * _PATIENCE_SECONDS,
    )
    # `wandb.setup` gives the same, but it starts W&B's service for whatever mode it finds.
    session = singleton().settings
    settings.update_from_settings(session)
    settings.update_from_env_vars(dict(os.environ))  # W&B itself reads them only once a process
    if session.api_key or session.identity_token_file:
        settings.base_url = session.base_url  # a key must go to no other server
    settings.root_dir = settings.root_dir or str(folder)
    settings.project = config.project or settings.project or "seamline"
    settings.entity = config.entity or settings.entity
    settings.run_name = config.name or settings.run_name
    # A key among these settings would count as a new login.
    settings.reinit, settings.api_key = "create_new", None
    return settings


def _is_logged_in(host: str) -> bool:
    """Whether W&B finds a key, without which it would ask for one."""
    import wandb

    try:
        from wandb.sdk.lib.wbauth import authenticate_session

        found = authenticate_session(host=host, source="", prompt=False, update_session=False)
    except (ImportError, TypeError):
        # The public way greets the user, and says no while the caller has a run open.
        return wandb.run is not None or wandb.login(prompt=False, verify=False)
    return found is not None


def _send_checkpoint(run: Any, path: Path) -> None:
    """Online as an artifact, and offline as a file of the run.

    An offline artifact is a path into this machine's staging folder, where nothing clears it away.
    """
    import wandb

    if run.offline:
        copy = shutil.copyfile(path, Path(run.dir, "model.ckpt"))  # `save` alone would link to it
        run.save(copy, base_path=run.dir, policy="end", glob=False)
    elif not run.disabled:
        artifact = wandb.Artifact(f"model-{run.id}", type="model")
        artifact.add_file(str(path), skip_cache=True)
        run.log_artifact(artifact)


def _send_table(run: Any, key: str, columns: list[Any], rows: list[Any], step: int) -> None:
    import wandb

    table = wandb.Table(columns=columns, data=rows)
    if run.offline:
        table.bind_to_run(run, key, step)  # or else W&B makes an artifact of it too
    run.log({key: table, _STEP: step})
