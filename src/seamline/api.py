"""The Python way in: `fit` and `load`."""

from collections.abc import Sequence
from typing import Any, Literal

from seamline.data import read_lazily
from seamline.errors import SeamlineError
from seamline.model.trained import Model, load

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
    outliers: float | Literal["default"] | None = "default",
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
        outliers: Spikes of more noise deviations than this count as missing. None keeps them.
        seed: The same seed, data and machine give the same model. The default is 0.
        overrides: Any keys of the config, as on the command line: ["trainer.max_steps=500"].
    """
    from seamline.cli.compose import compose
    from seamline.config import typed
    from seamline.training.train import train

    if isinstance(overrides, str):
        raise SeamlineError('overrides must be a list of strings, as ["trainer.max_steps=500"].')
    given = {"min_length": min_length, "sensitivity": sensitivity, "partial": partial, "seed": seed}
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if segments is not None or regimes is not None:
        changes.update(segments=segments, regimes=regimes)  # an experiment may have set the other
    if outliers != "default":
        changes["outliers"] = outliers
    chosen = ["logger=none", *([f"model={model}"] if model else []), *overrides]
    config = typed(compose("train", chosen), **changes)
    trained = train(config, read_lazily(data, **config.data.reading()))
    if trained is None:
        raise SystemExit(0)  # a further rank of distributed training, whose part is done
    return trained
