"""A bounded sample of the rows, for work whose cost must not grow with the data."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

_LONGEST_EXCERPT = 8192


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
