"""The encoder `local`, set in closed form: each channel's local level, energies and rise."""

from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from seamline.model.architecture import Architecture
from seamline.model.parts import Encoder, Seen, States, Values, register

Features = Float[np.ndarray, "time feature"]

#: In scaled units: the wildest value that counts as it is, and the energy of a quiet channel.
FARTHEST, LEAST_ENERGY = 30.0, 0.01
# The state is a function of the rows, so its spread is only nominal.
_LOG_STD = -5.0


def smoothed(values: Float[np.ndarray, "time channel"], width: int) -> np.ndarray:
    return uniform_filter1d(values, width | 1, axis=0)


def features(
    values: Float[np.ndarray, "time channel"], window: int, rows: Int[np.ndarray, " row"] | slice
) -> Features:
    """Over `window` rows around each of `rows`: the level, and the log energy in two bands.

    One band would not tell two rhythms of the same strength apart. A single row has only a level.
    """
    values = values.clip(-FARTHEST, FARTHEST)
    levels = [values, *(smoothed(values, width) for width in _widths(window))]
    energies = (smoothed((fine - coarse) ** 2, window)[rows] for fine, coarse in pairwise(levels))
    logs = (np.log(energy.clip(0) + LEAST_ENERGY) for energy in energies)
    return np.hstack([levels[-1][rows], *logs]).astype(np.float64)


def description(
    values: Float[np.ndarray, "time channel"], window: int, stride: int = 1
) -> Features:
    """The `features`, and the rise over the window, on scales that can be compared."""
    found = features(values, window, rows := slice(None, None, stride))
    if window == 1:
        return found
    found[:, values.shape[1] :] /= 2  # as log amplitudes
    half, level = window // 2, smoothed(values.clip(-FARTHEST, FARTHEST), window)
    level = np.pad(level, ((half, half), (0, 0)), "edge")
    return np.hstack([found, (level[2 * half :] - level[: -2 * half])[rows]])


def _widths(window: int) -> list[int]:
    return sorted({round(window**0.5) | 1, window | 1}) if window > 1 else []


@register("local")
class LocalEncoder(Encoder):
    """A linear map of the `description` over `architecture.window` rows. It is never trained."""

    only_for = "dynamics"
    projection: Float[Tensor, "feature state"]

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self._window = architecture.window
        self.reach = self._window + 1
        size = description(np.zeros((1, architecture.channels)), self._window).shape[1]
        self.register_buffer("projection", torch.eye(size, architecture.state))

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        found = torch.zeros(*values.shape[:2], len(self.projection))
        inside = (seen | (values != 0)).any(2).cpu().numpy()
        for at, own in enumerate(values.float().numpy(force=True)):
            rows = len(own) - inside[at, ::-1].argmax()  # without the padding
            found[at, :rows] = torch.from_numpy(description(own[:rows], self._window))
        mean = found.to(self.projection) @ self.projection
        return mean, torch.full_like(mean, _LOG_STD)
