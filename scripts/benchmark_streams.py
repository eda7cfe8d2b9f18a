"""How a stream compares with `segment`, and what a row costs. See docs/benchmarks.md.

python scripts/benchmark_streams.py DATA_FOLDER [agreement | speed | endurance] [--sets finch]

The folder is that of the other benchmarks. Models are kept in --models, and trained if absent.
"""

import argparse
import logging
import resource
import time
from pathlib import Path

import datasets
import numpy as np
import torch
from benchmark_labels import Trial, fitted

import seamline
from seamline.data import simulate
from seamline.model import Model

SETS = ("finch", "gestures", "ludb", "sleep", "skab", "demo", "rotation", "ball")
SIMULATED = {"demo": 16, "rotation": 64, "ball": 128}


def trained(folder: Path, name: str, path: Path) -> tuple[Model, list[np.ndarray]]:
    """A model, and runs that it has not seen."""
    if name in SIMULATED:
        seen, unseen = simulate.runs(name, SIMULATED[name]), simulate.runs(name, 50, 1)
    elif name == "skab":
        cases = datasets.load(folder, name)
        seen, unseen = [case.values for case in cases[:10]], cases[10:]
    else:
        seen, unseen = [], Trial(folder / name, "few").runs("test")
    if not path.exists() and seen:
        seamline.fit(seen, overrides=[f"+experiment={name}", "data.labels=null"]).save(path)
    elif not path.exists():
        fitted(Trial(folder / name, "few")).save(path)
    return seamline.load(path), [run.values for run in unseen]


def agreement(model: Model, runs: list[np.ndarray]) -> str:
    """One row a push, so that each delay is exact."""
    same, latest, delays, changes, warned = [], [], [], 0, 0
    for values, result in zip(runs, results := model.segment(runs), strict=True):
        stream = model.stream()
        updates = [stream.push(row) for row in values]
        delays += [at - row for at, each in enumerate(updates) for row in each.changepoints]
        latest.append([each.regime_probs.argmax() for each in updates] == result.regimes)
        updates.append(stream.close())
        same.append(np.concatenate([each.regimes for each in updates]) == result.regimes)
        changes += sum(len(each.changepoints) for each in updates)
        warned += any(each.warnings for each in updates)
    return (
        f"settled rows agree {np.concatenate(same).mean():.4f}, the latest row "
        f"{np.concatenate(latest).mean():.3f}; changes {changes} for "
        f"{sum(len(each.changepoints) for each in results)}; delay {np.median(delays):.0f}, "
        f"bounds {stream.delay}; runs with warnings {warned} for "
        f"{sum(bool(each.warnings) for each in results)}"
    )


def _seconds(model: Model, values: np.ndarray, rows: int) -> np.ndarray:
    stream, times = model.stream(), [time.perf_counter()]
    for first in range(0, len(values), rows):
        stream.push(values[first : first + rows])
        times.append(time.perf_counter())
    return np.diff(times)


def speed(model: Model, runs: list[np.ndarray]) -> str:
    """The median of five rounds, in each of which the three take turns."""
    values, rounds = np.resize(np.concatenate(runs), (50_000, runs[0].shape[1])), []
    model.segment(runs[0]), _seconds(model, runs[0], 50)  # compiles
    for _ in range(5):
        began = time.perf_counter()
        model.segment(values)
        whole = time.perf_counter() - began
        single = 1000 * _seconds(model, values[:1500], 1)
        rounds.append(
            [whole / _seconds(model, values, 1000).sum(), *np.percentile(single, [50, 99])]
        )
    ratio, median, slow = np.median(rounds, axis=0)
    return f"1,000 rows at {ratio:.2f} of segment's speed; one row {median:.2f} ms, 99% {slow:.2f}"


def endurance(model: Model, runs: list[np.ndarray]) -> str:
    """Ten million rows, 1,000 a push, through the runs again and again."""
    stream, values, seconds, peaks = model.stream(), np.concatenate(runs), [], []
    stream.push(values[:1000])  # compiles
    for _ in range(10):
        began = time.perf_counter()
        for _ in range(1000):
            stream.push(values.take(stream.rows + np.arange(1000), 0, mode="wrap"))
        seconds.append(time.perf_counter() - began)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return (
        f"each million's time over the first's {(np.array(seconds) / seconds[0]).round(2)}; "
        f"peak memory after the last over that after the first {peaks[-1] / peaks[0]:.4f}"
    )


def main() -> None:
    parts = {each.__name__: each for each in (agreement, speed, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", nargs="?", default="agreement", choices=parts)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--models", type=Path, default=Path("checkpoints/streams"))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    args = parser.parse_args()
    logging.getLogger("seamline").setLevel(logging.ERROR)
    torch.set_num_threads(args.threads)
    for name in args.sets:
        model, runs = trained(args.folder, name, args.models / f"{name}.ckpt")
        print(f"{name}: {parts[args.part](model, runs)}", flush=True)


if __name__ == "__main__":
    main()
