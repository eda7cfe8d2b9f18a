"""A record of training in Weights & Biases or a CSV file. No failure of it ends training."""

import netrc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from seamline.errors import log

_PATIENCE_SECONDS = 20


class Record:
    """Opens its Lightning logger at the first entry, and on rank 0 alone.

    The trainer is not given the logger, since it would let the logger's errors through.
    """

    def __init__(
        self,
        make: Callable[[], Logger],
        config: dict[str, Any],
        with_pictures: bool = False,
        with_checkpoint: bool = False,
    ) -> None:
        self._make, self._config = make, config
        self.with_pictures, self._with_checkpoint = with_pictures, with_checkpoint
        self._logger: Any = None
        self.active = True

    def numbers(self, numbers: dict[str, float], step: int) -> None:
        if self.active:
            with self.forgiving():
                self._opened().log_metrics(numbers, step)

    def pictures(self, figures: dict[str, Any], step: int) -> None:
        for name, figure in figures.items():
            self._opened().log_image(name, [figure], step)

    def checkpoint(self, path: Path) -> None:
        if self.active and self._with_checkpoint:
            with self.forgiving():
                run = self._opened().experiment
                run.log_artifact(str(path), name=f"model-{run.id}", type="model")

    def close(self, succeeded: bool) -> None:
        with self.forgiving():
            if self._logger is not None:
                self._logger.finalize("success" if succeeded else "failed")
            if isinstance(self._logger, _Wandb):
                self._logger.finish(succeeded)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.active:
                reason = (str(error).strip() or type(error).__name__).splitlines()[0]
                log.warning("the logger failed (%s); going on without it.", reason)
            self.active = False

    def _opened(self) -> Any:
        if self._logger is None:
            self._logger = self._make()
            self._logger.log_hyperparams(self._config)
        return self._logger


def csv_logger(folder: Path) -> Logger:
    return CSVLogger(folder, name="", version="")


class _Wandb(WandbLogger):
    """Starts a run of its own, so that a run which the caller has open is left alone."""

    def __init__(self, folder: Path, project: str, entity: str | None, name: str | None) -> None:
        import wandb

        folder.mkdir(parents=True, exist_ok=True)

        def start(mode: Any) -> Any:
            settings = wandb.Settings(
                silent=True,
                console="off",
                save_code=False,
                init_timeout=_PATIENCE_SECONDS,
                finish_timeout=3 * _PATIENCE_SECONDS,
            )
            place = {"project": project, "entity": entity, "name": name, "dir": str(folder)}
            return wandb.init(**place, mode=mode, reinit="create_new", settings=settings)  # type: ignore[arg-type]

        mode = wandb_mode()
        try:
            run = start(mode)
        except wandb.Error:
            if mode != "online":
                raise
            log.warning("Weights & Biases cannot be reached, so this run is kept offline.")
            run = start("offline")
        super().__init__(experiment=run, save_dir=folder)

    def finish(self, succeeded: bool) -> None:
        self.experiment.finish(exit_code=0 if succeeded else 1)


def wandb_logger(folder: Path, project: str, entity: str | None, name: str | None) -> Logger:
    return _Wandb(folder, project, entity, name)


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
