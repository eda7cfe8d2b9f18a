"""What each command does with its config: read, call an engine, report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

import seamline
from seamline.cli.console import notes
from seamline.errors import SeamlineError

if TYPE_CHECKING:
    from seamline import Segmentation, Series

# A batch is large enough to keep the kernels busy, and small enough for any machine's memory.
_BATCH_CELLS, _BATCH_RUNS = 2_000_000, 1000


def run(command: str, config: DictConfig, folder: Path, swept: str = "") -> None:
    """Run one job. `swept` says which values it has of those that a multirun varies."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    data = settings.pop("data")
    del settings["output"]
    if data.get("path") is None and data.get("simulate") is None:
        raise SeamlineError("no data given. Set data.path to a file, a folder or a glob.")
    results: Iterable[Segmentation]
    files = {}
    if command == "train":
        from seamline.api import _train

        runs = _read(data)
        if (trained := _train(config, runs, folder)) is None:
            return
        model, files["Checkpoint"] = trained
        title = f"Training runs of {Path(files['Checkpoint']).name}"
        results = _in_batches(model, runs, bool(settings.get("partial")))
    elif command == "segment":
        if not config.checkpoint:
            raise SeamlineError("no checkpoint given. Set checkpoint to a file that train wrote.")
        if not isinstance(config.partial, bool):
            raise SeamlineError(f"partial must be true or false, not {config.partial!r}.")
        model = seamline.load(config.checkpoint)
        runs = _read(data | {"columns": data.get("columns") or model.columns})
        title = f"Segmented with {Path(config.checkpoint).name}"
        results = _in_batches(model, runs, config.partial)
    elif command == "exact":
        runs, title = _read(data), "Exact segmentation"
        results = (seamline.exact.segment(series, **settings) for series in runs)
    else:
        # `+key=value` can add any key, and `sample` would hand an unknown one to the reader.
        for key in settings.keys() - signature(seamline.mcmc.sample).parameters.keys():
            raise SeamlineError(f"sample has no setting {key!r}; see `seamline sample --help`.")
        runs, title, mcmc = _read(data), "Segmentation by MCMC", seamline.mcmc
        results = (mcmc.to_segmentation(mcmc.sample(series, **settings)) for series in runs)

    from tqdm import tqdm

    from seamline.report.page import Report

    report = Report(
        f"{title}, {swept}" if swept else title,
        shared_regimes=command in ("train", "segment"),
        open_ended=bool(settings.get("partial")),
    )
    quiet = True if len(runs) == 1 else None  # None: a bar only on a terminal
    for result in tqdm(
        results, total=len(runs), unit="series", delay=1, leave=False, disable=quiet
    ):
        report.add(result)
    files["Report"], files["Segments"] = report.write(folder, notes.said)
    print(*report.summary(), sep="\n")
    for kind, path in files.items():
        print(f"{kind + ':':12}{path}")


def _read(data: dict[str, Any]) -> Sequence[Series]:
    from seamline.data import read_lazily

    source, simulator, count, seed = (
        data.pop(k, None) for k in ("path", "simulate", "count", "seed")
    )
    if source is None:
        from seamline.data.simulate import runs

        source = runs(simulator, count, seed)
    return read_lazily(source, **data)


def _in_batches(model: Any, runs: Sequence[Series], partial: bool) -> Iterator[Segmentation]:
    batch, cells = [], 0
    for index, series in enumerate(runs, start=1):
        batch.append(series)
        cells += series.values.size
        if cells >= _BATCH_CELLS or len(batch) == _BATCH_RUNS or index == len(runs):
            yield from model.segment(batch, partial=partial)
            batch, cells = [], 0
