"""How well `seamline.fit` names the rows of unseen runs, from a few labels. See docs/benchmarks.md.

python scripts/benchmark_labels.py DATA_FOLDER [PART] [--sets finch] [--jobs 2]

PART is few, targets, ablation or cost.
Each set is a folder with train/ and test/ (one .npz a run, holding x and label), names.txt,
few.csv and perhaps clicks.csv.
"""

import argparse
import logging
import resource
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import peers
import torch

import seamline
from seamline.data import Series, with_known
from seamline.model import Model

SETS = ("finch", "ludb", "gestures", "sleep", "coating", "quakes", "gait", "eyes", "muscles")
VARIANTS = ("default", "a further round", "boosting")  # of the part `few`
BINS = 15


@dataclass(frozen=True)
class Trial:
    folder: Path
    known: str  # few, clicks, all or order
    variant: str = "default"
    seed: int = 0

    @property
    def names(self) -> list[str]:
        return (self.folder / "names.txt").read_text().splitlines()

    def runs(self, part: str) -> list[Series]:
        return seamline.read(self.folder / part, labels="label")

    def knowledge(self, runs: Sequence[Series]) -> dict[str, Any]:
        segments = pd.concat([_segments(run, self.names) for run in runs])
        if self.known == "order":
            return {"order": segments[segments.series == runs[0].name].regime.tolist()}
        return {"known": segments if self.known == "all" else self.folder / f"{self.known}.csv"}


def _segments(run: Series, names: list[str]) -> pd.DataFrame:
    starts = np.flatnonzero(np.diff(run.labels, prepend=-2))
    rows = zip(run.labels[starts], starts, [*starts[1:], len(run)], strict=True)
    known = [(run.name, names[label], start, end) for label, start, end in rows if label >= 0]
    return pd.DataFrame(known, columns=["series", "regime", "start", "end"])


def fitted(trial: Trial, earlier: Path | None = None) -> Model:
    runs = trial.runs("train")
    given = trial.knowledge(runs)
    if trial.variant == "half the labels":
        table = pd.read_csv(given["known"])
        series = table.series.unique()
        given["known"] = table[table.series.isin(series[: -(-len(series) // 2)])]
    if trial.variant == "labelled runs alone":
        labelled = set(pd.read_csv(given["known"]).series)
        runs = [run for run in runs if run.name in labelled]
    overrides = ["model.learn_w=false"] if trial.variant == "w fixed" else []
    overrides += [f"init_from={earlier}"] if earlier else []
    runs = [replace(run, labels=None) for run in runs]
    no_elbo = patch("seamline.training.objectives.jittered._ELBO_WEIGHT", 0.0)
    with no_elbo if trial.variant == "no ELBO" else nullcontext():
        return seamline.fit(runs, **given, seed=trial.seed, overrides=overrides)


def scores(trial: Trial, model: Model) -> dict[str, float]:
    runs = trial.runs("test")
    results, number = model.segment(runs), np.array([model.names.index(n) for n in trial.names])
    labels = np.concatenate([run.labels for run in runs])
    truth, scored = number[labels[labels >= 0]], labels >= 0
    found = np.concatenate([result.regimes for result in results])[scored]
    probs = np.concatenate([result.regime_probs for result in results])[scored]
    held = np.concatenate([_held(result, number) for result in results])
    return {
        "accuracy": np.mean(found == truth),
        "held out": model.held_out.accuracy if model.held_out else np.nan,
        "ECE": calibration_error(probs, truth),
        "boundaries found": np.mean(~np.isnan(held)),
        "of those, in the 90% interval": np.nanmean(held),
        "its median rows": np.median(np.concatenate([1 + np.diff(r.intervals()) for r in results])),
    }


def calibration_error(probs: np.ndarray, truth: np.ndarray) -> float:
    sure, right = probs.max(1), probs.argmax(1) == truth
    bins = np.minimum((sure * BINS).astype(int), BINS - 1)
    return np.abs(np.bincount(bins, sure - right)).sum() / len(truth)


def _held(result: Any, number: np.ndarray) -> np.ndarray:
    """For each labelled boundary, whether its interval holds it; NaN if it was not found.

    It is found if a change between the same two regimes lies inside its two segments.
    """
    labels, rows = result.series.labels, np.array(result.changepoints, dtype=int)
    edges, intervals = np.flatnonzero(np.diff(labels, prepend=-2, append=-2)), result.intervals()
    held = []
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        if min(pair := labels[[row - 1, row]]) >= 0:
            same = (result.regimes[rows[:, None] + [-1, 0]] == number[pair]).all(1)
            near = np.flatnonzero(same & (before < rows) & (rows < after))
            low, high = intervals[near[np.abs(rows[near] - row).argmin()]] if len(near) else (0, 0)
            held.append(float(low <= row <= high) if len(near) else np.nan)
    return np.array(held)


def closed_form(trial: Trial) -> float:
    """The initialiser's own answer for the test runs, which it is given without their labels."""
    from seamline.config import MODELS, TaskConfig
    from seamline.init.labelled.labels import labels_of
    from seamline.init.labelled.start import aligned

    train, test = trial.runs("train"), trial.runs("test")
    given = trial.knowledge(train)
    runs = [*(with_known(train, given["known"]) if "known" in given else train), *test]
    task = TaskConfig(order=given.get("order"))
    labels = labels_of(runs, task)
    found = aligned([run.values for run in runs], task, MODELS["taught"], labels).found
    number = np.array([trial.names.index(name) for name in labels.names])
    regimes = number[list(labels.order)] if labels.order else number
    path, truth = (
        np.concatenate(found.paths[len(train) :]),
        np.concatenate([r.labels for r in test]),
    )
    return np.mean((regimes[path] == truth)[truth >= 0])


def boosted(trial: Trial) -> float:
    """The better of its scores with the runs as they are, and with each one standardised."""
    train, test = trial.runs("train"), trial.runs("test")
    train = [run for run in with_known(train, trial.knowledge(train)["known"]) if run.known]
    labels = [np.full(len(run), -1) for run in train]
    for own, run in zip(labels, train, strict=True):
        for start, end, name, _ in run.known:
            own[start:end] = trial.names.index(name)
    truth, found = np.concatenate([run.labels for run in test]), []
    for scaled in (np.asarray, peers.standardised):
        given, new = ([scaled(run.values) for run in runs] for runs in (train, test))
        found.append(np.concatenate(peers.boosting(given, labels, new, trial.seed)))
    return max(np.mean((each == truth)[truth >= 0]) for each in found)


def measure(trial: Trial, threads: int | None) -> dict[str, float]:
    logging.getLogger("seamline").setLevel(logging.ERROR)
    if threads:
        torch.set_num_threads(threads)
    if trial.variant == "closed form alone":
        return {"accuracy": closed_form(trial)}
    if trial.variant == "boosting":
        return {"accuracy": boosted(trial)}
    with tempfile.TemporaryDirectory() as folder:
        earlier, before = None, {}
        if trial.variant == "a further round":
            first = fitted(replace(trial, variant="half the labels"))
            first.save(earlier := Path(folder, "first.ckpt"))
            before = {"before it": scores(trial, first)["accuracy"]}
        began = time.perf_counter()
        model = fitted(trial, earlier)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        scores(trial, model)
        | before
        | {"seconds": seconds}
        | ({} if threads else {"GB": peak / 1e6})
    )


def trials(part: str, folders: list[Path], seeds: int, variants: list[str]) -> list[Trial]:
    chosen = []
    for folder in folders:
        kinds = ["few"] * (part != "targets") + [
            *["clicks"] * (folder / "clicks.csv").exists(),
            "all",
        ]
        kinds += ["order"] * (folder.name == "gestures")
        if part == "few":
            chosen += [Trial(folder, "few", each) for each in variants]
            continue
        if part != "ablation":
            chosen += [Trial(folder, kind) for kind in kinds]
            continue
        chosen += [Trial(folder, kind, "closed form alone") for kind in kinds if kind != "all"]
        chosen += [Trial(folder, "few", each) for each in ("labelled runs alone", "no ELBO")]
        chosen += [Trial(folder, "order", "w fixed")] * ("order" in kinds)
    return [
        replace(trial, seed=seed)
        for trial in chosen
        for seed in range(1 if part == "cost" or trial.variant == "closed form alone" else seeds)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "part", nargs="?", default="few", choices=["few", "targets", "ablation", "cost"]
    )
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--variants", nargs="+", default=VARIANTS, choices=VARIANTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    sets = args.sets or (SETS if args.part == "few" else SETS[:4])
    todo = trials(args.part, [args.folder / name for name in sets], args.seeds, args.variants)
    # The cost is measured alone, on all cores, and in a new process for each fit.
    jobs, threads, reuse = (1, None, 1) if args.part == "cost" else (args.jobs, 1, None)
    with ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=reuse) as pool:
        found = zip(todo, pool.map(measure, todo, [threads] * len(todo)), strict=True)
        for trial, pairs in groupby(found, lambda pair: replace(pair[0], seed=0)):
            table = pd.DataFrame([each for _, each in pairs])
            means = ", ".join(f"{key} {mean:.3f}" for key, mean in table.mean().items())
            seeds = " ".join(f"{each:.3f}" for each in table.accuracy)
            print(
                f"{trial.folder.name}, {trial.known}, {trial.variant}: {means} ({seeds})",
                flush=True,
            )


if __name__ == "__main__":
    main()
