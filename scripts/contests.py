"""The tasks on which the contest's weights are fitted: real sets and simulations, with answers."""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import simulated
from benchmark_runs import SETS, task_of
from benchmark_systems import SYSTEMS

import seamline
from seamline.data import Series, simulate

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import ordinary
from init.processes import batches, blows, crossed
from training.brief import beats, brief_runs


@dataclass(frozen=True)
class Task:
    #: Tasks that share data share a set, and are left out together.
    set: str
    name: str
    runs: list[Series]
    asked: dict[str, Any]
    #: For each run, each annotator's changes. Without them, the runs' labels are the answer.
    changes: list[list[list[int]]] | None = None
    #: If given, an answer is right or wrong: its changes must be within so many rows.
    within: int | None = None


def tasks(folder: Path) -> Iterator[Task]:
    logging.getLogger("seamline").setLevel(logging.ERROR)
    real = _many_runs, _stages, _single_series, _spliced
    for make in (*real, _systems, _plain, _brief, _processes, _long):
        yield from make(folder)


def _series(values: np.ndarray, labels: np.ndarray | None = None) -> Series:
    return replace(seamline.read(values)[0], labels=labels)


def _joined(parts: list[np.ndarray], regimes: Any) -> Series:
    return _series(np.concatenate(parts), np.repeat(regimes, list(map(len, parts))))


def _many_runs(folder: Path) -> Iterator[Task]:
    """All of `train/`, with and without the number; half of it, in one channel too; single runs."""
    for name in SETS:
        runs, asked = (
            list(seamline.read(folder / name / "train", labels="label")),
            task_of(folder / name),
        )
        (key,) = asked
        yield from (Task(name, "all", runs, each) for each in (asked, {key: "auto"}))
        yield Task(name, "half", runs[1::2], asked | {"seed": 1})
        middle = len(runs[0].columns) // 2
        narrow = [_series(run.values[:, middle], run.labels) for run in runs[::2]]
        yield Task(name, "one channel", narrow, asked)
        for run in runs[1:5:3]:
            yield Task(name, "one", [run], {key: len(set(run.labels) - {-1})})


def _stages(folder: Path) -> Iterator[Task]:
    """Runs in one order, cut from the sets that recur: their commonest sequences of regimes."""
    for name in (name for name in SETS if "regimes" in task_of(folder / name)):
        runs = list(seamline.read(folder / name / "train", labels="label"))
        for count in (3, 5):
            found = defaultdict(list)
            for run in runs:
                edges = np.flatnonzero(np.diff(run.labels, prepend=-2, append=-2))
                for own in (edges[at : at + count + 1] for at in range(len(edges) - count)):
                    if run.labels[own[:-1]].min() >= 0 and np.diff(own).min() >= 5:
                        parts = [run.values[first:last] for first, last in pairwise(own)]
                        found[*run.labels[own[:-1]]].append(_joined(parts, range(count)))
            if len(most := max(found.values(), key=len, default=[])) >= 4:
                yield Task(name, "stages", most[:: 1 + len(most) // 16], {"segments": count})


def _systems(folder: Path) -> Iterator[Task]:
    for name in SYSTEMS:
        with np.load(folder / "systems" / f"{name}.npz") as data:
            runs = list(map(_series, data["train"], data["train_label"]))
            asked = {"regimes": int(data["train_label"].max()) + 1}
            yield from (Task("systems", name, own, asked) for own in (runs, runs[1::2], runs[2::3]))
    for name in (*SYSTEMS, "rotation", "demo"):
        runs = simulate.runs(name, {"ball": 128, "rotation": 64}.get(name, 32), 5)
        count = 1 + max(int(run.labels.max()) for run in runs)
        yield Task("simulators", name, runs, {"regimes" if name in SYSTEMS else "segments": count})
        if name not in SYSTEMS:
            yield from (Task("simulators", name, runs[:few], {}) for few in (2, 8))


def _single_series(folder: Path) -> Iterator[Task]:
    for name in datasets.NAMES:
        cases = datasets.load(folder, name)
        runs = [_series(case.values, case.labels) for case in cases]
        changes = [case.annotations for case in cases]
        if name == "skab":
            for first in (0, 3, 6):
                for asked in ({"segments": 3}, {}, {"regimes": 2}):
                    own = slice(first, first + 10)
                    yield Task(name, str(first), runs[own], asked, changes[own])
            continue
        for case, run in zip(cases, runs, strict=True):
            count = 1 + int(np.median(list(map(len, case.annotations))))
            for asked in [{}] + [{"segments": count}] * (count > 1):
                yield Task(name, case.name, [run], asked, [case.annotations])
            for regimes in (len(set(case.labels)), "auto") if name == "mocap86" else ():
                yield Task(name, case.name, [run], {"regimes": regimes})
        if name == "mocap6":
            yield from (Task(name, "all", runs, {"regimes": each}) for each in (12, "auto"))
        if name == "bees":
            yield Task(name, "all", runs, {"regimes": 3}, changes)


def _spliced(folder: Path) -> Iterator[Task]:
    """Long segments of rhythms, asked to recur; and the same shared out among four runs."""
    rng = np.random.default_rng(0)
    for at, case in enumerate(datasets.load(folder, "tssb")):
        segments = np.split(case.values, case.annotations[0])
        if (count := len(segments)) > 2:
            halves = [each[: len(each) // 2] for each in segments]
            yield Task(
                "tssb", f"half {case.name}", [_joined(halves, range(count))], {"regimes": count}
            )
        if 1 < count < 5 and len(case.values) > 3000:
            runs = []
            for quarters in zip(*(np.array_split(each, 4) for each in segments), strict=True):
                order = rng.permutation(count) if at % 2 else np.arange(count)
                parts = [quarters[k][: int(len(quarters[k]) * rng.uniform(0.6, 1))] for k in order]
                runs.append(_joined(parts, order))
            yield Task(
                "tssb", f"runs {case.name}", runs, {"regimes" if at % 2 else "segments": count}
            )


def _plain(_: Path) -> Iterator[Task]:
    for name, make in ordinary.CASES.items():
        for case in (make(np.random.default_rng(seed)) for seed in (50, 51)):
            if not case.inputs:
                yield Task("plain", name, [case.series], {}, [[case.changes]], max(case.within, 2))
    for seed in range(50, 54):
        rng = np.random.default_rng(seed)
        steady = {kind: simulated.noise(kind, seed).values for kind in simulated.NOISES}
        steady |= {"counts": 1.0 * rng.poisson(0.5, 1500), "walk": rng.normal(size=1500).cumsum()}
        for kind, values in steady.items():
            for asked in ({}, {"regimes": "auto"}, {"regimes": 3}):
                yield Task("noise", kind, [_series(values)], asked, [[[]]], 0)
        for kind in simulated.KINDS:
            case = simulated.changes(kind, (seed - 50) / 3, seed)
            for asked in ({}, {"segments": 4}, {"regimes": 2}):
                yield Task("changes", kind, [_series(case.values)], asked, [case.annotations])


def _brief(_: Path) -> Iterator[Task]:
    sizes = [{}, {"lengths": (4, 10)}, {"lengths": (10, 30), "segments": 60}]
    for each in (*sizes, {"lengths": (90, 150), "segments": 10}, {"offset": 10}):
        for runs in (brief_runs(count, 7, **each) for count in (1, 4)):
            yield from (Task("brief", str(each), runs, {"regimes": it}) for it in (4, "auto"))
        narrow = [_series(run.values[:, 0], run.labels) for run in runs]
        yield Task("brief", f"one channel {each}", narrow, {"regimes": 4})
    yield Task("brief", "beats", beats(16, 7), {"regimes": 4})
    levels, rng = np.random.default_rng(7).normal(size=(4, 60)), np.random.default_rng(8)
    wide = [run.labels for run in brief_runs(3, 7)]
    runs = [_series(levels[path] + rng.normal(size=(len(path), 60)), path) for path in wide]
    yield Task("brief", "wide", runs, {"regimes": 4})


def _processes(_: Path) -> Iterator[Task]:
    for make, key, count in (
        (batches, "segments", 4),
        (blows, "segments", 3),
        (crossed, "regimes", 2),
    ):
        for runs in (make(size, seed=size) for size in (3, 6, 12)):
            for number in (count, "auto"):
                yield Task(make.__name__, str(len(runs)), runs, {key: number})


def _long(_: Path) -> Iterator[Task]:
    """A few long segments that recur, and differ in level and variance, or in their rhythm."""
    for seed in range(1, 7):
        rng = np.random.default_rng(seed)
        levels, rhythms = [], []
        for _run in range(1 + seed % 3):
            order = rng.integers(1, 3, 8).cumsum() % 3
            path = np.repeat(order, rng.integers(60, 140, 8))
            noise = np.array([1, 1, 4])[path] * rng.normal(size=len(path))
            levels.append(_series(4 * (path == 1) + noise, path))
            pace = np.array([0, 0.2, 0.5])[path.repeat(3), None]
            swing = 4 * pace * np.sin(pace.cumsum(0) + np.arange(2))
            rhythms.append(_series(swing + rng.normal(0, 0.3, swing.shape), path.repeat(3)))
        for name, runs in (("long levels", levels), ("long rhythms", rhythms)):
            yield from (Task(name, str(seed), runs, {"regimes": it}) for it in (3, "auto"))
