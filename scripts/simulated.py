"""Series for the accuracy benchmark: noise that never changes, and changes of known kind."""

import numpy as np
from datasets import Case
from scipy.signal import lfilter

NOISES = ("white", "ar", "sine")
KINDS = ("level", "variance", "frequency", "correlation")


def noise(kind: str, seed: int, rows: int = 1000) -> Case:
    rng = np.random.default_rng([NOISES.index(kind), seed])
    values = rng.normal(size=rows + 200)
    if kind == "ar":
        values = lfilter([1], [1, -0.9], values)
    elif kind == "sine":
        wave = np.sin(2 * np.pi * np.arange(len(values)) / rng.uniform(15, 120))
        values = wave + rng.uniform(0.1, 0.5) * values
    return Case(f"{kind}-{seed}", values[-rows:, None], [[]])


def changes(kind: str, strength: float, seed: int) -> Case:
    """Four segments of 100 to 400 rows, in two alternating states. `strength` runs from 0 to 1."""
    rng = np.random.default_rng([len(NOISES) + KINDS.index(kind), seed])
    lengths = rng.integers(100, 401, 4)
    odd = np.repeat([0, 1, 0, 1], lengths)
    first, second = rng.normal(size=(2, len(odd)))
    if kind == "level":
        channels = [first + odd * 0.7 * 7**strength]
    elif kind == "variance":
        channels = [first * (1.6 * 4**strength) ** odd]
    elif kind == "frequency":
        channels = [np.sin(np.cumsum(0.25 * (1.4 * 3**strength) ** odd)) + 0.3 * first]
    else:
        correlation = (0.4 + 0.55 * strength) * (1 - 2 * odd)
        channels = [first, correlation * first + np.sqrt(1 - correlation**2) * second]
    return Case(f"{kind}-{seed}", np.column_stack(channels), [np.cumsum(lengths)[:-1].tolist()])
