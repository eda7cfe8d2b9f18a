"""A bounded sample of the rows, for work whose cost must not grow with the data."""

from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np
from jaxtyping import Int

_LONGEST_EXCERPT = 8192
# A run that must be seen from end to end is cut into so many patches, of which some are kept.
_PATCHES, _SHORTEST_PATCH = 256, 256
# Rather than keep fewer whole runs than this, patches are taken.
_FEWEST_RUNS = 4


def excerpts(
    lengths: Sequence[int], rows: int, longest: int | None = None
) -> list[tuple[int, slice]]:
    """Evenly spaced runs, or parts of long ones, of about so many `rows`; each with its run.

    Unless `longest` is given, runs stay whole where they all fit.
    """
    total, parts = sum(lengths), []
    longest = longest or (total if total <= rows else _LONGEST_EXCERPT)
    for index, length in enumerate(lengths):
        count = -(-length // longest)
        edges = (np.arange(count + 1) * length // count).tolist()
        parts += [(index, slice(*pair)) for pair in pairwise(edges)]
    kept = int(np.clip(len(parts) * rows // total, 1, len(parts)))
    return [parts[at * len(parts) // kept] for at in range(kept)]


def sampled_rows(lengths: Sequence[int], rows: int) -> list[tuple[int, Int[np.ndarray, " row"]]]:
    """About so many `rows`, by their run: whole runs, or patches from end to end of a few."""
    fitting = len(lengths) * rows // sum(lengths)
    count = min(len(lengths), max(_FEWEST_RUNS, fitting))
    chosen = [at * len(lengths) // count for at in range(count)]
    own = [lengths[index] for index in chosen]
    # With runs that fit on average, the budget gives way rather than a run be left with gaps.
    budget = rows if fitting < count else sum(own)
    parts = excerpts(own, budget, max(_SHORTEST_PATCH, int(np.median(own)) // _PATCHES))
    return [
        (chosen[at], np.concatenate([np.arange(each.start, each.stop) for _, each in patches]))
        for at, patches in groupby(parts, lambda patch: patch[0])
    ]
