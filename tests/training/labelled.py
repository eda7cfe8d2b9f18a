"""Made-up runs of named regimes, and tables of what is known of them."""

import numpy as np
import pandas as pd

from seamline.data import Series

NAMES = ["rest", "007", "Heben, schwer"]
LEVELS = np.array([[0, 0], [3, 0], [0, 3]])


def runs_of(count, seed=0, order=None, levels=LEVELS, gain=0.0, offset=0.0):
    """Each run has a gain and an offset of its own, with these standard deviations."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        regimes = order or np.cumsum(rng.integers(1, 3, 9)) % 3
        labels = np.repeat(regimes, rng.integers(20, 50, len(regimes)))
        values = levels[labels] + rng.normal(size=(len(labels), 2))
        values = values * np.exp(gain * rng.normal(size=2)) + offset * rng.normal(size=2)
        runs.append(Series(values, f"run{index}", ["a", "b"], labels=labels))
    return runs


def table_of(runs, clicks=False):
    rows = []
    for run in runs:
        starts = np.flatnonzero(np.diff(run.labels, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(run)], strict=True):
            span = ((2 * start + end) // 3, None) if clicks else (start, end)
            rows.append((run.name, NAMES[run.labels[start]], *span))
    return pd.DataFrame(rows, columns=["series", "regime", "start", "end"])


def accuracy(model, runs, names=NAMES):
    found = np.concatenate([np.array(r.names)[r.regimes] for r in model.segment(runs)])
    return np.mean(found == np.array(names)[np.concatenate([run.labels for run in runs])])
