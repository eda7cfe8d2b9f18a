"""`model.optimizer` and `model.scheduler`. Where they are unset, the objective's own stand."""

import io
import math
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from seamline.checks import check_choice
from seamline.config import ModelConfig
from seamline.errors import SeamlineError
from seamline.model.checkpoint import Checkpoint
from seamline.model.targets import Spec, arguments_of, build, class_of, target_of
from seamline.training.objectives import Objective
from seamline.words import first_line

_OPTIMIZERS = {
    name.lower(): each
    for name, each in vars(torch.optim).items()
    if isinstance(each, type) and issubclass(each, Optimizer) and each is not Optimizer
}
#: The share of the learning rate, by the share of the steps that have been taken.
_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * min(done, 1))) / 2,
}


def check_optimisation(config: ModelConfig) -> None:
    """Before the start is searched for, which may take minutes."""
    if config.optimizer is not None:
        # Only a mapping may name a class, since that is where `trust` looks.
        if isinstance(config.optimizer, str) or "." not in target_of(config.optimizer):
            check_choice("model.optimizer", target_of(config.optimizer), _OPTIMIZERS)
        _optimizer_class(_with_rate(config.optimizer, config.learning_rate))
    if isinstance(config.scheduler, str):
        check_choice("model.scheduler", config.scheduler, _SCHEDULES)
    elif config.scheduler:
        _scheduler_class(config.scheduler)


def configured(objective: Objective, rate: float) -> dict[str, Any]:
    """As `configure_optimizers` returns them."""
    config, groups = objective.config, objective.groups(rate)
    if config.optimizer:
        spec = _with_rate(config.optimizer, rate)
        optimizer = _built("model.optimizer", _optimizer_class(spec), spec, groups)
    else:
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        optimizer = objective.optimizer(groups, fused=objective.trainer.precision == "32-true")
    if isinstance(config.scheduler, dict):
        spec = config.scheduler
        scheduler = _built("model.scheduler", _scheduler_class(spec), spec, optimizer)
    else:
        scheduler = _by_step(optimizer, objective)
    # `step_scheduler` looks after one that waits for plateaus.
    each_step = {"scheduler": scheduler, "interval": "step", "reduce_on_plateau": False}
    return {"optimizer": optimizer, "lr_scheduler": each_step}


def step_scheduler(scheduler: Any, objective: Objective, loss: float) -> None:
    if not isinstance(scheduler, ReduceLROnPlateau):
        scheduler.step()
        return
    # One step's loss is too noisy. Among its attributes, those of the epoch are saved with it.
    losses = vars(scheduler).setdefault("epoch_losses", [])
    losses.append(loss if scheduler.mode == "min" else -loss)
    if len(losses) >= objective.config.patience:
        scheduler.step(objective.mean_over_ranks(sum(losses) / len(losses)))
        losses.clear()


def prepare_resuming(checkpoint: Checkpoint, where: object, config: ModelConfig) -> None:
    """Refuse settings that the states in the file would overrule, and drop those that must not."""
    earlier, keys = checkpoint.get("hyper_parameters", {}), ["optimizer"]
    if isinstance(config.scheduler, dict):
        keys += ["scheduler", "learning_rate"]
    else:
        checkpoint["lr_schedulers"] = []  # see `_by_step`
    for key in keys:
        if earlier.get(key) != getattr(config, key):
            raise SeamlineError(
                f"{where} was trained with model.{key}={earlier.get(key) or 'null'}. Give the "
                "same, or train afresh without resume."
            )


def _by_step(optimizer: Optimizer, objective: Objective) -> LambdaLR:
    """A schedule without a state, so that after a resume it follows today's settings."""

    def share(_: object = None) -> float:
        step, name = objective.trainer.global_step, objective.config.scheduler
        if name is None:
            return objective.slowdown(step)
        return _SCHEDULES[name](step / max(objective.horizon, 1))

    def resume(optimizer: Optimizer) -> None:
        for group, rate in zip(optimizer.param_groups, scheduler.base_lrs, strict=True):
            group["lr"] = rate * share()

    scheduler = LambdaLR(optimizer, share)
    optimizer.register_load_state_dict_post_hook(resume)
    return scheduler


def _with_rate(spec: Spec, rate: float) -> Spec:
    return {"_target_": target_of(spec), **arguments_of(spec), "lr": rate}


def _optimizer_class(spec: Spec) -> Any:
    return class_of("model.optimizer", spec, _OPTIMIZERS, Optimizer)


def _scheduler_class(spec: Spec) -> Any:
    if "." not in target_of(spec):
        raise SeamlineError(
            f"model.scheduler: {target_of(spec)} is no class. Give one such as "
            f"torch.optim.lr_scheduler.StepLR, or only a name: {' or '.join(_SCHEDULES)}."
        )
    return class_of("model.scheduler", spec, {}, LRScheduler)


def _built(key: str, cls: type, spec: Spec, first: object) -> Any:
    try:
        made = build(key, cls, spec, first)
    except SeamlineError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise SeamlineError(f"{key} cannot be built ({first_line(error)}).") from None
    try:
        torch.save(made.state_dict(), buffer := io.BytesIO())
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:  # either step can fail in any of the pickler's ways
        raise SeamlineError(
            f"{key} has more than tensors and plain data in its state_dict(), so no checkpoint "
            "with it would load."
        ) from None
    return made
