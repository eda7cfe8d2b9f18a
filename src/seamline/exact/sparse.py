"""Changes that may touch only a few of many channels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from seamline.exact.context import Context
from seamline.exact.independent import Independent
from seamline.exact.model import Bounds, Evidence, Rows, Stats, Values
from seamline.jit import kernel


@dataclass(frozen=True)
class Sparse(Independent):
    """In each segment some channels start afresh, and the rest carry on as if nothing had changed.

    Were all to start afresh, each steady channel would charge every change for its parameters. It
    is equally likely that all do, about the root of their number, or about one; never none.
    """

    @property
    def size(self) -> int:
        return super().size + len(self.models)

    def features(
        self, values: Values, memory: Any = None, context: Context | None = None
    ) -> tuple[Rows, Any]:
        """Then each channel's log density given all its earlier rows, were they one segment."""
        inner, stats, before = memory or (
            None,
            np.zeros((1, self.size)),
            np.zeros(len(self.models)),
        )
        rows, inner = super().features(values, inner, context)
        whole = np.array([0]), np.array([len(rows)])
        steady = np.column_stack(list(self._each_grown(stats, *whole, rows)))
        return np.hstack([rows, np.diff(steady, axis=0, prepend=before[None])]), (
            inner,
            stats,
            steady[-1],
        )

    def grow(self, stats: Stats, first: Bounds, last: Bounds, rows: Rows) -> Evidence:
        channels, entries = len(self.models), np.sum(last - first)
        chances = np.array([channels**-0.5, 1 / channels])
        # For each entry: the evidence if all start afresh; a common factor, as a logarithm; and for
        # each chance, the weight of no fresh channel and that of one or more.
        sums, weights = np.zeros((entries, 2)), np.zeros((entries, 2, 2))
        weights[:, :, 0] = 1
        for at, fresh in enumerate(self._each_grown(stats, first, last, rows), start=-channels):
            steady = stats[:, at].copy()
            _add_channel(fresh, steady, first, last, rows[:, at].copy(), chances, sums, weights)
            stats[:, at] = steady
        some = weights[:, :, 1] @ (1 / (1 - (1 - chances) ** channels))
        with np.errstate(divide="ignore"):
            return np.logaddexp(sums[:, 0], sums[:, 1] + np.log(some)) - math.log(3)


@kernel(allocates=False)
def _add_channel(
    fresh: Evidence,
    steady: Float[np.ndarray, " segment"],
    first: Bounds,
    last: Bounds,
    densities: Float[np.ndarray, " time"],
    chances: Float[np.ndarray, " 2"],
    sums: Float[np.ndarray, "entry 2"],
    weights: Float[np.ndarray, "entry 2 2"],
) -> None:
    at = 0
    for segment in range(len(steady)):
        for row in range(first[segment], last[segment]):
            steady[segment] += densities[row]
            lesser = math.exp(-min(abs(fresh[at] - steady[segment]), 700.0))
            new, old = (1.0, lesser) if fresh[at] > steady[segment] else (lesser, 1.0)
            sums[at, 0] += fresh[at]
            sums[at, 1] += max(fresh[at], steady[segment])
            for kind in range(2):
                none, some = weights[at, kind, 0], weights[at, kind, 1]
                starts, stays = chances[kind] * new, (1 - chances[kind]) * old
                weights[at, kind, 0] = none * stays if none > 1e-280 * some else 0.0
                weights[at, kind, 1] = some * stays + (none + some) * starts
            largest = max(
                weights[at, 0, 0] + weights[at, 0, 1], weights[at, 1, 0] + weights[at, 1, 1]
            )
            if largest < 1e-20:
                sums[at, 1] += math.log(largest)
                for kind in range(2):
                    weights[at, kind, 0] /= largest
                    weights[at, kind, 1] /= largest
            at += 1
