"""The search over numbers of regimes, which every start uses with its own score."""

from collections.abc import Callable

# Counts tried past the best: many where dynamic programming makes each cheap.
PATIENCE, EXACT_PATIENCE = 2, 8


def best_of(score: Callable[[int], float], most: int, patience: int = PATIENCE) -> int:
    """The count from 1 to `most` that scores best, giving up `patience` counts past the best."""
    best, best_score = 1, score(1)
    for count in range(2, most + 1):
        if count > best + patience:
            break
        if (value := score(count)) > best_score:
            best, best_score = count, value
    return best
