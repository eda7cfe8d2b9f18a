"""The noise of a channel, and the spikes that stand out from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from seamline.errors import log

# Quantiles of the distance between two values of Gaussian noise, in standard deviations. They are
# good to three figures; more would move seeded results.
GAUSSIAN_DISTANCE = {0.5: 0.954, 0.75: 1.63, 0.95: 2.772727}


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
        if np.isinf(height) or len(rows) < self.median_rows:
            return rows[:0]
        seen, reach = channel[rows], self.median_rows // 2
        windows = sliding_window_view(np.pad(seen, reach, "reflect"), self.median_rows)
        # A row that far from the median is as far from a row before it, which few rows are.
        (tall,) = np.any([abs(seen - windows[:, at]) > height for at in range(reach)], 0).nonzero()
        if not len(tall):
            return tall
        moves = np.abs(np.diff(seen, append=seen[-2 if self.mirror else -1]))
        moves = np.pad(moves, self.nearby_moves // 2, "reflect" if self.mirror else "constant")
        offsets = np.abs(seen[tall] - np.median(windows[tall], axis=1))
        tall, offsets = tall[offsets > height], offsets[offsets > height]
        nearby = np.quantile(sliding_window_view(moves, self.nearby_moves)[tall], 0.75, axis=1)
        return rows[tall[offsets > deviations * (nearby / GAUSSIAN_DISTANCE[0.75])]]


def note_spikes(spikes: list[tuple[str, Int[np.ndarray, " spike"]]], of: str = "the rows") -> None:
    """Say that values were set aside, given each series' name and the rows that held them."""
    if found := [(name, rows) for name, rows in spikes if len(rows)]:
        count, (name, rows) = sum(len(rows) for _, rows in found), found[0]
        log.warning(
            f"Treated lone wild values as missing in {count} of {of}, first in row {rows[0]} of "
            f"{name}; outliers=None (null in a command) keeps them."
        )
