"""What a model starts from: an initial segmentation, and closed-form fits to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.scaling import Run, Scaling
from seamline.model.windows import Windows

#: Channels that are modelled together, and each regime's coefficients and noise covariance.
GroupFit = tuple[
    Int[np.ndarray, " channel"],
    Float[np.ndarray, "regime basis channel"],
    Float[np.ndarray, "regime channel channel"],
]


@dataclass(frozen=True, kw_only=True)
class WindowFit:
    """Principal components and a codebook for each view, and an autoregression of the rows."""

    windows: Windows
    mean: Float[Tensor, "view point"]
    axes: Float[Tensor, "view point state"]
    codewords: Float[Tensor, "view codeword state"]
    #: How far a window usually lies from its codeword, and from the plane of the components.
    unit: Float[Tensor, "view 1 1"]
    residual: Float[Tensor, "view 1 1"]
    counts: Float[np.ndarray, "view codeword regime"]
    #: Predicting a row from those before it, and from those after.
    sides: tuple[list[GroupFit], list[GroupFit]]
    #: The nats that one row's windows, and the row itself, count for.
    window_weight: float
    row_weight: float


#: The most values of a discrete channel that have a probability of their own.
MOST_ATOMS = 12


@dataclass(frozen=True, kw_only=True)
class TrendFit:
    """A regression of each channel on [1, inputs, time, its season], with AR(1) noise."""

    coefficients: Float[np.ndarray, "regime channel basis"]
    scale: Float[np.ndarray, "regime channel"]
    #: The residual of a segment's first and last row, which alone shows a jump in slow noise.
    ends: Float[np.ndarray, "2 regime channel"]
    end_scale: Float[np.ndarray, "2 regime channel"]
    #: Of each atom, and last of all other values. A value within `tolerance` is the atom.
    log_shares: Float[np.ndarray, "regime channel atom_or_none"]
    atoms: Float[np.ndarray, "channel atom"]
    tolerance: Float[np.ndarray, " channel"]
    dof: Float[np.ndarray, " channel"]
    correlation: Float[np.ndarray, " channel"]
    #: Less than 1 for a channel that others repeat.
    weight: Float[np.ndarray, " channel"]


@dataclass(frozen=True, kw_only=True)
class Start:
    """What a part initialises itself from: some scaled runs, and each row's regime."""

    runs: Sequence[Run]
    paths: Sequence[Int[np.ndarray, " time"]]
    scaling: Scaling
    #: Worked out at the first call, so that a family without windows does not pay for it.
    window_fit: Callable[[], WindowFit]
    #: For the emission `trends` alone.
    trend_fit: TrendFit | None = None


@dataclass(frozen=True)
class InitialPath:
    """The initial segmentation of one run: each segment's first row and regime, or -1."""

    firsts: list[int]
    regimes: list[int]

    @staticmethod
    def of(path: Int[np.ndarray, " time"]) -> "InitialPath":
        firsts = np.flatnonzero(np.diff(path, prepend=path[0] - 1))
        return InitialPath(firsts.tolist(), path[firsts].tolist())

    def regime_at(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
        return np.array(self.regimes)[np.searchsorted(self.firsts, rows, side="right") - 1]

    def is_clear(self, rows: Int[np.ndarray, " row"], length: int, margin: int) -> np.ndarray:
        """Is each row further from a change than `margin`, or than a quarter of its segment?

        Windows nearer than that straddle the change. Were they learned as one regime's, they would
        pin the change where it started, and the posterior would be sure of a guess.
        """
        edges = np.array([*self.firsts, length])
        segment = np.searchsorted(edges, rows, side="right") - 1
        first, last = edges[segment], edges[segment + 1]
        margins = np.minimum(margin, (last - first) // 4)
        return ((rows >= first + margins) | (first == 0)) & (
            (rows < last - margins) | (last == length)
        )
