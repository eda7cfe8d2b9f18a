"""Made-up runs that each call for another kind of start."""

import numpy as np
from scipy.signal import lfilter

from seamline.data import Series


def labelled(values, labels, index):
    return Series(values, f"run{index}", [f"c{at}" for at in range(values.shape[1])], None, labels)


def batches(count, seed=0):
    """Four stages, of which one is long and climbs. Each switches other channels off."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        labels = np.repeat(range(4), rng.integers([8, 20, 150, 30], [30, 40, 220, 60]))
        on = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])[labels]
        noise = lfilter([1], [1, -0.8], rng.normal(size=on.shape), axis=0)
        flows = on * (rng.uniform(8, 12, 2) + 0.3 * noise)
        weight = np.cumsum(labels == 2) * rng.uniform(0.8, 1.2) + rng.normal(size=len(labels))
        runs.append(labelled(np.c_[flows, weight].round(2), labels, index))
    return runs


def blows(count, seed=0):
    """Quiet, and then two blows that each die away."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        lengths = rng.integers([150, 150, 300], [300, 300, 500])
        fades = [np.full(lengths[0], 0.02)]
        fades += [0.05 + rng.uniform(1, 3) * np.exp(-np.arange(rows) / 50) for rows in lengths[1:]]
        values = np.concatenate(fades)[:, None] * rng.normal(size=(lengths.sum(), 2))
        runs.append(labelled(values, np.repeat(range(3), lengths), index))
    return runs


def crossed(count, seed=0):
    """Brief regimes that differ in nothing but the sign of a correlation."""
    rng, runs = np.random.default_rng(seed), []
    for index in range(count):
        labels = np.repeat(np.arange(80) % 2, rng.integers(4, 16, 80))
        first, noise = rng.normal(size=(2, len(labels)))
        runs.append(labelled(np.c_[first, (2 * labels - 1) * first + 0.1 * noise], labels, index))
    return runs
