"""A bounded sample of the rows, for work whose cost must not grow with the data."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

_LONGEST_EXCERPT = 8192


def excerpts(lengths: Sequence[int], rows: int) -> list[tuple[int, slice]]:
    """Evenly spaced runs, or parts of long ones, of about so many `rows`; each with its run."""
    total, parts = sum(lengths), []
    for index, length in enumerate(lengths):
        count = 1 if total <= rows else -(-length // _LONGEST_EXCERPT)
        edges = (np.arange(count + 1) * length // count).tolist()
        parts += [(index, slice(*pair)) for pair in pairwise(edges)]
    kept = int(np.clip(len(parts) * rows // total, 1, len(parts)))
    return [parts[at * len(parts) // kept] for at in range(kept)]
