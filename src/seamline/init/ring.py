"""Numbering regimes so that they follow each other in a ring."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import quadratic_assignment

from seamline.init.initialiser import Paths

# Random starts of the search for the best ring.
_RING_TRIES = 20


def switch_counts(paths: Paths, regimes: int) -> Float[np.ndarray, "regime regime"]:
    """How often each regime gives way to each other."""
    counts = np.zeros((regimes, regimes))
    for path in paths:
        np.add.at(counts, (path[:-1], path[1:]), 1)
    return counts * (1 - np.eye(regimes))


def ring_switches(ring: Sequence[int]) -> Bool[np.ndarray, "regime regime"]:
    """Which regime may follow which."""
    allowed = np.zeros((max(ring) + 1,) * 2, dtype=bool)
    allowed[ring, np.roll(ring, -1)] = True
    return allowed


def ring_numbers(paths: Paths, ring: Sequence[int]) -> Int[np.ndarray, " regime"]:
    """A new number for each regime, under which the most changes follow the `ring`.

    The ring may be turned at will. Of its turns, the one is taken in which most runs begin with
    its first entry.
    """
    allowed, rng = ring_switches(ring), np.random.default_rng(0)
    counts = switch_counts(paths, len(allowed))
    # The beginnings go on the diagonal, and all together count for less than one change.
    firsts = np.bincount([path[0] for path in paths], minlength=len(allowed)) / (len(paths) + 1)
    given, wanted = counts + np.diag(firsts), allowed + np.diag(np.arange(len(allowed)) == ring[0])
    options = {"maximize": True, "rng": rng, "P0": "randomized"}
    tries = [quadratic_assignment(given, wanted, options=options) for _ in range(_RING_TRIES)]
    numbers = max(tries, key=lambda each: each.fun).col_ind
    if len(ring) > len(allowed):
        return numbers
    return (numbers - numbers[firsts.argmax()]) % len(ring)


def on_ring(paths: Paths, ring: Sequence[int]) -> Paths:
    numbers = ring_numbers(paths, ring)
    return [numbers[path] for path in paths]
