"""Measure the exact engine: its answers on Xuan's (2007) examples and on TCPD, and its speed.

    python scripts/benchmark_exact.py coal|simulations|correlation|noise|package|million|start
    python scripts/benchmark_exact.py tcpd|bees DATA_FOLDER

`package` needs bayesian-changepoint.
"""

import argparse
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

from seamline import exact
from seamline.data import coal
from seamline.scores import covering, f1

SEEDS = range(10)
# Not every published method could run these: one has two channels, the other missing values.
NOT_COMPARED = ("run_log", "uk_coal_employ")
# Donoho and Johnstone's Blocks: where it jumps, of 1,000 rows, and by how much.
BLOCKS = {100: 4, 130: -5, 150: 3, 230: -4, 250: 5, 400: -4.2, 440: 2.1}
BLOCKS |= {650: 4.3, 760: -3.1, 780: 2.1, 810: -4.2}


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - began


def blocks(rng):
    jumps = np.zeros(1000)
    jumps[list(BLOCKS)] = list(BLOCKS.values())
    return jumps.cumsum() + rng.normal(size=1000), list(BLOCKS)


def switching_ar(rng):
    truth = [150, 350, 500, 700, 850]
    lags = np.array([(0.9, 0), (-0.6, 0), (0.5, -0.7), (0, 0), (1.3, -0.5), (-0.8, 0)])
    values = np.zeros(1002)
    for row in range(1000):
        first, second = lags[np.searchsorted(truth, row, side="right")]
        values[row + 2] = first * values[row + 1] + second * values[row] + 0.1 * rng.normal()
    return values[2:], truth


def changing_correlation(rng, channels):
    """Three segments of 100 rows in which every channel alone is N(0, 1), and their graphs.

    Two channels follow the thesis. More are joined in a new random tree in each segment.
    """
    values, graphs = rng.normal(size=(3, 100, channels)), np.zeros((3, channels, channels), bool)
    for segment, (rows, graph) in enumerate(zip(values, graphs, strict=True)):
        order = rng.permutation(channels)
        for place, child in enumerate(order[1:], 1):
            parent = order[rng.integers(place)]
            strength = (0.75, 0, -0.75)[segment] if channels == 2 else rng.choice([-0.5, 0.5])
            rows[:, child] = strength * rows[:, parent] + np.sqrt(1 - strength**2) * rows[:, child]
            graph[child, parent] = graph[parent, child] = strength != 0
    return np.vstack(values), graphs


def long_steps(rng, rows, segments):
    """Steps of one to three noise deviations, at least a fifth of the mean length apart."""
    mean = rows // segments
    truth = np.arange(1, segments) * mean + rng.integers(-0.4 * mean, 0.4 * mean, segments - 1)
    levels = np.resize([0.75, -0.75], segments) + rng.uniform(-0.25, 0.75, segments) * np.resize(
        [1, -1], segments
    )
    return np.repeat(levels, np.diff([0, *truth, rows])) + rng.normal(size=rows), truth.tolist()


def run_coal():
    for algorithm in ("offline", "online", "particles"):
        model = exact.Poisson(alpha=1.66, beta=1.0)
        result = exact.segment(coal(), model, rate=0.01, algorithm=algorithm, particles=50)
        print(f"{algorithm:10} {result.log_evidence:.4f}", result.count_probs[2:6].round(4), result)


def run_simulations():
    for make, likelihood in (
        (blocks, "auto"),
        (blocks, "independent"),
        (switching_ar, "autoregressive"),
    ):
        right, scores, gaps = 0, [], []
        for seed in SEEDS:
            values, truth = make(np.random.default_rng(seed))
            offline, online, particles = (
                exact.segment(values, likelihood, algorithm=algorithm)
                for algorithm in ("offline", "online", "particles")
            )
            right += len(offline.changepoints) == len(truth)
            scores.append(covering(offline.changepoints, truth, len(values)))
            gaps.append(
                [
                    np.abs(other.change_probs - offline.change_probs).max()
                    for other in (online, particles)
                ]
            )
        online_gap, particles_gap = np.max(gaps, axis=0)
        print(
            f"{make.__name__:13} {likelihood:15} right count {right}/{len(SEEDS)}  "
            f"covering {np.mean(scores):.3f}  largest gap in change_probs: "
            f"online {online_gap:.0e}, particles {particles_gap:.0e}"
        )


def run_correlation():
    for channels in (2, 10, 20):
        for likelihood in ("independent", "full", "graphical"):
            counts, scores, seconds, edges = [], [], [], np.zeros(3, int)
            for seed in SEEDS:
                values, graphs = changing_correlation(np.random.default_rng(seed), channels)
                result, took = timed(exact.segment, values, likelihood)
                counts.append(len(result.changepoints) + 1)
                scores.append(covering(result.changepoints, [100, 200], 300))
                seconds.append(took)
                if result.graphs and len(result.graphs) == 3:
                    edges += np.sum([graphs & result.graphs, graphs, result.graphs], (1, 2, 3))
            line = f"{channels:2} channels {likelihood:12} segments {counts}"
            line += f"  covering {np.mean(scores):.3f}  {np.median(seconds):.2f} s"
            if edges[1]:
                line += (
                    f"  edge recall {edges[0] / edges[1]:.2f} precision {edges[0] / edges[2]:.2f}"
                )
            print(line)


def run_noise():
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)

    def spiked():
        values = rng.normal(size=300)
        values[rng.integers(300, size=4)] += 10 ** rng.uniform(1, 6, 4)
        return values

    kinds = {
        "Gaussian": partial(rng.normal, size=300),
        "Gaussian, four wild values": spiked,
        "Student, 3 degrees": partial(rng.standard_t, 3, 300),
        "exponential": partial(rng.exponential, size=300),
        "AR(1), 0.5": lambda: lfilter([1], [1, -0.5], rng.normal(size=400))[100:],
        "AR(1), 0.9": lambda: lfilter([1], [1, -0.9], rng.normal(size=400))[100:],
        "random walk": lambda: rng.normal(size=300).cumsum(),
    }
    for name, draw in kinds.items():
        alarms = sum(bool(exact.segment(draw()).changepoints) for _ in range(100))
        print(f"{name:28} a change in {alarms} of 100 series")


def run_tcpd(folder):
    from datasets import load

    compared = []
    for case in load(folder, "tcpd"):
        result, seconds = timed(exact.segment, case.values)
        scores = [
            score(result.changepoints, case.annotations, len(case.values))
            for score in (covering, f1)
        ]
        print(
            f"{case.name:20} covering {scores[0]:.3f}  F1 {scores[1]:.3f}  "
            f"{len(result.changepoints):2} changes  {seconds:.2f} s"
        )
        if case.name not in NOT_COMPARED:
            compared.append(scores)
    print("mean of {}: covering {:.3f}  F1 {:.3f}".format(len(compared), *np.mean(compared, 0)))


def run_bees(folder):
    from datasets import load

    models = {
        "independent": exact.Regression(basis="autoregressive", orders=1),
        "full": exact.FullCovariance(basis="autoregressive", order=1),
    }
    for case in load(folder, "bees"):
        for name, model in models.items():
            found, rows = exact.segment(case.values, model).changepoints, len(case.values)
            print(
                f"{case.name} {name:12} {len(found)} changes of {len(case.annotations[0])}  "
                f"covering {covering(found, case.annotations, rows):.3f}  "
                f"F1 {f1(found, case.annotations, rows):.3f}"
            )


def run_package():
    import torch
    from bayesian_changepoint_detection import geometric_prior, offline_changepoint_detection
    from bayesian_changepoint_detection.offline_likelihoods import StudentT

    torch.set_num_threads(1)
    values, _ = long_steps(np.random.default_rng(0), 5000, 5)
    # The package's default Normal-Gamma prior, in the thesis's terms.
    model = exact.Regression(orders=0, nu=2.0, gamma=2.0, delta2=1.0, mean=0.0)
    ours = partial(exact.segment, likelihood=model, rate=0.001, algorithm="offline", outliers=None)
    ours(values[:50])
    result, our_seconds = timed(ours, values)
    (evidence, _, changes), their_seconds = timed(
        offline_changepoint_detection,
        torch.tensor(values),
        partial(geometric_prior, p=0.001),
        StudentT("cpu"),
    )
    gap = np.abs(changes.exp().sum(0).numpy() - result.change_probs[1:]).max()
    print(f"seamline             {our_seconds:6.2f} s  log evidence {result.log_evidence:.4f}")
    print(f"bayesian-changepoint {their_seconds:6.2f} s  log evidence {evidence[0]:.4f}")
    print(f"ratio {their_seconds / our_seconds:.0f}, largest gap in change_probs {gap:.0e}")


def run_million():
    values, truth = long_steps(np.random.default_rng(0), 1_000_000, 1000)
    result, seconds = timed(exact.segment, values)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    low, high = result.intervals(0.9).T
    held = np.mean(np.any((low[:, None] <= truth) & (truth <= high[:, None]), axis=0))
    print(
        f"{result.algorithm}: {seconds:.1f} s, peak {peak / 1e6:.0f} MB, "
        f"{len(result.changepoints)} changes of {len(truth)}, {held:.0%} inside a 90% interval, "
        f"covering {covering(result.changepoints, truth, len(values)):.3f}"
    )


def run_start():
    program = "import numpy as np, seamline; seamline.exact.segment(np.random.randn(500))"
    with tempfile.TemporaryDirectory() as cache:
        for name in ("compiling", "cached", "cached"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            _, seconds = timed(
                subprocess.run, [sys.executable, "-c", program], env=environment, check=True
            )
            print(f"a new process on 500 rows, {name}: {seconds:.2f} s")


def main():
    parts = {name[4:]: part for name, part in globals().items() if name.startswith("run_")}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?")
    arguments = parser.parse_args()
    logging.getLogger("seamline").setLevel(logging.ERROR)
    if arguments.part not in ("tcpd", "bees"):
        parts[arguments.part]()
    elif arguments.folder:
        parts[arguments.part](arguments.folder)
    else:
        parser.error(f"{arguments.part} needs the data folder")


if __name__ == "__main__":
    main()
