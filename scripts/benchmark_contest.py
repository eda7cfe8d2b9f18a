"""Fits the weights of the contest's score, and scores each set with weights that never saw it.

python scripts/benchmark_contest.py DATA_FOLDER CACHE_FILE [--jobs 2]

The contests are held once and kept in CACHE_FILE. See docs/benchmarks.md.
"""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmark_systems import SYSTEMS
from contests import Task, tasks
from scipy.optimize import minimize

from seamline.config import MODELS, TaskConfig
from seamline.data.series import spread_over
from seamline.init.build import posed
from seamline.init.contest.score import UNPRICED, WEIGHTS
from seamline.init.contest.standings import Contest
from seamline.init.initialiser import MOST_CELLS, MOST_RUNS
from seamline.scores import adjusted_rand, covering
from seamline.threads import one_blas_thread

# The loss has several minima, so the fit is tried so many times.
RIDGE, TRIES = 1e-4, 12
# A set counts as this power of its number of tasks, so that large sets do not drown the small.
SET_POWER = 0.25
# The quick trial of `latent` says little of the whole fit, which is slow. That is right where a
# hidden state is simulated, and elsewhere it must be this much better to be worth its time.
LATENT_PRICE = 0.3
# A tie goes to the starts that price their parameters, whose models say better how sure they are.
TIE = 0.02


def held(task: Task) -> list[dict[str, Any]]:
    """Each entrant that does not withdraw: its features, and how good its answer is."""
    logging.getLogger("seamline").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    chosen = spread_over(task.runs, MOST_RUNS, MOST_CELLS)
    problem = posed([task.runs[at] for at in chosen], TaskConfig(**task.asked), MODELS["shapes"])
    about = {"set": task.set, "name": f"{task.name} {task.asked}", "recurs": problem.recurs}
    with one_blas_thread():
        contest = Contest(problem, MODELS)
        field = contest.field
        rows = [(chosen[field.chosen[index]], own) for index, own in field.referee.rows]
        return [
            about
            | {"kind": entrant.kind, "quality": (quality := _quality(task, rows, entrant.paths))}
            | {"worth": _worth(task, entrant.kind, quality)}
            | dict(zip(WEIGHTS, entry.features, strict=True))
            for entry in contest.entries
            if (entrant := entry.entrant).kind not in UNPRICED
            or not isinstance(entrant.finish(), str)
        ]


def _worth(task: Task, kind: str, quality: float) -> float:
    if kind != "latent":
        return quality - TIE * (kind in UNPRICED)
    return 1.0 if task.name in SYSTEMS else quality - LATENT_PRICE


def _quality(task: Task, rows: list[tuple[int, np.ndarray]], paths: Any) -> float:
    if task.changes is None:
        labels = np.concatenate([task.runs[index].labels[own] for index, own in rows])
        return adjusted_rand(np.concatenate(paths)[labels >= 0], labels[labels >= 0])
    scores = []
    for (index, own), path in zip(rows, paths, strict=True):
        found, true = own[1:][np.diff(path) != 0], task.changes[index]
        if task.within is None:
            scores.append(covering(found.tolist(), true, len(task.runs[index])))
        else:
            scores.append(len(found) == len(true[0]) and all(abs(found - true[0]) <= task.within))
    return float(np.mean(scores))


def fitted(table: pd.DataFrame) -> np.ndarray:
    """Under which a draw from the softmax of the scores loses least against the best entrant."""
    by_task, task = table.groupby("task"), pd.factorize(table["task"])[0]
    given = (table[[*WEIGHTS]] - by_task[[*WEIGHTS]].transform("mean")).to_numpy()
    spread = np.where(given.std(0) > 1e-9, given.std(0), np.inf)
    given = given / spread
    lost = (by_task["worth"].transform("max") - table["worth"]).to_numpy()
    sets = by_task["set"].first()
    counted = sets.map(sets.value_counts()).to_numpy() ** (SET_POWER - 1)
    counted /= counted.sum()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = given @ weights
        odds = np.exp(scores - np.maximum.reduceat(scores, np.unique(task, True)[1])[task])
        chances = odds / np.bincount(task, odds)[task]
        regret = np.bincount(task, chances * lost)
        slopes = counted[task] * chances * (lost - regret[task])
        return counted @ regret + RIDGE * weights @ weights, slopes @ given + 2 * RIDGE * weights

    firsts = np.random.default_rng(0).normal(size=(TRIES, len(WEIGHTS)))
    fits = (minimize(loss, first, jac=True, method="L-BFGS-B") for first in firsts)
    return min(fits, key=lambda fit: fit.fun).x / spread


def won(table: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """The quality of each task's winner."""
    winners = (table[[*WEIGHTS]] @ weights).groupby(table["task"]).idxmax()
    return table.loc[winners].set_index("task")["quality"]


def report(table: pd.DataFrame) -> None:
    found, weights = [], []
    for recurs, own in table.groupby("recurs"):
        weights.append(fitted(own))
        left_out = [won(it, fitted(own.drop(it.index))) for _, it in own.groupby("set")]
        columns = {
            "set": own.groupby("task")["set"].first(),
            "as shipped": won(own, np.array([pair[recurs] for pair in WEIGHTS.values()])),
            "fitted to all": won(own, weights[-1]),
            "left out": pd.concat(left_out),
            "windows": own[own["kind"] == "windows"].set_index("task")["quality"],
            "the best": own.groupby("task")["quality"].max(),
        }
        found.append(pd.DataFrame(columns))
    by_set = pd.concat(found).groupby("set")
    means = by_set.mean().assign(tasks=by_set.size())
    print(pd.concat([means, means.mean().to_frame("mean").T]).round(3).to_string())
    for name, *pair in zip(WEIGHTS, *weights, strict=True):
        print(f'    "{name}": ({pair[0]:.2f}, {pair[1]:.2f}),')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    if not args.cache.exists():
        with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
            found = enumerate(pool.map(held, tasks(args.folder)))
            rows = [{"task": at} | each for at, entries in found for each in entries]
        pd.DataFrame(rows).to_csv(args.cache, index=False)
    report(pd.read_csv(args.cache))


if __name__ == "__main__":
    main()
