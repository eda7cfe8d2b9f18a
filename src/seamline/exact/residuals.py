"""What is left of a channel once each segment's line, and its share of the inputs, are removed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.exact.clock import Time
from seamline.exact.context import Context
from seamline.exact.scale import Channel

Table = Float[np.ndarray, "time column"]


@dataclass(frozen=True)
class Pieces:
    """Rows cut into segments, in each of which a regression has coefficients of its own."""

    segments: Int[np.ndarray, " time"]
    time: Time
    #: The regression's columns, beside an intercept.
    basis: Table

    @staticmethod
    def of(changepoints: list[int], context: Context, slopes: bool = True) -> Pieces:
        segments = np.searchsorted(changepoints, np.arange(len(context.time)), side="right")
        basis = np.column_stack([context.inputs, *[context.time] * slopes])
        return Pieces(segments, context.time, basis)

    @property
    def usable(self) -> Bool[np.ndarray, " time"]:
        return ~np.isnan(self.basis).any(axis=1)

    def at(self, rows: Int[np.ndarray, " row"]) -> Pieces:
        return Pieces(self.segments[rows], self.time[rows], self.basis[rows])

    def beside(self, column: Channel) -> Pieces:
        return replace(self, basis=np.column_stack([self.basis, column]))

    def residuals(self, channel: Channel) -> Channel:
        """NaN where the channel or an input is missing."""
        left, (seen,) = np.full(len(channel), np.nan), (~np.isnan(channel) & self.usable).nonzero()
        if len(seen):
            own = self if len(seen) == len(channel) else self.at(seen)
            left[seen] = own.leftover(channel[seen, None])[:, 0]
        return left

    def split(self, channel: Channel) -> list[Channel]:
        return [channel[first:last] for first, last in pairwise([*self._firsts, len(channel)])]

    def leftover(self, table: Table) -> Table:
        """The least-squares residuals of each column. Nothing may be missing."""
        for axis in self._axes if table.size else ():
            table = table - axis * self._summed(axis * table)
        return table

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " segment"]:
        return np.flatnonzero(np.diff(self.segments, prepend=-1))

    def _summed(self, table: Table) -> Table:
        """For each row, the sum over its segment."""
        sizes = np.diff(self._firsts, append=len(table))
        return np.repeat(np.add.reduceat(table, self._firsts), sizes, axis=0)

    @cached_property
    def _axes(self) -> list[Float[np.ndarray, "time 1"]]:
        """The basis, orthonormal within each segment; zero where earlier columns explain it."""
        axes: list[Table] = []
        for column in (np.ones((len(self.time), 1)), *(self.basis - self.basis[0]).T[:, :, None]):
            least = 1e-20 * self._summed(column**2)
            for axis in axes:
                column = column - axis * self._summed(axis * column)
            squares = self._summed(column**2)
            axes.append(column / np.sqrt(np.where(squares > least, squares, np.inf)))
        return axes
