"""Lightning's Trainer, from the `trainer.*` settings. Each works, or is refused in one line."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import (
    Checkpoint,
    ProgressBar,
    StochasticWeightAveraging,
    WeightAveraging,
)
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment
from pytorch_lightning.plugins.io import CheckpointIO
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy
from pytorch_lightning.strategies.launchers import _MultiProcessingLauncher

from seamline.checks import check_whole, refusal
from seamline.config import ModelConfig, has_ranks
from seamline.errors import SeamlineError
from seamline.model.families import FAMILIES
from seamline.training.callbacks import Bar

_STEPS_BETWEEN_LOGS = 10
# The module counts with these, and Lightning does not check them.
_WHOLE = {"max_steps": -1, "max_epochs": -1, "accumulate_grad_batches": 1, "log_every_n_steps": 0}
# The modules in which an error is a setting's fault.
_REFUSERS = ("pytorch_lightning", "lightning_", "hydra")


def build_trainer(
    settings: dict[str, Any],
    folder: Path,
    logger: Logger | None,
    io: CheckpointIO,
    callbacks: list[Callback],
    always_show_bar: bool,
) -> Trainer:
    """The user's callbacks and plugins join Seamline's, and other settings replace its defaults."""
    if "logger" in settings:
        raise SeamlineError(
            "trainer.logger is not a setting. Write logger=wandb, tensorboard, csv or none."
        )
    for key, least in _WHOLE.items():
        if settings.get(key) is not None:
            check_whole(f"trainer.{key}", settings[key], least)
    steps = settings.get("max_steps") or 0
    given = {key: _built(value) for key, value in settings.items()}
    callbacks = [*_several(given.pop("callbacks", None)), *callbacks]
    if not all(isinstance(each, Callback) for each in callbacks):
        wanted = "a list such as [{_target_:pytorch_lightning.callbacks.Timer}]"
        raise refusal("trainer.callbacks", wanted, settings["callbacks"])
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    if not has_bar and given.get("enable_progress_bar") is None:
        callbacks.append(Bar(always_show_bar))
    logging = logger is not None and not given.get("barebones")
    between_logs = steps if 0 < steps < _STEPS_BETWEEN_LOGS else _STEPS_BETWEEN_LOGS
    defaults: dict[str, Any] = {
        "max_epochs": -1,
        "logger": logger if logging else False,
        "log_every_n_steps": between_logs if logging else 0,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_progress_bar": has_bar,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "default_root_dir": folder,
    }
    if type(given.get("val_check_interval")) is int:
        defaults["check_val_every_n_epoch"] = None  # so that it may be longer than an epoch
    if given.get("accelerator", "auto") == "auto" and MPSAccelerator.is_available():
        given["accelerator"] = "cpu"  # Lightning would choose MPS, which the module refuses
    given["plugins"] = [*_several(given.get("plugins")), io]
    has_cluster = any(isinstance(each, ClusterEnvironment) for each in given["plugins"])
    if not (has_ranks(settings) or has_cluster) and os.environ.get("SLURM_NTASKS") != "1":
        # Lightning would take the other tasks of a cluster's job for ranks of this training.
        given["plugins"].append(LightningEnvironment())
    trainer = Trainer(**defaults | given, callbacks=callbacks)
    strategy = trainer.strategy
    spawns = isinstance(strategy.launcher, _MultiProcessingLauncher)
    if spawns or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
        raise SeamlineError(
            f"trainer.strategy={settings.get('strategy', 'auto')} keeps the model in other "
            "processes. Use one device, or trainer=ddp from a script."
        )
    return trainer


def adapt(trainer: Trainer, config: ModelConfig) -> None:
    """Make any trainer, a user's own too, fit for the model, or refuse it."""
    if trainer.strategy.root_device.type == "mps":
        raise SeamlineError(
            "Seamline cannot train on a Mac's GPU (MPS), which has no float64. "
            "Set the trainer's accelerator to cpu."
        )
    if trainer.precision not in (precisions := FAMILIES[config.family].precisions):
        raise SeamlineError(
            f"model={config.family} cannot train with trainer.precision={trainer.precision}. "
            f"Choose {' or '.join(precisions)}."
        )
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        # Their copy is made before there is a network. And the scaling, the calibration and the
        # fallback are not weights that can be averaged.
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            raise SeamlineError(
                f"{type(callback).__name__} is not supported: it copies the model before the data "
                "have given it a network. Leave it out, or steady the last steps with "
                "model.scheduler=cosine."
            )
    if isinstance(trainer.strategy, DDPStrategy):
        # Some weights of the prior have no gradient while regimes are held.
        trainer.strategy._ddp_kwargs["find_unused_parameters"] = True


@contextmanager
def explaining_lightning() -> Iterator[None]:
    """Lightning refuses settings in many types, and some only once it is running."""
    try:
        yield
    except SystemExit as exit_:
        # Lightning turns Ctrl-C into an exit, which would close a caller's notebook.
        if isinstance(exit_.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (SeamlineError, OSError, MemoryError):
        raise
    except Exception as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(_REFUSERS):
            raise
        reason = " ".join(str(error).split()).rstrip(".")
        raise SeamlineError(f"trainer: {reason}. Check the trainer.* settings.") from None


def _built(value: Any) -> Any:
    """The value, with an object in place of each mapping that names a `_target_`."""
    return instantiate([value], _convert_="all")[0] if isinstance(value, dict | list) else value


def _several(given: Any) -> list[Any]:
    """From one, a list, or a mapping by name, in which null switches one off."""
    items = list(given.values()) if isinstance(given, dict) else given
    return [item for item in (items if isinstance(items, list) else [items]) if item is not None]
