"""What each command does with its config: read, call an engine, report."""

from collections.abc import Iterable, Iterator, Sequence
from math import isnan
from pathlib import Path
from typing import Any

from tqdm import tqdm

import seamline
from seamline.cli import retraining
from seamline.cli.console import notes
from seamline.cli.sweeps import Scored
from seamline.config import Source
from seamline.data import Series, read_lazily, simulate, with_known
from seamline.errors import SeamlineError
from seamline.report.audacity import LabelTracks
from seamline.report.page import Report
from seamline.result import HeldOut, Result, Standing
from seamline.words import listed, printable

# A batch is large enough to keep the kernels busy, and small enough for any machine's memory.
_BATCH_CELLS, _BATCH_RUNS = 2_000_000, 1000


def run(command: str, job: Any, swept: str | None = None) -> Scored | None:
    """Run one job, and return the held-out score of a sweep's training that has one.

    In a sweep, `swept` says which values it has of those that are varied.
    `job` is the command's config, or for `train` a `TrainJob`.
    """
    config = job.config if command == "train" else job
    if config.data.path is None and config.data.simulate is None:
        raise SeamlineError("no data given. Set data.path to a file, a folder or a glob.")
    settings = {key: value for key, value in vars(config).items() if key not in ("data", "output")}
    results: Iterable[Result]
    lines: dict[str, object] = {}
    lasting, earlier, score = retraining.lasting_settings(config), None, None
    checkpoint: object = None
    if command == "train":
        runs = retraining.training_runs(_source(config.data), config)
        runs = with_known(runs, config.known, config.background)
        from seamline.training.train import checkpoint_path, train

        checkpoint = saved = checkpoint_path(config) or Path(config.output, "model.ckpt")
        for each in job.under.values():
            each.checkpoint = str(checkpoint)
        trained = train(job, runs, lasting, always_show_bar=True, scored=swept is not None)
        if trained is None:
            return None
        model, score = trained
        lines["Model"] = model.description
        lines["Start"] = printable(": ".join(model.initialiser or ["not recorded"]))
        if model.contest:
            lines["Contest"] = f"\n{'':12}".join(map(_standing, model.contest))
        training = model._checkpoint["seamline"]["training"]
        if held_out := training["held_out"]:
            names = listed([printable(runs[index].name) for index in held_out])
            lines["Held out"] = f"{names} (holdout=0 trains on every run)"
        if held := model.held_out:
            lines["Held out"] = (
                f"{held.accuracy:.1%} of the rows named right in {printable(held.source)}"
            )
            lines["Recall"] = _recalls(model.names, held)
        elif training["finished"] and any(run.known for run in runs):
            lines["Held out"] = "no labels, so the accuracy is not measured"
        if score and swept:
            lines["Score"] = f"{score.value:.4f}"
        if not training["finished"]:
            lines["Unfinished"] = f"stopped at step {model._checkpoint['global_step']}"
        lines["Checkpoint"] = checkpoint
        title, results = f"Training runs of {saved.name}", _in_batches(model, runs, config)
    elif command in ("segment", "evaluate"):
        if not config.checkpoint:
            raise SeamlineError("no checkpoint given. Set checkpoint to a file that train wrote.")
        from seamline.model.trained import load

        model = load(config.checkpoint, trust=config.trust)
        earlier = model._checkpoint["seamline"]["settings"]
        runs = model._wanted.read(_source(config.data), **config.data.reading())
        runs = with_known(runs, settings.get("known"), settings.get("background"))
        lasting = retraining.as_read(runs[0]) | lasting
        title, checkpoint = f"Segmented with {Path(config.checkpoint).name}", config.checkpoint
        results = _in_batches(model, runs, config)
    elif command == "exact":
        runs, title = _read(config.data), "Exact segmentation"
        results = (seamline.exact.segment(series, **settings) for series in runs)
    else:
        runs, title, mcmc = _read(config.data), "Segmentation by MCMC", seamline.mcmc
        results = (mcmc.to_segmentation(mcmc.sample(series, **settings)) for series in runs)

    quiet = True if len(runs) == 1 else None  # None: a bar only on a terminal
    counted = tqdm(results, total=len(runs), unit="series", delay=1, leave=False, disable=quiet)
    if command == "evaluate":
        from seamline.cli.evaluate import evaluate

        evaluate(model, counted, config)
        return None
    again = retraining.command(lasting, runs[0].columns, runs[0].input_columns, earlier)
    if checkpoint and model._labelled and "absent" not in runs[0]._read_with:
        again = retraining.going_on(again, str(checkpoint))
    report = Report(
        f"{title}, {swept}" if swept else title,
        open_ended=settings.get("partial", False),
        command=again,
    )
    tracks = LabelTracks(Path(config.output, "audacity"), settings.get("known"))
    for result in counted:
        report.add(result)
        tracks.add(result)
    lines["Report"], lines["Segments"] = report.write(config.output, notes.said)
    if folder := tracks.write():
        lines["Audacity"] = folder
    print(*report.summary(), sep="\n")
    for kind, text in lines.items():
        print(f"{kind + ':':12}{text}")
    return Scored(*score, config.checkpoint) if score else None


def _standing(kind: Standing) -> str:
    if kind.score is None:
        return f"{printable(kind.name):15}    out  {kind.note}"
    regimes = f"{kind.regimes} regime{'s' * (kind.regimes != 1)}"
    if kind.length and kind.regimes != 1:
        regimes += f", in segments of about {kind.length:,} rows"
    return f"{printable(kind.name):15}{kind.score:7.1f}  {regimes}{kind.note and '; '}{kind.note}"


def _recalls(names: list[str], held: HeldOut) -> str:
    shares = ("not held out" if isnan(share) else f"{share:.0%}" for share in held.recall)
    return ", ".join(f"{printable(name)} {it}" for name, it in zip(names, shares, strict=True))


def _source(data: Source) -> Any:
    if data.path is None and data.simulate is not None:
        return simulate.runs(data.simulate, data.count, data.seed)
    return data.path


def _read(data: Source) -> Sequence[Series]:
    return read_lazily(_source(data), **data.reading())


def _in_batches(model: Any, runs: Sequence[Series], config: Any) -> Iterator[Result]:
    batch, cells = [], 0
    for index, series in enumerate(runs, start=1):
        batch.append(series)
        cells += series.values.size
        if cells >= _BATCH_CELLS or len(batch) == _BATCH_RUNS or index == len(runs):
            yield from model.segment(batch, partial=config.partial)
            batch, cells = [], 0
