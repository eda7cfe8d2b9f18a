"""Whether the labels that the report asks for teach more than random ones. See docs/benchmarks.md.

python scripts/benchmark_queries.py DATA_FOLDER CACHE_FOLDER [--starts none few] [--jobs 2]

The sets are laid out as for benchmark_labels.py. Every model is kept in the cache, so a run that
was stopped carries on. Empty the cache when training changes.
"""

import argparse
import hashlib
import logging
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import seamline
from seamline.data import Series, with_known
from seamline.model import Model
from seamline.report.queries import candidates, most_useful

ROUNDS = 3
STARTS = {"none": "no labels", "few": "few.csv"}
ASKED, STRETCHES, ROWS = WAYS = "asked for", "random stretches", "random rows"

#: A run's index, a first row and an end.
Span = tuple[int, int, int]


@dataclass(frozen=True)
class Trial:
    """Its `runs` are those of train/, with what is known so far and without the true labels."""

    folder: Path
    cache: Path
    start: str  # none or few
    seed: int

    @property
    def names(self) -> list[str]:
        return (self.folder / "names.txt").read_text().splitlines()

    def read(self, part: str) -> list[Series]:
        return seamline.read(self.folder / part, labels="label")

    def first_runs(self) -> Sequence[Series]:
        runs = [replace(run, labels=None) for run in self.read("train")]
        return with_known(runs, self.folder / "few.csv") if self.start == "few" else runs

    def answered(self, runs: Sequence[Series], spans: Sequence[Span]) -> Sequence[Series]:
        """The true labels stand in for the user."""
        truth, names, table = self.read("train"), self.names, []
        for at, start, end in spans:
            labels = np.asarray(truth[at].labels)
            edges = start + np.flatnonzero(np.diff(labels[start:end], prepend=-2, append=-2))
            known = [(first, last) for first, last in pairwise(edges) if labels[first] >= 0]
            table += [(runs[at].name, names[labels[first]], first, last) for first, last in known]
        return with_known(runs, pd.DataFrame(table, columns=["series", "regime", "start", "end"]))

    def fitted(self, runs: Sequence[Series]) -> Model:
        known = [
            [(int(each.start), int(each.end), each.name) for each in run.known] for run in runs
        ]
        digest = hashlib.sha256(repr(known).encode()).hexdigest()[:16]
        path = self.cache / f"{self.folder.name}-{self.seed}-{digest}.ckpt"
        if not path.exists():
            # As the report's command does, leave room for the regimes that have no name yet.
            named = {each.name for run in runs for each in run.known}
            regimes = len(self.names) if len(named) < len(self.names) else None
            seamline.fit(runs, regimes=regimes, seed=self.seed).save(path)
        return seamline.load(path)

    def accuracy(self, model: Model) -> float:
        """A regime that has no name yet is wrong everywhere."""
        runs = self.read("test")
        found = np.concatenate([result.regimes for result in model.segment(runs)])
        labels = np.concatenate([run.labels for run in runs])
        right = np.array(model.names)[found] == np.array(self.names)[labels]
        return float(right[labels >= 0].mean())


def asked(model: Model, runs: Sequence[Series]) -> list[Span]:
    results = zip(model.segment(runs), runs, strict=True)
    each = [candidates(result, run.known) for result, run in results]
    return [(at, query.start, query.end) for at, query in most_useful(each)]


def at_random(
    runs: Sequence[Series], lengths: Sequence[int], rng: np.random.Generator
) -> list[Span]:
    """Stretches of these lengths, each equally likely anywhere that it covers nothing known."""
    taken = [np.zeros(len(run), dtype=bool) for run in runs]
    for own, run in zip(taken, runs, strict=True):
        for stretch in run.known:
            own[stretch.start : stretch.end] = True
    shares, spans = np.array([len(run) for run in runs]) / sum(map(len, runs)), []
    for length in lengths:
        while True:
            at = int(rng.choice(len(runs), p=shares))
            start = int(rng.integers(len(runs[at])))
            if (~taken[at][start : start + length]).sum() == length:
                break
        taken[at][start : start + length] = True
        spans.append((at, start, start + length))
    return spans


def curves(trial: Trial, ways: Sequence[str]) -> list[dict[str, object]]:
    """In each round, the random ways label as many rows as the report asked for in that round."""
    logging.getLogger("seamline").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    rngs = {way: np.random.default_rng(trial.seed) for way in ways}
    runs, lines = dict.fromkeys(ways, trial.first_runs()), []
    for turn in range(ROUNDS + 1):
        models = {way: trial.fitted(runs[way]) for way in ways}
        for way in ways:
            known = [each for run in runs[way] for each in run.known]
            line = {"set": trial.folder.name, "start": trial.start, "way": way, "seed": trial.seed}
            line |= {"round": turn, "rows": sum(each.end - each.start for each in known)}
            line |= {"names": len({each.name for each in known})}
            lines.append(line | {"accuracy": trial.accuracy(models[way])})
            print(*lines[-1].values(), flush=True)
        if turn < ROUNDS:
            spans = {ASKED: asked(models[ASKED], runs[ASKED])}
            lengths = [end - start for _, start, end in spans[ASKED]]
            for way in ways[1:]:
                sizes = lengths if way == STRETCHES else [1] * sum(lengths)
                spans[way] = at_random(runs[way], sizes, rngs[way])
            runs = {way: trial.answered(runs[way], spans[way]) for way in ways}
    return lines


def draw(table: pd.DataFrame, path: Path) -> None:
    """Lines are means, and bands go from the worst seed to the best."""
    panels = list(table.groupby(["start", "set"], sort=False))
    starts = table.start.nunique()
    figure = Figure((8, 3 * starts), layout="constrained")
    grid = figure.subplots(starts, table.set.nunique(), squeeze=False)
    for axes, ((start, name), own) in zip(grid.flat, panels, strict=True):
        # Without labels nothing is named right, and that 0 would flatten the curves.
        for way, lines in own[own.rows > 0].groupby("way", sort=False):
            scores = lines.groupby("round").accuracy.agg(["mean", "min", "max"])
            (line,) = axes.plot(scores["mean"], "o-", label=way)
            colour = line.get_color()
            axes.fill_between(scores.index, scores["min"], scores["max"], fc=colour, alpha=0.15)
        rows = own[own.rows > 0].groupby("round").rows.mean()
        axes.set_xticks(rows.index, [f"round {at}\n{mean:,.0f} rows" for at, mean in rows.items()])
        axes.set_title(f"{name}, from {STARTS[start]}", loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel("share of test rows named right", fontsize="medium")
    grid[0, 0].legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--sets", nargs="+", default=["gestures", "ludb"])
    parser.add_argument("--starts", nargs="+", default=["none"], choices=STARTS)
    parser.add_argument("--baselines", nargs="+", default=[STRETCHES], choices=[STRETCHES, ROWS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    trials = [
        Trial(args.folder / name, args.cache, start, seed)
        for start, name, seed in product(args.starts, args.sets, args.seeds)
    ]
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        found = pool.map(curves, trials, [[ASKED, *args.baselines]] * len(trials))
        table = pd.DataFrame([line for lines in found for line in lines])
    summary = table.groupby(["start", "set", "round", "way"], sort=False).agg(
        rows=("rows", "mean"),
        names=("names", "mean"),
        accuracy=("accuracy", "mean"),
        worst=("accuracy", "min"),
        best=("accuracy", "max"),
    )
    print(summary.round(3).to_string())
    if args.figure:
        draw(table, args.figure)


if __name__ == "__main__":
    main()
