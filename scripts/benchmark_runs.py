"""How well `seamline.fit` finds regimes in many runs, without labels. See docs/benchmarks.md.

python scripts/benchmark_runs.py DATA_FOLDER [PART ...] [--sets finch] [--seeds 3] [--jobs 2]

The sets are laid out as in benchmark_labels.py. The labels give the number and the scores.
"""

import argparse
import logging
import os
import resource
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import groupby
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import peers

import seamline
from seamline.data import Series
from seamline.model import Model
from seamline.scores import adjusted_rand

SETS = ("finch", "ludb", "gestures", "sleep", "coating", "quakes", "gait", "eyes", "muscles")
#: Those whose regimes come once each, in order.
STAGED = ("coating", "quakes")
#: What each part gives `fit`, beside the number of regimes.
PARTS: dict[str, dict[str, Any]] = {
    "trained": {},
    "start": {"overrides": ["trainer.max_steps=0"]},
    "auto": {},
    "cycle": {"cycle": True},
    "shapes": {"model": "shapes"},
    "hmmlearn": {},
    "cost": {},
}


@dataclass(frozen=True)
class Trial:
    folder: Path
    part: str
    seed: int


def task_of(folder: Path) -> dict[str, Any]:
    count = len((folder / "names.txt").read_text().splitlines())
    return {"segments" if folder.name in STAGED else "regimes": count}


def measure(trial: Trial) -> dict[str, float]:
    logging.getLogger("seamline").setLevel(logging.ERROR)
    train, test = (seamline.read(trial.folder / part, labels="label") for part in ("train", "test"))
    ((key, regimes),) = task_of(trial.folder).items()
    if trial.part == "hmmlearn":
        values = ([run.values for run in runs] for runs in (train, test))
        return _scores(peers.hmm(*values, regimes, trial.seed), test)
    settings = {key: "auto" if trial.part == "auto" else regimes, "seed": trial.seed} | PARTS[
        trial.part
    ]
    began = time.perf_counter()
    model = seamline.fit([replace(run, labels=None) for run in train], **settings)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results = model.segment(test)
    found = _scores([result.regimes for result in results], test)
    if trial.part == "cost":
        return found | {"seconds": seconds, "GB": peak / 1e6}
    found["regimes"] = model.regimes
    found["training kept"] = "improved" in model.description
    found["warned"] = np.mean([bool(result.warnings) for result in results])
    return found | (dict(_faults_warned_of(model, test)) if trial.part == "trained" else {})


def _scores(paths: Sequence[np.ndarray], runs: Sequence[Series]) -> dict[str, float]:
    found, labels = np.concatenate(paths), np.concatenate([run.labels for run in runs])
    scored = labels >= 0
    ours, theirs = (np.count_nonzero(np.diff(each[scored])) for each in (found, labels))
    return {
        "adjusted Rand": adjusted_rand(found[scored], labels[scored]),
        "changes for a labelled one": ours / theirs,
    }


def _faults_warned_of(model: Model, runs: Sequence[Series]) -> Iterator[tuple[str, float]]:
    """Each run has the fault in a channel of its own, or in all."""
    channels = len(model.columns)
    one = np.eye(channels, dtype=bool)[np.arange(len(runs)) % channels]
    faults = {
        "one dead": lambda values, own: np.where(own, values[0], values),
        "all × 10": lambda values, _: values * 10,
        "all ÷ 10": lambda values, _: values / 10,
        "one × 1000": lambda values, own: np.where(own, values * 1000, values),
        "one ÷ 1000": lambda values, own: np.where(own, values / 1000, values),
        "one ÷ 10": lambda values, own: np.where(own, values / 10, values),
    }
    for name, fault in faults.items():
        broken = [fault(run.values, own) for run, own in zip(runs, one, strict=True)]
        yield name, np.mean([bool(result.warnings) for result in model.segment(broken)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}")
    for part in args.parts or PARTS:
        if part == "hmmlearn" and not find_spec(part):
            print("hmmlearn is not installed")
            continue
        sets = [name for name in args.sets if part != "cycle" or name == "ludb"]
        seeds = range(1 if part in ("cost", "shapes") else args.seeds)
        todo = [Trial(args.folder / name, part, seed) for name in sets for seed in seeds]
        # The cost is measured alone, on all cores, and in a new process for each fit.
        jobs, reuse = (1, 1) if part == "cost" else (args.jobs, None)
        with (
            patch.dict(os.environ, {} if part == "cost" else {"OMP_NUM_THREADS": "1"}),
            ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=reuse) as pool,
        ):
            found = zip(todo, pool.map(measure, todo), strict=True)
            for name, pairs in groupby(found, lambda pair: pair[0].folder.name):
                table = pd.DataFrame([each for _, each in pairs])
                means = ", ".join(f"{key} {mean:.3f}" for key, mean in table.mean().items())
                each_seed = " ".join(f"{each:.3f}" for each in table["adjusted Rand"])
                print(f"{name}, {part}: {means} ({each_seed})", flush=True)


if __name__ == "__main__":
    main()
