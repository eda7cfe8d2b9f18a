"""A record of training in Weights & Biases or a CSV file. No failure of it ends training."""

import json
import netrc
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import torch
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from seamline.chain import OrderedPrior
from seamline.config import TrainConfig
from seamline.data import Series
from seamline.errors import log
from seamline.model import Model
from seamline.report import plot_segmentation, plot_weights
from seamline.training.held_out_score import Score
from seamline.words import first_line

_PATIENCE_SECONDS = 20


class FailsafeLogger(Logger):
    """Passes all to the logger that the config names, on rank 0, until that one fails."""

    name = version = ""

    def __init__(self, configs: Mapping[str, TrainConfig], folder: Path) -> None:
        self._configs, self._config = configs, next(iter(configs.values()))
        self._folder, self._failed = folder, False

    @cached_property
    def _logger(self) -> Any:
        """Opened at the first entry, so that a run which is refused leaves nothing."""
        if self._config.logger.kind == "csv":
            return CSVLogger(self._folder, name="", version="")
        return WandbLogger(experiment=_wandb_run(self._config, self._folder), save_dir=self._folder)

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
        """The whole config of the chosen model, of which the module's `params` are a part."""
        config = self._configs.get(params["model"], self._config)
        settings = json.loads(json.dumps(config, default=vars))
        self._attempt(lambda: self._logger.log_hyperparams(settings))

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._attempt(lambda: self._logger.log_metrics(metrics, step))

    def save(self) -> None:
        if "_logger" in vars(self):
            self._attempt(self._logger.save)

    def log_score(self, score: Score | None, step: int) -> None:
        """As a metric, which reaches both the history and the summary of a W&B run."""
        if score:
            self.log_metrics({"held_out/score": score.value}, step)
        elif os.environ.get("WANDB_SWEEP_ID"):
            log.warning(
                "nothing was held out, so the sweep gets no held_out/score. "
                "Give more runs or known regimes, or raise holdout."
            )

    def log_model(self, model: Model, path: Path | None, run: Series, step: int) -> None:
        """For W&B: the checkpoint, the names, the held-out labels, a segmented run, and w."""

        def send() -> None:
            experiment, prior = self._logger.experiment, model._network.prior
            if path and self._config.logger.checkpoint:
                experiment.log_artifact(str(path), name=f"model-{experiment.id}", type="model")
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
                self._logger.log_table("held_out/confusion", columns, rows, step=step)
            if not self._config.logger.pictures:
                return
            (result,) = model._results(model._matched(run), self._config.partial)
            self._logger.log_image("segmentation", [plot_segmentation(result, pyplot=False)], step)
            if isinstance(prior, OrderedPrior):
                position = torch.linspace(0, 1, 201)
                figure = plot_weights(position.numpy(), prior.log_w(position).detach().numpy())
                self._logger.log_image("w", [figure], step)

        if self._config.logger.kind == "wandb":
            self._attempt(send)

    def close(self, succeeded: bool) -> None:
        self.save()
        if isinstance(logger := vars(self).get("_logger"), WandbLogger):
            self._attempt(lambda: logger.experiment.finish(exit_code=int(not succeeded)), last=True)


def _wandb_run(config: TrainConfig, folder: Path) -> Any:
    """A run of its own, so that one which the caller has open is left alone."""
    import wandb

    def start(mode: Any) -> Any:
        settings = wandb.Settings(
            silent=True,
            console="off",
            save_code=False,
            init_timeout=_PATIENCE_SECONDS,
            finish_timeout=3 * _PATIENCE_SECONDS,
        )
        place = {key: getattr(config.logger, key) for key in ("project", "entity", "name")}
        return wandb.init(**place, dir=folder, mode=mode, reinit="create_new", settings=settings)

    folder.mkdir(parents=True, exist_ok=True)
    mode = wandb_mode()
    try:
        return start(mode)
    except wandb.Error:
        if mode != "online":
            raise
        log.warning("Weights & Biases cannot be reached, so this run is kept offline.")
        return start("offline")


def wandb_mode() -> str:
    """Online only with a key at hand, since W&B would otherwise ask for one."""
    import wandb

    # `wandb.setup` would know this too, but it starts W&B's service for whatever mode it finds.
    settings = wandb.Settings()
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    if settings.mode != "online":
        return settings.mode
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return "online"
    with suppress(OSError, netrc.NetrcParseError):
        if urlparse(settings.base_url).netloc in netrc.netrc(os.environ.get("NETRC")).hosts:
            return "online"
    return "offline"
