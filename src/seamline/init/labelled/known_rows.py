"""What is known of one run, as regimes that each row may be in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int

from seamline.model.network import Rows

UNKNOWN = -1


@dataclass(frozen=True)
class KnownRows:
    """Sorted stretches. One that is hidden is `UNKNOWN`, and tells nothing of its neighbours."""

    starts: Int[np.ndarray, " stretch"]
    ends: Int[np.ndarray, " stretch"]
    regimes: Int[np.ndarray, " stretch"]

    @property
    def marks(self) -> Int[np.ndarray, " mark"]:
        """The rows that are known singly."""
        return self.starts[(self.ends - self.starts == 1) & (self.regimes != UNKNOWN)]

    def hiding(self, hidden: Bool[np.ndarray, " stretch"]) -> "KnownRows":
        return replace(self, regimes=np.where(hidden, UNKNOWN, self.regimes))

    def cut_at(self, rows: Rows) -> "KnownRows":
        """The same rows, with a new stretch beginning at each of these that lies inside one."""
        cuts = np.setdiff1d(rows[self._holding(rows) >= 0], self.starts)
        starts = np.union1d(self.starts, cuts)
        return KnownRows(starts, np.union1d(self.ends, cuts), self.regimes[self._holding(starts)])

    def hides(self, rows: Rows) -> Bool[np.ndarray, " time"]:
        stretch = self._holding(rows)
        return (stretch >= 0) & (self.regimes[stretch] == UNKNOWN)

    def _holding(self, rows: Rows) -> Int[np.ndarray, " time"]:
        """The stretch that each row lies in, or -1."""
        before = np.searchsorted(self.starts, rows, side="right") - 1
        return np.where(rows < self.ends[before], before, -1)

    def at(self, rows: Rows) -> Int[np.ndarray, " time"]:
        """The regime of each of these rising rows. A stretch that they skip takes the nearest."""
        stretch = self._holding(rows)
        found = np.where(stretch >= 0, self.regimes[stretch], UNKNOWN)
        near = np.arange(*np.searchsorted(self.starts, rows[[0, -1]], side="right"))
        after = np.searchsorted(rows, self.starts[near])
        skipped = rows[after] >= self.ends[near]
        near, after = near[skipped], after[skipped]
        nearest = after - (self.starts[near] - rows[after - 1] <= rows[after] - self.ends[near])
        found[nearest] = np.where(found[nearest] == UNKNOWN, self.regimes[near], found[nearest])
        return found

    def allowed(self, rows: Rows, regimes: int, gap: int) -> Bool[np.ndarray, "time regime"]:
        """A row within `gap` rows of a stretch is in the regime of the one before or after it."""
        sides = self.at(rows)[:, None]
        if gap and (sides == UNKNOWN).any():
            beside, distance = self.neighbours(rows)
            beside[(distance.min(1) > gap) | (beside == UNKNOWN).any(1)] = UNKNOWN
            sides = np.where(sides == UNKNOWN, beside, sides)
        return (sides[:, :, None] == np.arange(regimes)).any(1) | (sides[:, :1] == UNKNOWN)

    def neighbours(self, rows: Rows) -> tuple[Int[np.ndarray, "time 2"], Int[np.ndarray, "time 2"]]:
        """The regimes of the stretches on both sides of each row, and how far off they are."""
        after = np.searchsorted(self.starts, rows, side="right")
        sides = np.stack([after - 1, after], 1).clip(0, len(self.starts) - 1)
        before_it, past_it = (
            self.starts[sides] - rows[:, None],
            rows[:, None] - self.ends[sides] + 1,
        )
        return self.regimes[sides], np.maximum(before_it, past_it).clip(0)


def pieces(paths: Sequence[Int[np.ndarray, " time"]]) -> list[Int[np.ndarray, " time"]]:
    """The stretches of the paths between their `UNKNOWN` rows."""
    split = (np.split(path, np.flatnonzero(np.diff(path == UNKNOWN)) + 1) for path in paths)
    return [piece for parts in split for piece in parts if piece[0] != UNKNOWN]
