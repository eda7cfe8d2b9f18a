"""Made-up runs of many brief segments."""

import numpy as np

from seamline.data import Series
from seamline.scores import adjusted_rand

LEVELS = np.array([[0, 0], [4, 0], [0, 4], [4, 4]])


def brief_runs(count, seed=0, ring=None, offset=0.0, lengths=(1, 9), segments=150):
    """Regimes of four levels, at random or in a `ring`. Each run has an `offset` of its own."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        regimes = np.cumsum(rng.integers(1, 4, segments)) % 4
        if ring:
            regimes = np.array(ring)[(rng.integers(99) + np.arange(segments)) % len(ring)]
        labels = np.repeat(regimes, rng.integers(*lengths, segments))
        values = LEVELS[labels] + 0.7 * rng.normal(size=(len(labels), 2))
        runs.append(
            Series(values + offset * rng.normal(size=2), f"run{index}", ["a", "b"], None, labels)
        )
    return runs


def beats(count, seed=0):
    """A sharp wave, a gap, a slow wave and a rest, which every run shows through its own leads."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        lengths = (np.tile([8, 14, 24, 40], 10) * rng.uniform(0.85, 1.15, 40)).astype(int)
        labels = np.repeat(np.tile(np.arange(4), 10), lengths)
        along = np.concatenate([(np.arange(rows) + 0.5) / rows for rows in lengths])
        waves = np.c_[
            (labels == 0) * np.sin(2 * np.pi * along), (labels == 2) * np.sin(np.pi * along)
        ]
        leads = np.array([[3], [1]]) * rng.normal(0.7, 0.7, (2, 4))
        values = waves @ leads + 0.05 * rng.normal(size=(len(labels), 4))
        runs.append(Series(values, f"run{index}", list("abcd"), None, labels))
    return runs


def rand_of(model, runs):
    found = np.concatenate([result.regimes for result in model.segment(runs)])
    return adjusted_rand(found, np.concatenate([run.labels for run in runs]))
