"""How well `seamline.fit` segments, with its defaults. See docs/benchmarks.md.

python scripts/benchmark_accuracy.py DATA_FOLDER [PART ...] [--sets tssb mocap6] [--jobs 2]
"""

import argparse
import logging
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import groupby, pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import peers
import simulated
import spliced
from datasets import Case

import seamline
from seamline.data import simulate
from seamline.scores import adjusted_rand, covering

ABLATIONS = {
    "no training": ["trainer.max_steps=0"],
    "random start": ["model.start=random"],
    "w fixed": ["model.learn_w=false"],
    "default": [],
}


class Benchmark:
    """Each public method is a part."""

    def __init__(self, folder: str, sets: list[str], pool: ProcessPoolExecutor) -> None:
        self._load, self._sets, self._pool = partial(datasets.load, folder), sets, pool
        self._folder = folder

    def _map(self, function: Callable[..., Any], items: Iterable[Any], **more: Any) -> list[Any]:
        return list(self._pool.map(partial(function, **more), items))

    def sets(self) -> None:
        for name in self._sets:
            cases = self._load(name)
            given, chosen = (self._map(_alone, cases, given=given) for given in (True, False))
            _show(f"{name}, {len(cases)} series, number given", given)
            _show(f"{name}, number not given", chosen)
            for case, *both in zip(cases, given, chosen, strict=True):
                if (
                    name in ("tssb", "utsa")
                    and min(scores := [each["covering"] for each in both]) < 0.8
                ):
                    print(f"    {case.name}: {scores[0]:.2f} / {scores[1]:.2f}")

    def spliced(self) -> None:
        """With another seed than those on which the choice of the number was developed."""
        cases = list(spliced.recordings(Path(self._folder), seed=3))
        for kind, own in groupby(cases, lambda case: case.name.split()[0]):
            found = self._map(_alone, listed := list(own), given=False)
            true = np.mean([len(case.annotations[0]) for case in listed])
            _show(f"{len(listed)} {kind}, of {true:.3f} changes", found)

    def strengths(self) -> None:
        """Ask for too many changes, and keep as many of the strongest as are labelled."""
        for name in self._sets:
            cases = [case for case in self._load(name) if len(case.annotations) == 1]
            cases = [case for case in cases if case.annotations[0]]
            for recurring, label in enumerate(("in order", "recurring") if cases else ()):
                _show(f"{name}, {label}", self._map(_strongest, cases, recurring=recurring))

    def speed(self) -> None:
        """In this process, on all cores: the five TSSB series whose length is nearest 3,500."""
        cases = sorted(self._load("tssb"), key=lambda case: abs(len(case.values) - 3500))[:5]
        seamline.fit(cases[0].values[:300])  # imports and compiles
        for case in cases:
            began = time.perf_counter()
            seamline.fit(case.values).segment(case.values)
            print(f"{case.name}, {len(case.values)} rows: {time.perf_counter() - began:.1f} s")

    def peers(self) -> None:
        for name in self._sets:
            for peer in peers.installed():
                _show(f"{name}, {peer}", self._map(_peer, self._load(name), peer=peer))

    def noise(self) -> None:
        for kind in simulated.NOISES:
            found = self._map(
                _alone, [simulated.noise(kind, seed) for seed in range(40)], given=False
            )
            quiet = sum(each["right number"] for each in found)
            print(f"{kind}: no change in {quiet} of {len(found)}")

    def calibration(self) -> None:
        strengths, everything = np.linspace(0, 1, 20), []
        for kind in simulated.KINDS:
            cases = [simulated.changes(kind, each, 100 + at) for at, each in enumerate(strengths)]
            everything += (found := self._map(_alone, cases, given=True))
            _show(kind, found)
            _show("  the strongest quarter", found[-5:])
        _show(f"all {sum(len(each['held']) for each in everything)} changes", everything)

    def skab(self) -> None:
        for first in (0, 3, 6):
            cases = np.roll(self._load("skab"), -first).tolist()
            _show(f"trained on runs {first} to {first + 9}", self._map(_skab, [cases]))

    def rotation(self) -> None:
        _show_seeds(self._map(_unseen, range(3), name="rotation"), 0.95)

    def ball(self) -> None:
        _show_seeds(self._map(_unseen, range(3), name="ball"), 0.9)

    def recurring(self) -> None:
        _show(
            "mocap86, each trial", self._map(_recurring, [[each] for each in self._load("mocap86")])
        )
        _show("mocap6, all six", self._map(_recurring, [self._load("mocap6")]))

    def bees(self) -> None:
        for seed, found in enumerate(self._map(_dances, range(3), cases=self._load("bees"))):
            _show(f"all three dances, seed {seed}", [found])

    def halves(self) -> None:
        cases = [case for case in self._load("tssb") if len(case.annotations[0]) >= 2]
        _show(f"{len(cases)} series", self._map(_halves, cases))

    def ablation(self) -> None:
        for label, overrides in ABLATIONS.items():
            for name in self._sets if overrides else ():  # `sets` gives the default
                _show(
                    f"{name}, {label}",
                    self._map(_alone, self._load(name), given=True, overrides=overrides),
                )
            _show(
                f"unseen SKAB runs, {label}",
                self._map(_skab, [self._load("skab")], overrides=overrides),
            )


def _count(case: Case) -> int:
    """With several annotators, the median of their numbers."""
    return 1 + int(np.median([len(each) for each in case.annotations]))


def _covering(changepoints: list[int], case: Case) -> float:
    return covering(changepoints, case.annotations, len(case.values))


def _starts(model: Any) -> dict[int, dict[str, list[int]]]:
    """The closed-form start's own answer for each training run."""
    return model._checkpoint["seamline"]["training"]["initial_paths"]


def _alone(case: Case, given: bool, overrides: list[str] | None = None) -> dict[str, Any]:
    model = seamline.fit(case.values, _count(case) if given else None, overrides=overrides or [])
    result = model.segment(case.values)
    found: dict[str, Any] = {"covering": _covering(result.changepoints, case)}
    if starts := _starts(model):
        found["start alone"] = _covering(starts[0]["firsts"][1:], case)
    found["started by windows"] = model.initialiser.name == "windows"
    if not given:
        found["right number"] = model.regimes == _count(case)
        found["changes"] = len(result.changepoints)
    elif len(case.annotations) == 1:
        low, high = result.intervals(0.9).T
        found["held"] = (low <= case.annotations[0]) & (high >= case.annotations[0])
        found["width"] = high - low + 1
        found["segment"] = np.diff([0, *case.annotations[0], len(case.values)])
    return found


def _strongest(case: Case, recurring: bool) -> dict[str, Any]:
    labelled, rows = np.array(case.annotations[0]), len(case.values)
    regimes = _count(case) if case.labels is None else len(set(case.labels))
    asked = {"regimes": regimes + 3} if recurring else {"segments": _count(case) + 4}
    result = seamline.fit(case.values, **asked).segment(case.values)
    ranked = np.array(result.changepoints)[np.argsort(-result.strengths)]
    near, top = abs(ranked[:, None] - labelled) <= 0.02 * rows, len(labelled)
    return {
        "labelled changes found": near.any(0),
        "among the strongest": near[:top].any(0),
        "covering of all": _covering(result.changepoints, case),
        "of the strongest": _covering(sorted(ranked[:top].tolist()), case),
    }


def _peer(case: Case, peer: str) -> dict[str, Any]:
    found = {}
    for label, count in (("number given", _count(case)), ("not given", None)):
        try:
            changepoints = peers.installed()[peer](case.values, count)
        except ValueError:  # a series too short for it counts as one segment
            changepoints = []
        if changepoints is not None:
            found[label] = _covering(changepoints, case)
    return found


def _skab(cases: list[Case], overrides: list[str] | None = None) -> dict[str, Any]:
    settings = ["+experiment=skab", "data.labels=null", *(overrides or [])]
    model, unseen = (
        seamline.fit([case.values for case in cases[:10]], overrides=settings),
        cases[10:],
    )
    results = model.segment([case.values for case in unseen])
    cut = model.segment(
        [case.values[: case.annotations[0][0] - 30] for case in unseen], partial=True
    )
    return {
        "covering": [
            _covering(each.changepoints, case) for each, case in zip(results, unseen, strict=True)
        ],
        "cut-off runs with no change": [not each.changepoints for each in cut],
    }


def _unseen(seed: int, name: str, overrides: list[str] | None = None) -> dict[str, Any]:
    runs = simulate.runs(name, 128 if name == "ball" else 64, seed)
    asked = "regimes=2" if name == "ball" else f"+experiment={name}"
    model = seamline.fit(runs, seed=seed, overrides=[asked, *(overrides or [])])
    results = model.segment(simulate.runs(name, 200, 1000 + seed))
    right = np.mean(np.concatenate([each.regimes == each.series.labels for each in results]))
    return {"steps right": max(right, 1 - right) if name == "ball" else right}  # up may be 0 or 1


def _recurring(cases: list[Case]) -> dict[str, Any]:
    runs, labels = [case.values for case in cases], np.concatenate([case.labels for case in cases])
    found = {}
    for label, regimes in (("adjusted Rand, K given", len(set(labels))), ("K chosen", "auto")):
        results = seamline.fit(runs, regimes=regimes).segment(runs)
        found[label] = adjusted_rand(np.concatenate([each.regimes for each in results]), labels)
    return found


def _dances(seed: int, cases: list[Case]) -> dict[str, Any]:
    runs = [case.values for case in cases]
    results = seamline.fit(runs, regimes=3, seed=seed).segment(runs)
    pairs = zip(results, cases, strict=True)
    return {"covering": [_covering(each.changepoints, case) for each, case in pairs]}


def _halves(case: Case) -> dict[str, Any]:
    edges = [0, *case.annotations[0], len(case.values)]
    early, late = zip(
        *(np.array_split(case.values[a:b], 2) for a, b in pairwise(edges)), strict=True
    )
    order = np.random.default_rng(0).permutation(len(late))
    model = seamline.fit(np.concatenate(early), regimes=len(early))
    result = model.segment(np.concatenate([late[at] for at in order]))
    labels = np.repeat(order, [len(late[at]) for at in order])
    return {
        "covering": covering(
            result.changepoints, (np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)
        ),
        "adjusted Rand": adjusted_rand(result.regimes, labels),
    }


def _show(label: str, found: list[dict[str, Any]]) -> None:
    """The mean of each figure; of lengths in rows, the median."""
    pooled = {name: np.hstack([each[name] for each in found]) for name in found[0]}
    figures = [
        f"{name} {np.median(values):.0f}"
        if name in ("width", "segment")
        else f"{name} {values.mean():.3f}"
        for name, values in pooled.items()
    ]
    print(f"{label}: {', '.join(figures)}", flush=True)


def _show_seeds(found: list[dict[str, Any]], target: float) -> None:
    shares = np.array([each["steps right"] for each in found])
    reached = (shares >= target).sum()
    print(f"steps right: {shares.round(3)}; {reached} of {len(shares)} reach {target}")


def _quieten() -> None:
    import torch

    torch.set_num_threads(1)
    logging.getLogger("seamline").setLevel(logging.ERROR)


def main() -> None:
    parts = [name for name in vars(Benchmark) if not name.startswith("_")]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", help="holds the data sets; scripts/datasets.py gives the layout")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--sets", nargs="+", choices=datasets.NAMES, default=datasets.NAMES[:-1])
    parser.add_argument(
        "--jobs", type=int, help="processes, of one thread each; by default one a core"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}")
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), _quieten) as pool:
        benchmark = Benchmark(arguments.folder, arguments.sets, pool)
        for part in arguments.parts or parts:
            print(f"\n## {part}", flush=True)
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
