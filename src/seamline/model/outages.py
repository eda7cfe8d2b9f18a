"""Outages: stretches without any data. The prior would fill them with changes of its own."""

import numpy as np
from jaxtyping import Bool, Int

from seamline.data import Series
from seamline.words import listed

#: Each one's first row, and the row after its last.
Spans = Int[np.ndarray, "outage 2"]

#: The data on both sides bridge a shorter gap. A stream waits as long before it scores a missing
#: row, so it knows which of the two it has.
LEAST_ROWS = 16


def outages_in(blank: Bool[np.ndarray, " time"], least: int = LEAST_ROWS) -> Spans:
    spans = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2)
    return spans[spans[:, 1] - spans[:, 0] >= least]


def hold(path: Int[np.ndarray, " time"], outages: Spans) -> Int[np.ndarray, " time"]:
    """Each outage keeps the regime before it. One at the start takes that of the first data."""
    path = path.copy() if len(outages) else path
    for first, stop in outages.tolist():
        path[first:stop] = path[first - 1 if first else stop % len(path)]
    return path


def outage_warnings(outages: Spans, run: Series) -> list[str]:
    def named(first: int, last: int) -> str:
        if run.time is None:
            return f"{first} to {last}"
        from seamline.data.times import show_time  # It imports pandas.

        return f"{first} to {last} ({show_time(run.time[first])} to {show_time(run.time[last])})"

    if not len(outages):
        return []
    rows = listed([named(first, stop - 1) for first, stop in outages.tolist()], 4)
    return [f"Rows {rows} have no data. No change is placed inside such an outage."]
