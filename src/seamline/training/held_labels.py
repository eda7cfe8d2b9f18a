"""Which labels are kept back at first, to tell how good the model is and when it has learned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np
from jaxtyping import Float

from seamline.data import Series
from seamline.init.labelled.known_rows import KnownRows
from seamline.init.labelled.labels import Labels
from seamline.words import listed

# With fewer labelled runs, a whole one would be too much of what is known.
_FEWEST_RUNS = 3
_MOST_RUNS, _BLOCKS_A_RUN = 32, 20

#: A run's index, a first row and an end.
_Block = tuple[int, int, int]


@dataclass(frozen=True)
class LabelSplit:
    """`source` says in words what is `held`."""

    rest: Labels
    held: dict[int, KnownRows]
    source: str


def hold_out(labels: Labels, runs: Sequence[Series], holdout: float) -> LabelSplit:
    """Whole runs if there are enough, and otherwise parts of them. The same for every seed.

    Parts take twice the share `holdout`, since so few labels would otherwise say little.
    """
    known = labels.known
    whole = [(index, 0, len(runs[index])) for index in known]
    blocks = _spared(whole, labels, holdout, 1 / 2) if len(known) >= _FEWEST_RUNS else []
    source = "" if blocks else "parts of "
    blocks = blocks or _spared(list(_parts(known)), labels, min(2 * holdout, 1), 1 / 3)
    rest, held = dict(known), {}
    for index, own in groupby(blocks, lambda block: block[0]):
        edges = np.array([block[1:] for block in own]).ravel()
        cut = known[index].cut_at(edges)
        hidden = np.searchsorted(edges, cut.starts, side="right") % 2 == 1
        rest[index], held[index] = cut.hiding(hidden), cut.hiding(~hidden)
        if hidden.all():
            del rest[index]
    source += listed([runs[index].name for index in held], 4)
    return LabelSplit(replace(labels, known=rest), held, source)


def _parts(known: dict[int, KnownRows]) -> Iterator[_Block]:
    """From the middle of one stretch to that of a later one, so that each has a boundary."""
    for index, own in known.items():
        middles = (own.starts + own.ends) // 2
        edges = np.unique(middles[np.linspace(0, len(middles) - 1, _BLOCKS_A_RUN + 1).astype(int)])
        yield from ((index, first, end) for first, end in pairwise(edges.tolist()))


def _spared(blocks: list[_Block], labels: Labels, share: float, most: float) -> list[_Block]:
    """Evenly spaced blocks that take at most the share `most` of any regime's known rows."""

    def rows(index: int, first: int, end: int) -> Float[np.ndarray, " regime"]:
        own = labels.known[index]
        inside = own.ends.clip(first, end) - own.starts.clip(first, end)
        return np.bincount(own.regimes, inside, len(labels.names))

    wanted = min(int(np.ceil(round(share * len(blocks), 6))), _MOST_RUNS)
    spare = most * sum(rows(index, 0, own.ends[-1]) for index, own in labels.known.items())
    chosen = []
    for group in np.array_split(np.arange(len(blocks)), wanted) if wanted else []:
        for block in (blocks[at] for at in np.roll(group, -(len(group) // 2))):
            if ((taken := rows(*block)) <= spare).all():
                spare -= taken
                chosen.append(block)
                break
    return chosen
