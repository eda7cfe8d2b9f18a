"""From the settings of `train` to the typed arguments of training, with a check of each."""

import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from seamline.cli.compose import fresh_folder
from seamline.data import Series, check_segments, drop_constant
from seamline.errors import SeamlineError, log
from seamline.model import Emission, Encoder, Model, Transition
from seamline.model.parts import look_up
from seamline.model.trained import check_values
from seamline.training.loggers import Record, csv_logger, wandb_logger
from seamline.training.plan import Design, Schedule, Task
from seamline.training.train import Setting, progress_file, train

Settings = dict[str, Any]


def fit_from(settings: Settings, runs: Sequence[Series], command: bool) -> Model | None:
    """`command` says that the process is Seamline's own, and may always show a progress bar."""
    task, design, schedule = _task(settings), _design(settings), _schedule(settings)
    _check_room(task, runs)
    for run in runs:
        check_values(design.emission, run)
    checkpoint = checkpoint_of(settings)
    if checkpoint and checkpoint.is_dir():
        raise SeamlineError(
            f"checkpoint={checkpoint} is a folder. Name a file, such as model.ckpt."
        )
    setting = Setting(
        hardware={key: value for key, value in settings["trainer"].items() if key != "max_steps"},
        checkpoint=checkpoint,
        resume=_resume(settings["resume"], checkpoint),
        record=_record(settings),
        always_show_bar=command,
    )
    return train(drop_constant(runs), task, design, schedule, setting)


def checkpoint_of(settings: Settings) -> Path | None:
    """Where the model goes: as named, or else where the resumed run meant to put it."""
    if settings["checkpoint"]:
        return Path(str(settings["checkpoint"])).expanduser()
    resume = Path(str(settings["resume"])).expanduser()
    if resume.stem.endswith(".last"):
        return resume.with_stem(resume.stem.removesuffix(".last"))
    return None


def _resume(resume: object, checkpoint: Path | None) -> Path | None:
    if resume is None or resume is False:
        return None
    if resume is not True:
        named = Path(str(resume)).expanduser()
    elif checkpoint:
        named = checkpoint
    else:
        raise SeamlineError("resume=true needs checkpoint=<file>. Or name the file: resume=<file>.")
    if not named.is_dir() and progress_file(named).is_file():
        return progress_file(named)
    if named == checkpoint and not named.exists():
        log.warning("nothing was saved at %s yet, so training starts afresh.", named)
        return None
    return named


def _task(settings: Settings) -> Task:
    segments, regimes = settings["segments"], settings["regimes"]
    if segments is not None and regimes is not None:
        raise SeamlineError(
            "give segments (each regime once, in order) or regimes (any order), not both."
        )
    key = "segments" if regimes is None else "regimes"
    chosen = settings[key] in (None, "auto")
    return Task(
        count=None if chosen else _whole(settings, key, 1),
        free=regimes is not None,
        partial=_truth(settings, "partial"),
        min_length=None if settings["min_length"] is None else _whole(settings, "min_length", 1),
        sensitivity=_positive(settings, "sensitivity"),
    )


def _design(settings: Settings) -> Design:
    model = settings["model"]
    windows = _choice(settings, "model.step", ("windows", "row")) == "windows"
    for kind in (Encoder, Transition, Emission):
        name = model[kind.__name__.lower()]
        part = look_up(kind, name)
        home = part.__module__
        if home.startswith("seamline.") and home.endswith(".shapes") != windows:
            raise SeamlineError(
                f"the {kind.__name__.lower()} {name!r} belongs to "
                f"model={'dynamics' if windows else 'shapes'}. Choose that model too."
            )
    return Design(
        windows=windows,
        encoder=model["encoder"],
        transition=model["transition"],
        emission=model["emission"],
        state=_whole(settings, "model.state", 1),
        hidden=_whole(settings, "model.hidden", 1),
        history=_whole(settings, "model.history", 0),
        learn_w=_truth(settings, "model.learn_w"),
        random_start=_choice(settings, "model.start", ("closed_form", "random")) == "random",
    )


def _schedule(settings: Settings) -> Schedule:
    steps = _whole(settings, "trainer.max_steps", 0)
    return Schedule(
        seed=_whole(settings, "seed", 0),
        learning_rate=_positive(settings, "model.learning_rate"),
        batch_size=_whole(settings, "model.batch_size", 1),
        batch_steps=_whole(settings, "model.batch_steps", 1),
        hold_steps=min(_whole(settings, "model.hold_steps", 0), steps // 2),
        patience=_whole(settings, "model.patience", 1),
        max_steps=steps,
    )


def _check_room(task: Task, runs: Sequence[Series]) -> None:
    count, shortest = task.count or 1, min(runs, key=len)
    in_every_run = not (task.free or task.partial)
    check_segments(count, runs if in_every_run else max(runs, key=len))
    if in_every_run and count * (task.min_length or 1) > len(shortest):
        raise SeamlineError(
            f"{shortest.name} has {len(shortest):,} rows, too few for {count} segments of "
            f"min_length={task.min_length}. Lower one of the two."
        )


def _record(settings: Settings) -> Record | None:
    logger = settings["logger"]
    kind = _choice(settings, "logger.kind", ("wandb", "csv", "none"))
    if kind == "none":
        return None
    folder = Path(str(settings["output"] or fresh_folder("train"))).expanduser()
    config = json.loads(json.dumps(settings, default=str))
    if kind == "csv":
        return Record(partial(csv_logger, folder), config)
    return Record(
        partial(wandb_logger, folder, logger["project"], logger["entity"], logger["name"]),
        config,
        _truth(settings, "logger.pictures"),
        _truth(settings, "logger.checkpoint"),
    )


def _get(settings: Settings, key: str) -> Any:
    group, _, name = key.rpartition(".")
    return (settings.get(group, {}) if group else settings).get(name)


def _refuse(key: str, wanted: str, value: object) -> SeamlineError:
    return SeamlineError(f"{key} must be {wanted}, not {value!r}.")


def _whole(settings: Settings, key: str, least: int) -> int:
    value = _get(settings, key)
    if type(value) is not int or not least <= value < 2**63:
        raise _refuse(key, f"a whole number, {least} or more", value)
    return value


def _positive(settings: Settings, key: str) -> float:
    value = _get(settings, key)
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise _refuse(key, "a number above 0", value)
    return float(value)


def _truth(settings: Settings, key: str) -> bool:
    if type(value := _get(settings, key)) is not bool:
        raise _refuse(key, "true or false", value)
    return value


def _choice(settings: Settings, key: str, options: tuple[str, ...]) -> str:
    if (value := _get(settings, key)) not in options:
        raise _refuse(key, " or ".join(options), value)
    return value
