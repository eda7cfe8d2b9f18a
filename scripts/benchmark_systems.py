"""How well `model=dynamics` finds regimes that live in a hidden state. See docs/benchmarks.md.

python scripts/benchmark_systems.py DATA_FOLDER [PART ...] [--sets ball] [--seeds 3] [--jobs 2]

DATA_FOLDER/systems has an .npz for each system, with `train` and `test` as (run, row, channel), and
`test_label` and `test_state`. `own` and `ordered` need no data.
"""

import argparse
import logging
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import peers
from scipy.optimize import linear_sum_assignment

import seamline
from seamline.data import Series, simulate

SYSTEMS = ("ball", "three_mode", "track", "spikes", "pixels", "pendulum")
ORDERED = ("by position", "by duration", "by input")
#: The overrides of each part.
PARTS = {
    "trained": [],
    "unnamed": [],
    "fixed": ["model.learn_w=false"],
    "independent": ["model.encoder=conv"],
    "hmm": [],
    "own": [],
    "ordered": [],
    "cost": [],
}


@dataclass(frozen=True)
class Trial:
    folder: Path
    part: str
    name: str
    seed: int


def measure(trial: Trial) -> dict[str, float]:
    logging.getLogger("seamline").setLevel(logging.ERROR)
    if trial.part == "ordered":
        return _ordered(trial)
    data = _simulated(trial) if trial.part == "own" else _saved(trial)
    train, test = (list(data[key].astype(float)) for key in ("train", "test"))
    labels = data["test_label"]
    regimes = int(labels.max()) + 1
    if trial.part == "hmm":
        fits = (peers.AutoregressiveHmm(train, regimes, lags, trial.seed) for lags in (1, 4))
        return {"right": max(share_right(each.regimes(test), labels) for each in fits)}

    began, settings = time.perf_counter(), {"seed": trial.seed, "overrides": PARTS[trial.part]}
    if trial.part == "unnamed":
        model = seamline.fit(train, regimes=regimes, **settings)
        right = share_right([result.regimes for result in model.segment(test)], labels)
        return {"right": right, "dynamics": model.description == "dynamics"}
    model, start = _fit_and_start(train, regimes=regimes, **settings)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    results = model.segment(test)
    paths = np.array([result.regimes for result in results])
    found = {"right": share_right(paths, labels), "state": results[0].states.shape[1]}
    if trial.part == "cost":
        return found | {"seconds": seconds, "GB": peak / 1e6}
    found["start"] = share_right([each.path for each in start(seamline.read(test))], labels)
    found["sure"] = np.mean([result.regime_probs.max(1) for result in results])
    found["nats"] = np.mean([result.row_scores for result in results])
    found["warned"] = np.mean([bool(result.warnings) for result in results])
    if "test_state" in data:
        states = np.concatenate([result.states for result in results])
        states, truth = np.c_[states, np.ones(len(states))], np.concatenate(data["test_state"])
        each = (states[:, :, None] * np.eye(regimes)[paths.ravel(), None]).reshape(len(states), -1)
        found |= {"R²": _explained(states, truth), "R² by regime": _explained(each, truth)}
    return found


def share_right(paths: Any, labels: np.ndarray) -> float:
    """Under the best pairing of regimes."""
    counts = pd.crosstab(np.ravel(paths), labels.ravel()).to_numpy()
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / labels.size


def _explained(states: np.ndarray, truth: np.ndarray) -> float:
    left = truth - states @ np.linalg.lstsq(states, truth)[0]
    return float(np.mean(1 - left.var(0) / truth.var(0)))


def _fit_and_start(runs: Any, **settings: Any) -> tuple[Any, Any]:
    """The model, and a function that segments as it did before its first step."""
    from seamline.model.inference import infer
    from seamline.training import lightning_module

    select, starts = lightning_module.select, []

    def remembered(*arguments: Any) -> Any:
        found = select(*arguments)
        starts.append(deepcopy(found[1].network))
        return found

    with patch.object(lightning_module, "select", remembered):
        model = seamline.fit(runs, model="dynamics", **settings)
    return model, lambda runs: infer(starts[0], runs, partial=False)


def _saved(trial: Trial) -> dict[str, np.ndarray]:
    return dict(np.load(trial.folder / f"systems/{trial.name}.npz"))


def _simulated(trial: Trial) -> dict[str, np.ndarray]:
    from omegaconf import OmegaConf

    from seamline.config import config_folder

    count = OmegaConf.load(config_folder() / f"experiment/{trial.name}.yaml").data.count
    train, test = (simulate.runs(trial.name, count, 2 * trial.seed + at) for at in (0, 1))
    values = {"train": [run.values for run in train], "test": [run.values for run in test]}
    values["test_label"] = [run.labels for run in test]
    return {key: np.array(each) for key, each in values.items()}


def _ordered(trial: Trial) -> dict[str, float]:
    rng = np.random.default_rng(trial.seed)
    train, test = ([_faint_stages(trial.name, rng) for _ in range(100)] for _ in range(2))
    found, labels = {}, np.array([run.labels for run in test])
    for key, learn_w in ("w learned", True), ("w fixed", False):
        settings = {"seed": trial.seed, "overrides": [f"model.learn_w={learn_w}"]}
        model = seamline.fit(train, 3, model="dynamics", **settings)
        found[key] = np.mean([result.regimes for result in model.segment(test)] == labels)
    return found


def _faint_stages(kind: str, rng: np.random.Generator) -> Series:
    """Three stages in 150 rows, whose levels are half of the noise's deviation apart."""
    rows, cuts = np.arange(150), np.sort(rng.choice(np.arange(15, 140, 5), 2, replace=False))
    levels = np.array([0.0, 0.5, 0.0])
    if kind == "by position":
        cuts = np.array([35, 110]) + rng.integers(-4, 5, 2)
    elif kind == "by duration":  # The first change is plain, and the second comes 40 rows later.
        cuts, levels[0] = rng.integers(10, 90) + np.array([0, rng.integers(36, 45)]), 3.0
    labels = np.searchsorted(cuts, rows, side="right")
    frame = pd.DataFrame({"level": levels[labels] + rng.normal(size=len(rows)), "label": labels})
    if kind != "by input":
        return seamline.read(frame, labels="label")[0]
    # A pulse comes with each change, and with as many rows at which nothing happens.
    frame["pulse"] = np.isin(rows, [*cuts, *rng.integers(len(rows), size=2)]).astype(float)
    return seamline.read(frame, labels="label", inputs=["pulse"])[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}")
    for part in args.parts or PARTS:
        names = args.sets or (ORDERED if part == "ordered" else SYSTEMS)
        seeds = range(1 if part == "cost" else args.seeds)
        todo = [Trial(args.folder, part, name, seed) for name in names for seed in seeds]
        # The cost is measured alone, on all cores, and in a new process for each fit.
        jobs, reuse = (1, 1) if part == "cost" else (args.jobs, None)
        with (
            patch.dict(os.environ, {} if part == "cost" else {"OMP_NUM_THREADS": "1"}),
            ProcessPoolExecutor(jobs, get_context("spawn"), max_tasks_per_child=reuse) as pool,
        ):
            found = pd.DataFrame(pool.map(measure, todo), [trial.name for trial in todo])
        table = found.groupby(level=0, sort=False).mean()
        table["least"] = found.iloc[:, 0].groupby(level=0).min()
        print(f"{part}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
