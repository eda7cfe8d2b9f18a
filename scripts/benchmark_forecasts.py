"""How well `Model.forecast` predicts, beside the last row and autoregressions.

python scripts/benchmark_forecasts.py DATA_FOLDER [TASK ...] [--seeds 1 2] [--checkpoints FOLDER]

See docs/benchmarks.md. The sets are those of benchmark_labels.py.
"""

import argparse
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import seamline
from seamline.data import Series, simulate
from seamline.model import Model

HORIZONS, DRAWS, ORIGINS = (10, 20, 50), 200, 200
ROWS = max(HORIZONS)
ORDERS, _RIDGE = (1, 2, 4, 8, 16, 32), 1e-4
#: The number of training runs of each simulation, and what `fit` is given.
SIMULATED: dict[str, tuple[int, dict[str, Any]]] = {
    "rotation": (64, {"segments": 3, "model": "dynamics"}),
    "ball": (128, {"regimes": 2, "model": "dynamics"}),
}
SYSTEMS = ("spikes", "pixels")
TASKS = (*SIMULATED, *SYSTEMS, "ludb", "ludb-cycle", "finch", "gestures", "sleep")

#: From the rows so far to draws of the next: (draw, row, channel).
Forecaster = Callable[[np.ndarray], np.ndarray]


class Autoregression:
    """A VAR with an intercept and Gaussian noise, fitted by least squares."""

    def __init__(self, runs: Sequence[np.ndarray], order: int) -> None:
        rows = np.concatenate(runs)
        self.centre, self.scale, self.order = rows.mean(0), rows.std(0), order
        windows = [sliding_window_view(self._scaled(run), order + 1, axis=0) for run in runs]
        lagged = np.concatenate(windows)[:, :, ::-1].swapaxes(1, 2)
        design = np.column_stack([np.ones(len(lagged)), lagged[:, 1:].reshape(len(lagged), -1)])
        # Some leads of an ECG are sums of others, so both matrices need a ridge.
        size, channels = design.shape[1], len(self.centre)
        gram = design.T @ design + _RIDGE * len(design) * np.eye(size)
        self.weights = np.linalg.solve(gram, design.T @ lagged[:, 0])
        residuals = lagged[:, 0] - design @ self.weights
        noise = residuals.T @ residuals / max(len(design) - size, 1)
        self.root = np.linalg.cholesky(noise + 1e-8 * np.eye(channels))
        self.bounds = self._scaled(rows).min(0) - 3, self._scaled(rows).max(0) + 3

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale

    def __call__(self, past: np.ndarray) -> np.ndarray:
        rng, channels = np.random.default_rng(0), len(self.centre)
        recent = self._scaled(past[-self.order :])[::-1]
        recent = np.pad(recent, ((0, self.order - len(recent)), (0, 0)), "edge")
        recent, drawn = np.tile(recent.ravel(), (DRAWS, 1)), []
        for _ in range(ROWS):
            noise = rng.normal(size=(DRAWS, channels)) @ self.root.T
            row = self.weights[0] + recent @ self.weights[1:] + noise
            drawn.append(row.clip(*self.bounds))  # a fit to few rows may be unstable
            recent = np.hstack([drawn[-1], recent[:, :-channels]])
        return np.stack(drawn, 1) * self.scale + self.centre


def fitted_to_the_run(order: int) -> Forecaster:
    """A short run gets a lower order, with four rows for each weight."""

    def forecast(past: np.ndarray) -> np.ndarray:
        most = max(1, len(past) // (4 * past.shape[1] + 1))
        return Autoregression([past], min(order, most))(past)

    return forecast


def crps(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """E|X - y| - E|X - X'| / 2 in each cell, without bias from the number of draws."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / max(count * (count - 1), 1)
    return np.abs(draws - truth).mean(0) - np.tensordot(ranks, np.sort(draws, axis=0), 1)


def origins(runs: Sequence[Series], seed: int) -> Iterator[tuple[Series, int]]:
    """The runs in turn, each cut at random after its first fifth."""
    rng = np.random.default_rng(seed)
    for index in range(ORIGINS):
        run = runs[index % len(runs)]
        yield run, int(rng.integers(len(run) // 5, len(run) - ROWS + 1))


def scores(
    forecaster: Forecaster, cuts: Sequence[tuple[Series, int]], unit: np.ndarray
) -> dict[str, float]:
    """Means over the first rows of each forecast: the CRPS, and how often the 90% band holds."""
    errors, held, began = [], [], time.perf_counter()
    for run, cut in cuts:
        draws, truth = forecaster(run.values[:cut]), run.values[cut : cut + ROWS]
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        errors.append((crps(draws, truth) / unit).mean(1))
        held.append(((low <= truth) & (truth <= high)).mean(1))
    found = {
        f"{name} {rows}": np.mean(each, 0)[:rows].mean()
        for name, each in (("CRPS", errors), ("held", held))
        for rows in HORIZONS
    }
    return found | {"ms": 1000 * (time.perf_counter() - began) / len(cuts)}


def peers(train: Sequence[Series], unit: np.ndarray) -> dict[str, Forecaster]:
    """Each VAR has the order whose forecasts of a held-out quarter of `train` score best."""
    values, kept = [run.values for run in train], 3 * len(train) // 4
    cuts = list(origins(train[kept:], 0))[: ORIGINS // 4]

    def best(make: Callable[[int], Forecaster]) -> int:
        return min(ORDERS, key=lambda order: scores(make(order), cuts, unit)["CRPS 20"])

    pooled, own = best(partial(Autoregression, values[:kept])), best(fitted_to_the_run)
    return {
        "last row": lambda past: np.tile(past[-1], (1, ROWS, 1)),
        f"VAR({pooled}), training runs": Autoregression(values, pooled),
        f"VAR({own}), run so far": fitted_to_the_run(own),
    }


def ends(model: Model, cuts: Sequence[tuple[Series, int]]) -> dict[str, float]:
    """The Brier score of `ended_by` against the labels, and that of each row's frequency."""
    stated = np.array([model.ended_by(run.values[:cut], ROWS, DRAWS) for run, cut in cuts])
    changes = np.array([np.diff(run.labels[cut - 1 : cut + ROWS]) != 0 for run, cut in cuts])
    ended = changes.cumsum(1) > 0
    return {"Brier": np.mean((stated - ended) ** 2), "Brier, frequency": ended.var(0).mean()}


def task_of(name: str, folder: Path, seed: int) -> tuple[list[Series], list[Series], dict]:
    """The runs to train on, the unseen ones, and what `fit` is given."""
    if name in SIMULATED:
        count, settings = SIMULATED[name]
        return simulate.runs(name, count, seed), simulate.runs(name, ORIGINS, 1000 + seed), settings
    if name in SYSTEMS:
        data = np.load(folder / f"systems/{name}.npz")
        train, test = (seamline.read(data[part].astype(float)) for part in ("train", "test"))
        return train, test, {"regimes": 3, "model": "dynamics"}
    folder /= name.removesuffix("-cycle")
    train, test = (seamline.read(folder / part, labels="label") for part in ("train", "test"))
    cycle = {"regimes": 6, "cycle": True}
    return train, test, cycle if name.endswith("-cycle") else {"known": folder / "few.csv"}


def measure(
    name: str, folder: Path, seed: int, checkpoints: Path, older: bool
) -> dict[str, dict[str, float]]:
    train, test, settings = task_of(name, folder, seed)
    if not (path := checkpoints / f"{name}-{seed}.ckpt").exists():
        seamline.fit([replace(run, labels=None) for run in train], seed=seed, **settings).save(path)
    model, cuts = seamline.load(path), list(origins(test, seed))
    unit = np.concatenate([run.values for run in train]).std(0)
    if older:
        model._checkpoint["seamline"]["forecaster"] = None
        return {
            "Seamline, format 6": scores(
                partial(model.forecast, rows=ROWS, count=DRAWS), cuts, unit
            )
        }
    forecasters = {"Seamline": partial(model.forecast, rows=ROWS, count=DRAWS)} | peers(train, unit)
    found = {method: scores(each, cuts, unit) for method, each in forecasters.items()}
    if name in SIMULATED:
        found["Seamline"] |= ends(model, cuts)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--checkpoints", type=Path, help="a folder that keeps the trained models")
    parser.add_argument("--older", action="store_true", help="as a checkpoint of format 6 would")
    args = parser.parse_args()
    if unknown := set(args.tasks) - set(TASKS):
        parser.error(f"no task {unknown.pop()!r}")
    logging.getLogger("seamline").setLevel(logging.ERROR)
    with TemporaryDirectory() as scratch:
        for name, seed in product(args.tasks or TASKS, args.seeds):
            found = measure(name, args.folder, seed, args.checkpoints or Path(scratch), args.older)
            print(f"{name}, seed {seed}", pd.DataFrame(found).T.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
