"""Simulated systems whose regimes recur, and live in a state that is not seen directly."""

import numpy as np
from jaxtyping import Float, Int

Simulated = tuple[Float[np.ndarray, "time channel"], Int[np.ndarray, " time"], list[str]]


def three_mode(rng: np.random.Generator) -> Simulated:
    """A state in the plane that creeps, or turns slowly or fast. Each regime has its own view."""
    labels = _stints(rng, 200, rng.choice([10, 16, 24, 36], 20))
    turns, pushes = 0.98 * np.exp([0j, 0.35j, 0.75j]), np.array([0.01, 0.2j, -0.25])
    kicks = 0.1 * _complex_noise(rng, len(labels))
    state = _carried(turns[labels], pushes[labels] + kicks, 1.5 * _complex_noise(rng, 1)[0])
    views, levels = np.array([0.5 - 0.4j, 0.2 + 0.9j, -0.9 + 0.3j]), np.array([1.0, -0.3, 0.3])
    seen = (views[labels] * state).real + levels[labels] + 0.15 * rng.normal(size=len(labels))
    return seen[:, None], labels, ["signal"]


def track(rng: np.random.Generator) -> Simulated:
    """A car on two straights and two bends, which its position chooses, in ten noisy channels."""
    place, places, labels = complex(rng.uniform(-2, 2), 1.2), [], []
    for kick in 0.01 * _complex_noise(rng, 400):
        if abs(place.real) > 2:
            regime = 1 if place.real > 0 else 3
            centre, turn = (2, -0.12j) if regime == 1 else (-2, -0.09j)
            place = centre + (place - centre) * np.exp(turn)
        else:
            regime = 0 if place.imag > 0 else 2
            speed, lane = (0.12, 1.2) if regime == 0 else (-0.22, -1.2)
            place += speed + 0.05j * (lane - place.imag)
        places.append(place := place + kick)
        labels.append(regime)
    views = 0.6 * _complex_noise(np.random.default_rng(0), 10)
    seen = np.outer(places, views).real + 0.25 * rng.normal(size=(len(places), len(views)))
    return seen, np.array(labels), [f"sensor {at}" for at in range(len(views))]


def spikes(rng: np.random.Generator) -> Simulated:
    """A noisy state that turns at one of three rates, and drives 30 Poisson neurons."""
    state, labels = _turning(rng)
    tuning = np.linspace(0.5, 1.0, 30) * np.exp(2.4j * np.arange(30))
    counts = rng.poisson(0.5 * np.exp(np.outer(state, tuning).real))
    return counts.astype(float), labels, [f"neuron {at}" for at in range(len(tuning))]


def pixels(rng: np.random.Generator) -> Simulated:
    """The same state, as a blurred dot in a noisy film of 10 by 10."""
    state, labels = _turning(rng)
    grid = np.add.outer(1j * (side := np.linspace(-3, 3, 10)), side).ravel()
    film = np.exp(-(np.abs(state[:, None] - grid) ** 2) / 1.2)
    names = [f"pixel {at}" for at in range(len(grid))]
    return film + 0.15 * rng.normal(size=film.shape), labels, names


def pendulum(rng: np.random.Generator) -> Simulated:
    """A shaken pendulum of three lengths. Only its sideways position is seen, in heavy noise."""
    labels = _stints(rng, 500, rng.integers(60, 160, 10))
    angle, speed, angles = 0.5 * rng.normal(), 0.0, []
    for rate, shake in zip(np.array([0.2, 0.36, 0.6])[labels], rng.normal(size=500), strict=True):
        speed = 0.96 * speed - rate**2 * np.sin(angle) + 0.13 * rate * shake
        angles.append(angle := angle + speed)
    return (np.sin(angles) + 0.25 * rng.normal(size=500))[:, None], labels, ["position"]


def _turning(rng: np.random.Generator) -> tuple[np.ndarray, Int[np.ndarray, " time"]]:
    labels = _stints(rng, 400, rng.integers(40, 120, 10))
    turns, kicks = 0.98 * np.exp([0.1j, 0.28j, -0.2j]), _complex_noise(rng, len(labels) + 1)
    return _carried(turns[labels], 0.2 * kicks[1:], kicks[0]), labels


def _stints(
    rng: np.random.Generator, rows: int, lengths: Int[np.ndarray, " segment"]
) -> Int[np.ndarray, " time"]:
    """Three regimes, none twice in a row."""
    regimes = (rng.integers(3) + rng.integers(1, 3, len(lengths)).cumsum()) % 3
    return np.repeat(regimes, lengths)[:rows]


def _carried(factors: np.ndarray, pushes: np.ndarray, state: complex) -> np.ndarray:
    steps = zip(factors, pushes, strict=True)
    return np.array([state := factor * state + push for factor, push in steps])


def _complex_noise(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(size=(count, 2)) @ np.array([1, 1j])
