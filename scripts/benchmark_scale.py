"""The speed and memory of training and segmenting. See docs/benchmarks.md.

python scripts/benchmark_scale.py [PART ...]
"""

import argparse
import logging
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import peers
import torch

import seamline
from seamline.data import simulate
from seamline.scores import covering

SHARES = np.array([0.2, 0.55, 0.75])
BRIEF = ["trainer.max_steps=2"]
MLP_ROWS = 17_280


def waves(rows: int, channels: int = 1, seed: int = 0) -> tuple[np.ndarray, list[int]]:
    """A noisy wave whose overtone changes three times."""
    rng, changes = np.random.default_rng(seed), (SHARES * rows).astype(int)
    regime = np.searchsorted(changes, np.arange(rows), side="right")
    values = np.empty((rows, channels), dtype=np.float32)
    for channel in range(channels):
        phase = np.cumsum(rng.normal(0.2 + 0.03 * channel, 0.01, rows))
        overtone = np.sin(np.array([2, 3, 2, 4])[regime] * phase + np.array([0, 0, 2, 1])[regime])
        values[:, channel] = np.sin(phase) + 0.5 * overtone + 0.2 * rng.normal(size=rows)
    return values, changes.tolist()


def timed(function: Callable[..., Any], *arguments: Any, **more: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **more)
    return time.perf_counter() - began, result


def mlp_passes() -> list[float]:
    """The seconds of 25 passes, forward and backward: a yardstick that goes with the machine."""
    mlp = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.GELU(), torch.nn.Linear(32, 8))
    inputs = torch.randn(MLP_ROWS, 4)
    return [timed(lambda: mlp(inputs).sum().backward())[0] for _ in range(25)]


def step() -> None:
    """Steps of `independent`, from one batch's end to the next, in turn with passes of an MLP."""
    from seamline.training import SeamlineModule

    ends, passes, steps = [], [], []

    def note(*_: Any) -> None:
        ends.append(time.perf_counter())
        if len(ends) == 25:
            steps.extend(np.diff(ends))
            passes.extend(mlp_passes())
            ends.clear()

    runs = [np.resize(run.values[:, 0], 180) for run in simulate.runs("rotation", 32)]
    settings = ["trainer.max_steps=500", "model.hold_steps=0", "model.patience=500", "holdout=0"]
    with mock.patch.object(SeamlineModule, "on_train_batch_end", note):
        seamline.fit(runs, 3, model="independent", overrides=[*settings, "model.start=closed_form"])
    ours, theirs = np.median(steps) * 1e3, np.median(passes) * 1e3
    print(f"a step {ours:.2f} ms, the MLP {theirs:.2f} ms: {ours / theirs:.1f}x")


def segment() -> None:
    """`shapes` on a million rows, in turn with passes of the MLP. Both are timed by the row."""
    model, values = seamline.fit(waves(10**6, 4)[0], 4, model="shapes"), waves(10**6, 4, 1)[0]
    rounds = [
        (timed(model.segment, values)[0] / len(values), np.median(mlp_passes()) / MLP_ROWS)
        for _ in range(3)
    ]
    ours, theirs = np.median(rounds, axis=0)
    print(f"{1 / ours:,.0f} rows a second, the MLP {1 / theirs:,.0f}: {ours / theirs:.1f}x")


def clasp() -> None:
    tools = {
        "Seamline": lambda values, count: seamline.fit(values, count).segment(values).changepoints
    }
    tools |= {name: run for name, run in peers.installed().items() if name == "ClaSP"}
    values, truth = waves(40_000)
    for name, run in tools.items():
        run(waves(2000)[0].astype(float), 4)  # compiles
        seconds, found = timed(run, values.astype(float), 4)
        errors = np.abs(np.subtract(found, truth)).tolist() if len(found) == 3 else found
        score = covering(found, truth, len(values))
        print(f"{name}: {seconds:.1f} s, covering {score:.4f}, errors {errors}")


def _measured(function: Callable[..., Any], *arguments: Any) -> str:
    logging.getLogger("seamline").setLevel(logging.ERROR)
    said = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{said}, peak {peak / 1e9:.2f} GB"


def _apart(function: Callable[..., Any], *arguments: Any) -> None:
    """In a fresh process, so that the peak of memory is this job's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(_measured, function, *arguments).result(), flush=True)


def _fit_long(rows: int, model: str, folder: str) -> str:
    seamline.fit(waves(500)[0], overrides=BRIEF)
    seconds, fitted = timed(seamline.fit, waves(rows, 4)[0], 4, model=model)
    fitted.save(Path(folder, f"{model}.ckpt"))
    return f"{model}: fit {rows:,} x 4 in {seconds:.1f} s"


def _segment_long(rows: int, model: str, folder: str) -> str:
    values, truth = waves(rows, 4, seed=1)
    seconds, result = timed(seamline.load(Path(folder, f"{model}.ckpt")).segment, values)
    errors = np.abs(np.subtract(result.changepoints, truth)).tolist()
    return f"{model}: segment {rows:,} x 4 in {seconds:.1f} s, errors {errors}"


def long() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for model in ("shapes", "dynamics"):
            for rows in (100_000, 1_000_000):
                _apart(_fit_long, rows, model, folder)
            for rows in (1_000_000, 10_000_000)[: 1 + (model == "shapes")]:
                _apart(_segment_long, rows, model, folder)


def _many(count: int) -> str:
    runs = simulate.runs("demo", count)
    seamline.fit(runs[:2], 3, overrides=BRIEF)
    fitting, model = timed(seamline.fit, runs, 3)
    together = timed(model.segment, runs)[0]
    apart = timed(lambda: [model.segment(run) for run in runs])[0]
    return (
        f"{count:,} runs: fit {fitting:.1f} s, segment {together:.2f} s ({apart:.2f} s one by one)"
    )


def many() -> None:
    for count in (100, 1000):
        _apart(_many, count)


def _fit_folder(folder: str) -> str:
    size = sum(path.stat().st_size for path in Path(folder).iterdir())
    return f"fit a folder of {size / 1e9:.1f} GB in {timed(seamline.fit, folder, 4)[0]:.0f} s"


def disk() -> None:
    with tempfile.TemporaryDirectory() as folder:
        values, rng = waves(50_000, 4)[0], np.random.default_rng(0)
        for index in range(2500):
            np.save(Path(folder, f"{index}.npy"), values + 0.1 * rng.normal(size=values.shape))
        _apart(_fit_folder, folder)


def start() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seamline.fit(waves(500)[0], 4).save(model := f"{folder}/model.ckpt")
        np.save(run := f"{folder}/run.npy", waves(500, seed=1)[0])
        programs = {
            "nothing": "",
            "import seamline": "import seamline",
            "import torch": "import torch",
            "load and segment": f"import seamline; seamline.load({model!r}).segment({run!r})",
        }
        for label, code in programs.items():
            times = [
                timed(subprocess.check_call, [sys.executable, "-c", code])[0] for _ in range(5)
            ]
            print(f"{label}: {np.median(times):.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (step, segment, clasp, long, many, disk, start)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part {unknown.pop()!r}")
    logging.getLogger("seamline").setLevel(logging.ERROR)
    for name in chosen:
        print(f"\n## {name}", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
