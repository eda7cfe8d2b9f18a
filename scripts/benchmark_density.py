"""`model=dynamics` as a density: its likelihood, and what it makes of gaps and noise.

python scripts/benchmark_density.py DATA_FOLDER [PART ...] [--sets ball] [--checkpoints FOLDER]

See docs/benchmarks.md. `kalman` needs no data.
"""

import argparse
import logging
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import peers
from benchmark_systems import SYSTEMS
from scipy.ndimage import uniform_filter1d
from scipy.stats import multivariate_normal

import seamline
from seamline.data import gaps
from seamline.model import Model

SETS = {
    "likelihood": (*SYSTEMS, "ludb", "gait"),
    "gaps": ("pendulum",),
    "kalman": ("1 channel", "4 channels"),
}
Runs = list[np.ndarray]


def trained(name: str, folder: Path, checkpoints: Path) -> tuple[Model, Runs, Runs]:
    """With the true number of regimes; and the runs that it saw, and those that it did not."""
    if name in SYSTEMS:
        data = np.load(folder / f"systems/{name}.npz")
        train, test = (list(data[part].astype(float)) for part in ("train", "test"))
        regimes = int(data["test_label"].max()) + 1
    else:
        parts = (seamline.read(folder / name / it, labels="label") for it in ("train", "test"))
        train, test = ([run.values.astype(float) for run in runs] for runs in parts)
        regimes = len((folder / name / "names.txt").read_text().splitlines())
    if not (path := checkpoints / f"{name}.ckpt").exists():
        seamline.fit(train, regimes=regimes, model="dynamics").save(path)
    return seamline.load(path), train, test


def likelihood(model: Model, train: Runs, test: Runs) -> dict[str, float]:
    rows = sum(map(len, test))
    found = {f"{draws} draws": model.log_prob(test, draws).sum() / rows for draws in (1, 16)}
    sizes = {min(most, train[0].shape[1]) for most in (4, 16)}
    fits = (
        peers.AutoregressiveHmm(train, model.regimes, lags, 0, it)
        for lags, it in product((1, 4), sizes)
    )
    return found | {"the best HMM": max(each.log_prob(test) for each in fits) / rows}


def holes(model: Model, test: Runs, clean: np.ndarray, width: int) -> dict[str, float]:
    """Root mean square errors in one gap of each 100 rows."""
    rng, cells = np.random.default_rng(0), []
    for run, own in zip(test, clean, strict=True):
        firsts = np.arange(20, len(run) - 80, 100)
        rows = (firsts + rng.integers(30, size=len(firsts)))[:, None] + np.arange(width)
        holed = run.copy()
        holed[rows] = np.nan
        draws = model.impute(holed)
        answers = model.segment(holed).reconstruction, draws.mean(0), gaps.filled(holed), 0 * run
        bands = np.quantile(draws, [0.05, 0.95], axis=0)
        cells.append([each[rows].ravel() for each in (run, own, *bands, *answers)])
    seen, truth, low, high, *answers = np.concatenate(cells, 1)
    names = "reconstruction", "impute", "straight line", "zero"
    found = {name: _error(each, truth) for name, each in zip(names, answers, strict=True)}
    found |= {f"{names[at]}, noisy": _error(answers[at], seen) for at in (0, 2)}
    return found | {"90% bands hold": np.mean((low <= seen) & (seen <= high))}


def denoising(model: Model, test: Runs, clean: np.ndarray) -> dict[str, float]:
    """The moving average has its best width."""
    averages = (uniform_filter1d(test, width, axis=1) for width in range(1, 23, 2))
    found = np.array([result.reconstruction for result in model.segment(test)])
    best = min(_error(average, clean) for average in averages)
    return {"reconstruction": _error(found, clean), "moving average": best}


def without_noise(test: Runs, states: np.ndarray) -> np.ndarray:
    """The cells as a cubic in the true state explains them."""
    powers = np.concatenate([states**power for power in range(4)], 2)
    return powers @ np.linalg.lstsq(np.concatenate(powers), np.concatenate(test))[0]


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2)))


def kalman(channels: int, seed: int) -> dict[str, float]:
    """A damped turn in the plane, in units of hundreds. The truth is one joint Gaussian."""
    rng, rows, damping, turn = np.random.default_rng(seed), 200, 0.95, 0.3
    view, lags = 100 * rng.normal(size=(channels, 2)), np.subtract.outer(*[np.arange(rows)] * 2)
    quarter = view @ np.array([[0, -1], [1, 0]]) @ view.T
    covariance = np.kron(damping ** np.abs(lags) * np.cos(turn * lags), view @ view.T)
    covariance += np.kron(damping ** np.abs(lags) * np.sin(turn * lags), quarter)
    truth = multivariate_normal(cov=covariance + 50**2 * np.eye(rows * channels), seed=rng)
    train, test = (truth.rvs(count).reshape(count, rows, channels) for count in (60, 200))
    model = seamline.fit(train, regimes=1, model="dynamics", seed=seed)
    short = (truth.logpdf(test.reshape(len(test), -1)) - model.log_prob(test)) / rows
    return {"below the truth": short.mean(), "standard error": short.std() / len(short) ** 0.5}


def measure(part: str, name: str, folder: Path, checkpoints: Path) -> dict[str, dict[str, float]]:
    if part == "kalman":
        return {f"{name}, seed {seed}": kalman(int(name.split()[0]), seed) for seed in range(3)}
    model, train, test = trained(name, folder, checkpoints)
    if part == "likelihood":
        return {name: likelihood(model, train, test)}
    clean = without_noise(test, np.load(folder / f"systems/{name}.npz")["test_state"])
    found = {f"{name}, {width} rows": holes(model, test, clean, width) for width in (3, 10, 30)}
    return found | {f"{name}, no gap": denoising(model, test, clean)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(SETS)}; by default all")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--checkpoints", type=Path, help="a folder that keeps the trained models")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(SETS):
        parser.error(f"no part {unknown.pop()!r}")
    logging.getLogger("seamline").setLevel(logging.ERROR)
    with TemporaryDirectory() as scratch:
        for part in args.parts or SETS:
            found = {}
            for name in args.sets or SETS[part]:
                found |= measure(part, name, args.folder, args.checkpoints or Path(scratch))
            print(f"{part}\n{pd.DataFrame(found).T.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
