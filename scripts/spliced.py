"""Long recordings of two to four regimes that drift, burst and have sub-classes.

They are spliced from the other sets, and test the choice of the number of segments.
"""

from collections.abc import Iterator
from pathlib import Path

import datasets
import numpy as np
from datasets import Case

_SOURCES = ("finch", "ludb", "gestures", "gait", "muscles", "eyes")


def recordings(folder: Path, each: int = 6, seed: int = 0) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for name in _SOURCES:
        runs = [np.load(path)["x"] for path in sorted((folder / name / "train").glob("*.npz"))]
        for at in range(each):
            yield _case(f"channels {name} {at}", _of_channels(runs, rng))
    cases = [
        it for it in datasets.load(folder, "tssb") if it.annotations[0] and len(it.values) > 2500
    ]
    for at in rng.choice(len(cases), 3 * each):
        classes = np.split(cases[at].values[:, 0], cases[at].annotations[0])
        yield _case(f"classes {cases[at].name}", [_varied(it, rng) for it in classes[:3]])
    # Regimes need not be of like length, and a rule must not count on that.
    for at in rng.choice(len(cases), 4 * each):
        classes = sorted(np.split(cases[at].values[:, 0], cases[at].annotations[0]), key=len)
        usual = _varied(classes[-1], rng)
        before, after = np.split(usual, [int(len(usual) * rng.uniform(0.3, 0.7))])
        episode = classes[-2][: int(len(usual) * rng.uniform(0.1, 0.3))]
        yield _case(f"episodes {cases[at].name}", [before, episode, after])


def _case(name: str, regimes: list[np.ndarray]) -> Case:
    changes = np.cumsum(list(map(len, regimes)))[:-1].tolist()
    return Case(name, np.concatenate(regimes)[:, None], [changes])


def _of_channels(runs: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """A regime is one channel, over one run after another. So the people are its sub-classes.

    Neighbouring regimes are also played at unlike speeds, and in opposite directions.
    """
    regimes = []
    for at in range(rng.integers(2, 5)):
        channel, rows = rng.integers(runs[0].shape[1]), int(rng.integers(2500, 7000))
        own = (np.nan_to_num(runs[index][:, channel]) for index in rng.permutation(len(runs)))
        stream = np.concatenate([(each - each.mean()) / each.std() for each in own])
        regimes.append(_played(stream[:: (-1) ** at], np.full(rows, 0.6 if at % 2 else 1.0)))
    return regimes


def _varied(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One class, whose gain and speed wander, and on which bursts of noise fall."""
    rows = len(signal)

    def wandering(spread: float) -> np.ndarray:
        knots = rng.normal(0, spread, 5)
        return np.exp(np.interp(np.linspace(0, 4, rows), range(5), knots))

    speeds = wandering(0.08)
    values = _played(signal, speeds / speeds.mean()) * wandering(0.2)
    for first in rng.integers(rows, size=rng.poisson(1)):
        burst = values[first : first + int(rows * rng.uniform(0.03, 0.12))]
        burst += rng.normal(0, signal.std() * rng.uniform(0.3, 1), len(burst))
    return values


def _played(signal: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    return np.interp(speeds.cumsum(), np.arange(len(signal)), signal)
