"""The Python way in: `fit` and `load`."""

import os
from collections.abc import Sequence
from typing import Any, Literal

from seamline.data import with_known
from seamline.errors import SeamlineError
from seamline.model.trained import Model, load

__all__ = ["fit", "load"]


def fit(
    data: Any,
    segments: int | None = None,
    *,
    regimes: int | Literal["auto"] | None = None,
    known: Any = None,
    background: str | None = None,
    order: Sequence[str] | None = None,
    cycle: bool | None = None,
    model: str | None = None,
    min_length: int | None = None,
    sensitivity: float | None = None,
    partial: bool | None = None,
    outliers: float | Literal["default"] | None = "default",
    periods: Any = None,
    seed: int | None = None,
    overrides: Sequence[str] = (),
) -> Model:
    """Learn regimes from one series or from many runs of a process, with no labels or a few.

    A keyword that is left out has the default of `train`'s setting of the same name.

    Args:
        data: Anything that `seamline.read` takes.
        segments: How many segments each run has, one for each regime and in one order. If
            neither this nor `regimes` is given, the number is chosen, and may be one.
        regimes: How many regimes there are, in any order and recurring; or "auto". With
            `known`, any beyond the number of names are left for training to find.
        known: A file or a frame of known regimes, with the columns series, regime, start and end;
            or the labels of Audacity, Raven, Praat, BORIS or Label Studio, as a file or a folder.
        background: In a run that has labels, the rows without one get this name.
        order: The names of the regimes that every run goes through. A name may come back.
        cycle: Whether the regimes follow each other in a ring, which a run may join anywhere:
            0, 1, 2, 0, ... or else the names of `order`.
        model: "shapes", or "dynamics" for regimes that live in a hidden state. By default it
            follows from the task and the data.
        min_length: The fewest rows in a segment. By default it follows from the data.
        sensitivity: Where the number is chosen, above 1 asks for more and below 1 for fewer.
        partial: Whether runs may start late or stop early.
        outliers: Spikes of more noise deviations than this count as missing. None keeps them.
        periods: The lengths of seasons that carry on through the changes: in rows, or as "week"
            or "8h". By default they are found, and `[]` rules them out.
        seed: The same seed, data and machine give the same model.
        overrides: Any keys of the config, as on the command line: `["trainer.max_steps=500"]`.
    """
    from seamline.cli.compose import composed
    from seamline.cli.retraining import lasting_settings, training_runs
    from seamline.training.train import train

    if isinstance(overrides, str):
        raise SeamlineError('overrides must be a list of strings, as ["trainer.max_steps=500"].')
    given: dict[str, Any] = {"min_length": min_length, "sensitivity": sensitivity, "seed": seed}
    given |= {"partial": partial, "cycle": cycle, "periods": periods, "background": background}
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if segments is not None or regimes is not None:
        changes.update(segments=segments, regimes=regimes)  # an experiment may have set the other
    if outliers != "default":
        changes["outliers"] = outliers
    if order is not None:
        changes.update(order=order, segments=segments, regimes=regimes)
    chosen = ["logger=none", *([f"model={model}"] if model else []), *overrides]
    job = composed(chosen).job(**changes)
    config = job.config
    table = config.known if known is None else known
    runs = with_known(training_runs(data, config), table, config.background)
    path = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    for each in job.under.values():
        each.data.simulate, each.data.path = None, path
    trained = train(job, runs, lasting_settings(config), scored=False)
    if trained is None:
        raise SystemExit(0)  # a further rank of distributed training, whose part is done
    return trained[0]
