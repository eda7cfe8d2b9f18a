"""A switching linear dynamical system in NumPy: what the filter and the smoother are given."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

#: How a row's state comes about: by its regime's usual move, by a jump into a new segment, or
#: afresh, as at a run's first row. A *kind* and a regime make the code `kind * regimes + regime`.
MOVE, JUMP, FRESH = KINDS = tuple(range(3))
#: Scaled values are clipped to this for the filter, which wilder ones would cost its precision.
FARTHEST = 100.0


class Potentials(NamedTuple):
    """What a row says of its state s in each regime: exp(constant + shift·s - s·precision·s / 2).

    A row without values has all three at zero.
    """

    precision: Float[np.ndarray, "batch time #regime state state"]
    shift: Float[np.ndarray, "batch time #regime state"]
    constant: Float[np.ndarray, "batch time regime"]


class Steps(NamedTuple):
    """For each code, a state is `matrix` @ the one before + the row's `offset`, plus noise."""

    matrix: Float[np.ndarray, "code state state"]
    offset: Float[np.ndarray, "batch time code state"]
    covariance: Float[np.ndarray, "code state state"]


class Chain(NamedTuple):
    """Each regime has the same number of ages. A segment begins in the first, and only ages."""

    first: Float[np.ndarray, " regime_age"]
    switch: Float[np.ndarray, "regime_age regime_age"]


def linear_potentials(
    values: Any, seen: Any, known: Any, view: Any, log_variance: Any
) -> tuple[Any, Any, Any]:
    """The `Potentials` of cells that are `view` @ [state, known] plus noise, as arrays or tensors.

    Args:
        values: (batch, time, channel), and 0 where a cell is not seen.
        seen: The same shape, as 0 and 1.
        known: (batch, time, 1 + input): a one, and the inputs.
        view: (regime, channel, state + 1 + input).
        log_variance: (regime, channel).
    """
    regimes, channels, size = view.shape
    state, rows = size - known.shape[2], (*values.shape[:2], regimes)
    inverse, view = (math.e**-log_variance).T, view.swapaxes(0, 1)
    weighted = view * inverse[..., None]
    square = seen @ (weighted[..., None] * view[..., None, :]).reshape(channels, -1)
    square = square.reshape(*rows, size, size)
    linear = (values @ weighted.reshape(channels, -1)).reshape(*rows, size)
    constant = -(values * values @ inverse + seen @ (log_variance.T + math.log(2 * math.pi))) / 2
    given = known[:, :, None]
    pull = sum(square[..., at] * given[..., at - state, None] for at in range(state, size))
    constant = constant + ((linear - pull / 2)[..., state:] * given).sum(3)
    return square[..., :state, :state], (linear - pull)[..., :state], constant
