"""The noise of a channel, and the spikes that stand out from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.errors import log
from seamline.jit import kernel

# Quantiles of the distance between two values of Gaussian noise, in standard deviations. They are
# good to three figures; more would move seeded results.
GAUSSIAN_DISTANCE = {0.5: 0.954, 0.75: 1.63, 0.95: 2.772727}
_UPPER_QUARTILE = GAUSSIAN_DISTANCE[0.75]


def noise_std(moves: Float[np.ndarray, " move"], quantile: float) -> float:
    """From the sizes of the moves from row to row, of which changes of level are too few to count.

    A higher `quantile` follows the noisiest regime, and sees noise where most values are tied.
    """
    return float(np.quantile(moves, quantile)) / GAUSSIAN_DISTANCE[quantile] if len(moves) else 0.0


class SpikeRule(NamedTuple):
    """A spike lies far from the running median, by the channel's noise and by the noise near it."""

    #: A level that lasts more than half of these rows is no spike.
    median_rows: int
    #: How many moves measure the noise nearby, so that a noisy segment is no run of spikes.
    nearby_moves: int
    #: Whether the moves past either end mirror those inside, or count as zero.
    mirror: bool

    def find(
        self, channel: Float[np.ndarray, " time"], height: float, deviations: float
    ) -> Int[np.ndarray, " spike"]:
        """The rows that stand out by `height`, and by `deviations` of the noise near them."""
        rows = np.flatnonzero(~np.isnan(channel))
        if np.isinf(height):
            return rows[:0]
        seen = channel[rows].astype(np.float64)
        # Most channels have no row that stands out at all, and then nothing need be compiled.
        lags = range(1, self.median_rows // 2 + 1)
        if not any((abs(seen[lag:] - seen[:-lag]) > height).any() for lag in lags):
            return rows[:0]
        return rows[_spikes(self, seen, float(height), float(deviations))]


@kernel
def _spikes(
    rule: SpikeRule, seen: Float[np.ndarray, " row"], height: float, deviations: float
) -> Bool[np.ndarray, " row"]:
    found = np.empty(len(seen), dtype=np.bool_)
    for row in range(len(seen)):
        found[row] = is_spike(rule, seen, row, height, deviations)
    return found


@kernel
def is_spike(
    rule: SpikeRule, seen: Float[np.ndarray, " row"], row: int, height: float, deviations: float
) -> bool:
    """For one row of a channel without gaps."""
    rows, reach, tall = len(seen), rule.median_rows // 2, False
    if rows < rule.median_rows:
        return False
    # A row that far from the median is as far from a row before it, which few rows are.
    for at in range(row - reach, row):
        tall |= abs(seen[row] - seen[abs(at)]) > height
    if not tall:
        return False
    around = np.empty(max(rule.median_rows, rule.nearby_moves))
    for at in range(rule.median_rows):
        _insert(around, at, seen[_reflected(row - reach + at, rows)])
    offset = abs(seen[row] - around[reach])
    for at in range(rule.nearby_moves):
        move = row - rule.nearby_moves // 2 + at
        move = min(_reflected(move, rows), rows - 2) if rule.mirror else move
        _insert(around, at, abs(seen[move + 1] - seen[move]) if 0 <= move < rows - 1 else 0.0)
    rank, part = divmod(3 * (rule.nearby_moves - 1), 4)
    quartile = around[rank] + part / 4 * (around[rank + 1] - around[rank])
    return offset > height and offset > deviations * (quartile / _UPPER_QUARTILE)


@kernel(forceinline=True)
def _reflected(row: int, rows: int) -> int:
    return rows - 1 - abs(rows - 1 - row % (2 * rows - 2))


@kernel(forceinline=True)
def _insert(ordered: Float[np.ndarray, " slot"], count: int, value: float) -> None:
    """Into the first `count`, which are sorted. NumPy's sort takes seconds to compile."""
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value


def note_spikes(spikes: list[tuple[str, Int[np.ndarray, " spike"]]], of: str = "the rows") -> None:
    """Say that values were set aside, given each series' name and the rows that held them."""
    if found := [(name, rows) for name, rows in spikes if len(rows)]:
        count, (name, rows) = sum(len(rows) for _, rows in found), found[0]
        log.warning(
            f"Treated lone wild values as missing in {count} of {of}, first in row {rows[0]} of "
            f"{name}; outliers=None (null in a command) keeps them."
        )
