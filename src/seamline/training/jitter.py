"""Random changes to a crop that leave its regimes as they are: those by which runs differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from seamline.model.observations import Observations

# Standard deviations at full strength: of each channel's log gain; of the offsets, and of what
# each principal component leaks into the others, in units of the data's own spread.
_GAIN, _OFFSET, _LEAK = 0.34, 0.5, 0.85
# The chance that a channel drops out, where there are so many that the others can make up for it.
_DROPOUT, _FEWEST_TO_DROP = 0.17, 4
# Where segments vary less than this, so does the jitter, or it would blur the regimes.
_FULL_VARIATION = 0.2
_COMPONENTS, _LEAST_VARIANCE, _FARTHEST = 16, 0.05, 30.0


class Jitter:
    """Each crop has a strength from 0 to 1, so that small differences can still be learned."""

    def __init__(
        self, runs: Sequence[Float[Tensor, "time channel"]], variation: tuple[float, float]
    ) -> None:
        self._level, self._gain = (min(each / _FULL_VARIATION, 1) for each in variation)
        rows = torch.cat(list(runs)).clamp(-_FARTHEST, _FARTHEST).double().numpy()
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
        variances, axes = variances[-_COMPONENTS:].clip(0), axes[:, -_COMPONENTS:]
        self._whiten = torch.from_numpy(axes / np.sqrt(variances + _LEAST_VARIANCE)).float()
        self._colour = torch.from_numpy((axes * np.sqrt(variances)).T).float()

    def __call__(self, given: Observations, rng: np.random.Generator) -> Observations:
        (crops, rows, channels), components = given.values.shape, len(self._colour)
        strength = rng.random((crops, 1, 1))

        def normal(std: float, *shape: int) -> Tensor:
            return torch.from_numpy(std * strength * rng.normal(size=(crops, *shape))).float()

        leak = normal(_LEAK * self._gain / components**0.5, components, components) * (
            1 - torch.eye(components)
        )
        chance = _DROPOUT * self._gain * strength * (channels >= _FEWEST_TO_DROP)
        kept = torch.from_numpy(rng.random((crops, 1, channels)) >= chance)
        values = torch.baddbmm(given.values, given.values @ self._whiten, leak @ self._colour)
        offset = normal(_OFFSET * self._level, 1, components) @ self._colour
        values = torch.addcmul(
            offset * kept, values, normal(_GAIN * self._gain, 1, channels).exp() * kept
        )
        if given.lengths.min() < rows:
            values *= given.inside[..., None]
        return replace(given, values=values, seen=given.seen & kept)
