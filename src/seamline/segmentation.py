"""What all three engines return: a result that can show itself."""

import os
from typing import TYPE_CHECKING

from seamline.atomic import atomic_write
from seamline.report import plot_segmentation, segment_table
from seamline.report.audacity import label_track
from seamline.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Segmentation(Result):
    """Where one series changes regime, and how sure each change is. Every engine gives one.

    Rows count from 0, in time order. A changepoint is the first row of a new segment.
    """

    # The fields are those of `Result`, which the report reads.

    def to_frame(self) -> "DataFrame":
        """One row a segment, with the columns of `segments.csv`."""
        return segment_table(self)

    def to_audacity(self, path: str | os.PathLike[str]) -> None:
        """Save the segments as Audacity's labels, in seconds. `known` takes the file back."""
        with atomic_write(path) as file:
            file.write(label_track(self))

    def plot(self) -> "Figure":
        """The signal with its regimes shaded, over the probability of a change."""
        return plot_segmentation(self)
