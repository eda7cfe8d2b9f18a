"""How much each change of a path is worth."""

import numpy as np
from jaxtyping import Float, Int


def strengths(
    log_lik: Float[np.ndarray, "time regime"], edges: Int[np.ndarray, " edge"]
) -> Float[np.ndarray, " change"]:
    """The nats lost by giving both sides of each change to one regime, once weaker ones are gone.

    Backward elimination. Were the others kept, a great change beside a brief, needless segment
    would seem to be worth only that segment.
    """
    sums = np.column_stack([np.add.reduceat(each, edges[:-1], dtype=float) for each in log_lik.T])
    found, left = np.zeros(len(sums) - 1), np.arange(len(sums) - 1)
    # The strongest change that has gone from each stretch. None that outlasts it ranks lower.
    gone = np.zeros(len(sums))
    while len(left):
        best = sums.max(1)
        loss = best[:-1] + best[1:] - (sums[:-1] + sums[1:]).max(1)
        loss = np.maximum(loss, np.maximum(gone[:-1], gone[1:]))
        # All that are weaker than both neighbours go at once. Of equals, every other one does.
        falls = np.where(np.arange(len(loss) - 1) % 2, loss[1:] <= loss[:-1], loss[1:] < loss[:-1])
        goes = np.append(True, falls) & np.append(~falls, True)
        found[left[goes]] = gone[1:][goes] = loss[goes]
        firsts = np.flatnonzero(np.append(True, ~goes))
        sums, gone = np.add.reduceat(sums, firsts), np.maximum.reduceat(gone, firsts)
        left = left[~goes]
    return found
