"""What a fit costs on a busy machine, on a new one, and with a logger. See docs/benchmarks.md.

python scripts/benchmark_machine.py [together] [compiling] [logging]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from itertools import product

# PyTorch is imported first, as in most programs, so it is too late to set OMP_WAIT_POLICY.
OPENING = """
import sys, time
import numpy as np, torch
import seamline
from seamline.data import simulate

rng, rows = np.random.default_rng(0), np.arange(500)
steps = rng.normal(size=(500, 2)) + 3 * (rows > 200)[:, None]
wave = np.sin(rows * np.where(rows > 250, 0.3, 0.6)) + 0.2 * rng.normal(size=500)
returning = rng.normal(size=(500, 2)) + 3 * (rows // 100 % 2)[:, None]
"""
FIRST_FITS = {
    "a step": "seamline.fit(steps).segment(steps)",
    "a wave that slows": "seamline.fit(wave).segment(wave)",
    "two regimes that recur": "seamline.fit(returning, regimes=2).segment(returning)",
}
BUSY_FITS = {
    "`shapes`, 32 `demo` runs": "seamline.fit(simulate.runs('demo', 32), segments=3)",
    "`independent`, 200 steps": """seamline.fit(simulate.runs('rotation', 32), segments=3,
        model='independent', overrides=['trainer.max_steps=200', 'model.start=closed_form'])""",
}
TIMED = """
{fit}
for _ in sys.stdin:
    began = time.perf_counter()
    {fit}
    print(time.perf_counter() - began, flush=True)
"""
COMPILING = """
from numba.core.event import install_timer

with install_timer("numba:compile", print):
    {fit}
"""
LOGGED_FITS = {
    "`shapes`, `demo`": "[run.values for run in simulate.runs('demo', 40)], segments=3",
    **{
        f"`dynamics`, `{name}`": f"[run.values for run in simulate.runs({name!r}, 60)], "
        "regimes=3, model='dynamics'"
        for name in ("pendulum", "pixels")
    },
}
# Wall-clock times differ by more than logging costs, so the calls are timed within one fit.
LOGGING = """
from seamline.training.callbacks import Pictures
from seamline.training.held_out_score import SCORES
from seamline.training.loggers import FailsafeLogger
from seamline.training.objectives import Objective

spent = [0.0]

def timed(call):
    def timed_call(*arguments, **keywords):
        before, began = spent[0], time.perf_counter()
        found = call(*arguments, **keywords)
        spent[0] = before + time.perf_counter() - began  # a call within it counts once
        return found
    return timed_call

for name in "log_hyperparams", "log_metrics", "save", "log_model", "close":
    setattr(FailsafeLogger, name, timed(getattr(FailsafeLogger, name)))
Pictures.on_train_epoch_start = timed(Pictures.on_train_epoch_start)
Objective.logs = timed(Objective.logs)
SCORES.update({{name: timed(score) for name, score in SCORES.items()}})
began = time.perf_counter()
seamline.fit({fit}, overrides=["logger={logger}", {output!r}])
print(spent[0], time.perf_counter() - began - spent[0])
"""


def python(code, **variables):
    unset = "OMP_", "GOMP_", "KMP_", "OPENBLAS_", "MKL_"
    usual = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-c", OPENING + code]
    return subprocess.Popen(command, env=usual | variables, text=True, **pipes)


def slowest(processes):
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(float(process.stdout.readline()) for process in processes)


def together(rounds):
    for name, fit in BUSY_FITS.items():
        code = TIMED.format(fit=fit)
        with python(code) as one, python(code) as other:
            slowest([one, other])
            times = [(slowest([one]), slowest([one, other])) for _ in range(rounds)]
        alone, both = map(statistics.median, zip(*times, strict=True))
        print(f"{name}: {alone:.1f} s alone, and {both / alone:.2f}× that with another at once")


def compiling(rounds):
    """What the fit itself waits for, against a fixed kernel under Numba's defaults."""
    reference = "import numba; numba.njit(lambda x: np.sort(x).cumsum())(wave)"

    def seconds(fit):
        with tempfile.TemporaryDirectory() as empty:
            process = python(COMPILING.format(fit=fit), NUMBA_CACHE_DIR=empty)
            return float(process.communicate()[0])

    for name, fit in FIRST_FITS.items():
        times = [(seconds(fit), seconds(reference)) for _ in range(rounds)]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        print(f"{name}: {ours:.1f} s of compiling, {ours / theirs:.1f}× that of a sort")


def logging(rounds):
    """In a fresh process, so that the loggers' and Matplotlib's imports count. W&B is offline."""

    def seconds(fit, logger):
        with tempfile.TemporaryDirectory() as folder:
            code = LOGGING.format(fit=fit, logger=logger, output=f"output={folder}")
            return map(float, python(code, WANDB_MODE="offline").communicate()[0].split())

    for (name, fit), logger in product(LOGGED_FITS.items(), ("csv", "tensorboard", "wandb")):
        times = [seconds(fit, logger) for _ in range(rounds)]
        spent, rest = map(statistics.median, zip(*times, strict=True))
        print(f"{name}, {logger}: {spent:.2f} s on top of {rest:.1f} s, or {spent / rest:.1%}")


def main():
    parts = {part.__name__: part for part in (together, compiling, logging)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part named {unknown.pop()}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](arguments.rounds)


if __name__ == "__main__":
    main()
