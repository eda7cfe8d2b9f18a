"""The probabilities of a change that a result shows, and that its intervals are read from."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from seamline.chain import Posterior
from seamline.jit import kernel
from seamline.result import nearest_rows


def shown_change_probs(
    posterior: Posterior, changepoints: Sequence[int], outages: Mapping[int, int]
) -> Float[np.ndarray, " time"]:
    """Each peak is widened by 1 / sharpness, as the crossing of two regimes' probabilities is.

    To raise each row to that power instead would let many unlikely rows outweigh the peak. An
    outage has only the chance that the regimes on its two sides differ. `outages` has each one's
    first row, by the row after its last.
    """
    probs, regime_probs = posterior.change_probs.copy(), posterior.regime_probs
    for stop, first in outages.items():
        probs[first : stop + 1] = 0
    if posterior.sharpness < 1 and changepoints:
        edges = nearest_rows(changepoints, len(probs), outages)
        _widen(probs, np.maximum(edges, 1), 1 / posterior.sharpness)
    for stop, first in outages.items():
        if first and stop < len(probs):
            differ = np.abs(regime_probs[stop] - regime_probs[first - 1]).sum() / 2
            probs[first : stop + 1] += differ / (stop + 1 - first)
    return probs.clip(max=1, out=probs)


@kernel(allocates=False)
def _widen(
    probs: Float[np.ndarray, " time"], edges: Int[np.ndarray, " edge"], factor: float
) -> None:
    """Blur the rows between each two edges by a Laplace kernel, and keep their sum."""
    for at in range(len(edges) - 1):
        own = probs[edges[at] : edges[at + 1]]
        # Spreads add in squares. A peak of one row has quartiles half a row apart, and stays.
        apart = _quantile(own, 0.75) - _quantile(own, 0.25)
        added = math.sqrt(max(apart**2 - 0.25, 0.0) * (factor**2 - 1))
        if not added > 0:
            continue
        passed_on, carried = math.exp(-2 * math.log(2) / added), 0.0
        for row in range(len(own)):
            carried += own[row]
            own[row] = carried * (1 - passed_on)
            carried *= passed_on
        for row in range(len(own) - 1, -1, -1):  # What passed the end comes back.
            carried += own[row]
            own[row] = carried * (1 - passed_on)
            carried *= passed_on
        for row in range(len(own)):
            own[row] += carried * (1 - passed_on) * passed_on**row / (1 - passed_on ** len(own))


@kernel(allocates=False)
def _quantile(mass: Float[np.ndarray, " row"], share: float) -> float:
    """With each row's mass spread evenly over it."""
    left = 0.0
    for each in mass:
        left += share * each
    for row in range(len(mass)):
        if mass[row] > left:
            return row + left / mass[row]
        left -= mass[row]
    return 0.0
