"""The rows that the start `latent` learns from, and those that it holds out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from seamline.init.excerpts import excerpts
from seamline.init.initialiser import Paths
from seamline.model.dynamics.tied.system import FARTHEST, Potentials
from seamline.model.observations import Observations
from seamline.model.scaling import Run
from seamline.model.terms import Batch

# Rows in all, rows in a piece of recurring regimes, and rows in a patch of a long ordered run.
_MOST_ROWS, PIECE_ROWS, _PATCH_ROWS = 20_000, 512, 128
# One piece in so many is held out, if there are at least so many.
_HELD_EVERY, _FEWEST_PIECES = 4, 8


@dataclass(frozen=True)
class Pieces:
    """Stretches of scaled runs, padded to one length. Cells that are not seen are 0."""

    values: Float[np.ndarray, "piece time channel"]
    seen: Float[np.ndarray, "piece time channel"]
    #: A one, and the inputs.
    known: Float[np.ndarray, "piece time known"]
    #: Where each piece and row come from. The padding is row -1.
    runs: Int[np.ndarray, " piece"]
    rows: Int[np.ndarray, "piece time"]
    #: A trained encoder's, which then stand in for the values.
    potentials: Potentials | None = None

    @staticmethod
    def of(runs: Sequence[Run], order: Paths | None) -> "Pieces":
        """Given a guess at regimes in an `order`, each piece goes from end to end of a run."""
        parts = _cut([len(run) for run in runs]) if order is None else _thinned(order)
        return Pieces.at(runs, parts)

    @staticmethod
    def at(runs: Sequence[Run], parts: Sequence[tuple[int, Int[np.ndarray, " row"]]]) -> "Pieces":
        """Each part is a run's index and some of its rows."""
        rows = np.full((len(parts), max(len(own) for _, own in parts)), -1)
        values, seen = np.zeros((2, *rows.shape, runs[0].values.shape[1]))
        known = np.ones(
            (*rows.shape, 1 + (0 if runs[0].inputs is None else runs[0].inputs.shape[1]))
        )
        for at, (index, own) in enumerate(parts):
            run, place = runs[index], (at, slice(len(own)))
            rows[place], values[place], seen[place] = own, run.values[own], run.seen[own]
            if run.inputs is not None:
                known[place][:, 1:] = run.inputs[own]
        sources = np.array([index for index, _ in parts])
        return Pieces(values.clip(-FARTHEST, FARTHEST) * seen, seen, known, sources, rows)

    def __getitem__(self, chosen: Int[np.ndarray, " piece"]) -> "Pieces":
        arrays = self.values, self.seen, self.known, self.runs, self.rows
        found = Pieces(*(each[chosen] for each in arrays))
        return found.under(self.potentials and Potentials(*(it[chosen] for it in self.potentials)))

    def __len__(self) -> int:
        return len(self.runs)

    def under(self, potentials: Potentials | None) -> "Pieces":
        return replace(self, potentials=potentials)

    @cached_property
    def inside(self) -> Bool[np.ndarray, "piece time"]:
        return self.rows >= 0

    @cached_property
    def lengths(self) -> Int[np.ndarray, " piece"]:
        return self.inside.sum(1)

    @cached_property
    def fresh(self) -> Bool[np.ndarray, "piece time"]:
        """The rows that do not follow the one before them."""
        return np.diff(self.rows, prepend=-2) != 1

    @cached_property
    def is_learned(self) -> Bool[np.ndarray, " piece"]:
        return (np.arange(len(self)) % _HELD_EVERY != 1) | (len(self) < _FEWEST_PIECES)

    @cached_property
    def learned(self) -> "Pieces":
        return self[np.flatnonzero(self.is_learned)]

    @cached_property
    def held_out(self) -> "Pieces | None":
        return None if self.is_learned.all() else self[np.flatnonzero(~self.is_learned)]

    def crops(self, count: int, rows: int, rng: np.random.Generator) -> "Pieces":
        chosen = rng.choice(len(self), count, p=self.lengths / self.lengths.sum())
        firsts = rng.integers(np.maximum(self.lengths[chosen] - rows, 0) + 1)
        at = chosen[:, None], firsts[:, None] + np.arange(min(rows, self.rows.shape[1]))
        return Pieces(
            self.values[at], self.seen[at], self.known[at], self.runs[chosen], self.rows[at]
        )

    def batch(self, partial: bool) -> Batch:
        """As a network takes them."""
        arrays = self.values.astype(np.float32), self.seen > 0, ~self.fresh, self.lengths
        inputs = [self.known[..., 1:].astype(np.float32)] * (self.known.shape[2] > 1)
        given = Observations(*map(torch.from_numpy, (*arrays, *inputs)))
        return Batch(given, torch.ones(len(self)), partial=partial)

    def unpadded(self, paths: Int[np.ndarray, "piece time"]) -> Paths:
        return [path[:length] for path, length in zip(paths, self.lengths, strict=True)]

    def labels(self, paths: Paths) -> Int[np.ndarray, "piece time"]:
        """From a path for each run."""
        return np.stack([paths[run][rows] for run, rows in zip(self.runs, self.rows, strict=True)])


def _cut(lengths: Sequence[int]) -> list[tuple[int, Int[np.ndarray, " row"]]]:
    parts = excerpts(lengths, _MOST_ROWS, int(min(PIECE_ROWS, 2 * np.median(lengths))))
    return [(index, np.arange(rows.start, rows.stop)) for index, rows in parts]


def _thinned(paths: Paths) -> list[tuple[int, Int[np.ndarray, " row"]]]:
    """A long run gives patches from all along it, and one around each change."""
    kept = min(len(paths), max(_FEWEST_PIECES, len(paths) * _MOST_ROWS // sum(map(len, paths))))
    share, parts = min(_MOST_ROWS // kept + PIECE_ROWS, _MOST_ROWS // 4), []
    for index in (np.arange(kept) * len(paths) // kept).tolist():
        rows = np.arange(len(paths[index]))
        if len(rows) > share:
            firsts = np.linspace(0, len(rows) - _PATCH_ROWS, share // _PATCH_ROWS).astype(np.int64)
            firsts = np.r_[firsts, np.flatnonzero(np.diff(paths[index])) - _PATCH_ROWS // 2]
            rows = np.unique((firsts[:, None] + np.arange(_PATCH_ROWS)).clip(0, len(rows) - 1))
        parts.append((index, rows))
    return parts
