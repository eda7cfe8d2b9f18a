"""The Python way in: `fit` and `load`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from seamline.data import read_lazily
from seamline.errors import SeamlineError, log
from seamline.model import Model
from seamline.model import checkpoint as _checkpoint

if TYPE_CHECKING:
    from omegaconf import DictConfig

    from seamline.data import Series

__all__ = ["fit", "load"]


def fit(
    data: Any,
    segments: int | None = None,
    *,
    regimes: int | Literal["auto"] | None = None,
    model: str | None = None,
    min_length: int | None = None,
    sensitivity: float | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    overrides: Sequence[str] = (),
) -> Model:
    """Learn regimes from one series or from many runs of a process, without labels.

    Args:
        data: Anything that `seamline.read` takes.
        segments: How many segments each run has, one for each regime and in one order. If
            neither this nor `regimes` is given, the number is chosen, and may be one.
        regimes: How many regimes there are, in any order and recurring; or "auto".
        model: "shapes", the default, or "dynamics".
        min_length: The fewest rows in a segment. By default it follows from the data.
        sensitivity: Where the number is chosen, above 1 asks for more and below 1 for fewer.
        partial: Whether runs may start late or stop early.
        seed: The same seed, data and machine give the same model. The default is 0.
        overrides: Any keys of the config, as on the command line: ["trainer.max_steps=500"].
    """
    from seamline.cli.compose import compose
    from seamline.training.fitting import fit_from

    if isinstance(overrides, str):
        raise SeamlineError('overrides must be a list of strings, as ["trainer.max_steps=500"].')
    config = compose("train", ["logger=none", *([f"model={model}"] if model else []), *overrides])
    given = {
        "segments": segments,
        "regimes": regimes,
        "min_length": min_length,
        "sensitivity": sensitivity,
        "partial": partial,
        "seed": seed,
    }
    if segments is not None or regimes is not None:
        config.segments = config.regimes = None  # an experiment may have set the other
    for key, value in given.items():
        if value is not None:
            config[key] = _plain(value)
    settings = _settings(config)
    reading = {key: value for key, value in settings["data"].items() if key not in _SOURCE}
    trained = fit_from(settings, read_lazily(data, **reading), command=False)
    if trained is None:
        raise SystemExit(0)  # a further rank of distributed training, whose part is done
    return trained


def load(path: str | os.PathLike[str]) -> Model:
    """Open a checkpoint. Nothing is imported or called because the file names it."""
    checkpoint = _checkpoint.read(path)
    model = Model(checkpoint, path)
    if not checkpoint["seamline"].get("training", {}).get("finished", True):
        log.warning("%s is from training that did not finish; resume it for the best result.", path)
    return model


_SOURCE = ("path", "simulate", "count", "seed")


def _train(config: DictConfig, runs: Sequence[Series], folder: Path) -> tuple[Model, Path] | None:
    """The `train` command's part. Ranks other than 0 get None."""
    from seamline.training.fitting import checkpoint_of, fit_from

    settings = _settings(config) | {"output": str(folder)}
    settings["checkpoint"] = checkpoint = checkpoint_of(settings) or folder / "model.ckpt"
    model = fit_from(settings, runs, command=True)
    return None if model is None else (model, checkpoint)


def _settings(config: DictConfig) -> dict[str, Any]:
    from omegaconf import OmegaConf

    settings: Any = OmegaConf.to_container(config, resolve=True)
    return settings


def _plain(value: object) -> object:
    """NumPy's numbers as Python's, and all else as text that the config will not interpret."""
    if isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value).replace("${", "\\${")
