"""Simulated runs whose regimes are known, for the demo, the tests and the benchmarks."""

import numpy as np

from seamline.checks import check_whole
from seamline.data import systems
from seamline.data.series import Series
from seamline.data.systems import Simulated
from seamline.errors import SeamlineError

__all__ = ["runs"]

_MOST_RUNS = 1_000_000  # Some GB already.


def runs(name: str, count: int = 16, seed: int = 0) -> list[Series]:
    """`count` runs, with the true regimes as their labels.

    The regimes of "demo" and "rotation" come in order. Those of "ball", "three_mode", "track",
    "spikes", "pixels" and "pendulum" recur.
    """
    if name not in _SIMULATORS:
        raise SeamlineError(
            f"there is no simulator {name!r}. Choose among {', '.join(_SIMULATORS)}."
        )
    rng = np.random.default_rng(check_whole("seed", seed, 0))
    simulated = (_SIMULATORS[name](rng) for _ in range(check_whole("count", count, 1, _MOST_RUNS)))
    return [
        Series(values, f"{name}-{seed}-{index}", columns, labels=labels)
        for index, (values, labels, columns) in enumerate(simulated)
    ]


def _demo(rng: np.random.Generator) -> Simulated:
    """A pump that idles, runs under load, then shakes: a change of level, then one of rhythm."""
    labels = np.repeat([0, 1, 2], rng.integers(90, 220, 3))
    noise = rng.normal(size=(len(labels), 2))
    pressure = np.array([2.0, 2.6, 2.6])[labels] + 0.2 * noise[:, 0]
    phase = rng.uniform(0, 2 * np.pi) + np.cumsum(np.array([0.25, 0.25, 0.55])[labels])
    vibration = np.sin(phase) + 0.25 * noise[:, 1]
    return np.column_stack([pressure, vibration]), labels, ["pressure", "vibration"]


def _rotation(rng: np.random.Generator) -> Simulated:
    """A state in the plane that turns at three speeds, seen through a noisy nonlinear map.

    The state's distribution is the same in all three, so means and variances tell nothing.
    """
    labels = np.repeat([0, 1, 2], rng.integers(40, 81, 3))
    turns, damping = np.exp(1j * np.array([0.2, 0.6, 1.1])), 0.97
    kicks = rng.normal(size=(len(labels), 2)) @ np.array([1, 1j])
    state = kicks.copy()
    for row in range(1, len(labels)):
        state[row] = damping * turns[labels[row]] * state[row - 1]
        state[row] += np.sqrt(1 - damping**2) * kicks[row]
    seen = np.tanh(
        np.column_stack([state.real + 0.3 * state.imag**2, state.imag - 0.5 * state.real])
    )
    return seen + 0.1 * rng.normal(size=seen.shape), labels, ["first", "second"]


def _ball(rng: np.random.Generator) -> Simulated:
    """A ball between walls at 0 and 10, at a speed of up to 0.5 a row. It goes up (1) or down."""
    speed = rng.uniform(-0.5, 0.5)
    unfolded = (rng.uniform(0, 10) + speed * np.arange(100)) % 20
    height = 10 - np.abs(unfolded - 10) + 0.1 * rng.normal(size=100)
    return height[:, None], ((unfolded < 10) == (speed > 0)).astype(np.int64), ["height"]


_SIMULATORS = {"demo": _demo, "rotation": _rotation, "ball": _ball} | {
    each.__name__: each
    for each in (
        systems.three_mode,
        systems.track,
        systems.spikes,
        systems.pixels,
        systems.pendulum,
    )
}
