"""What a network has learned of its regimes, worked out when it is first asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from seamline.model.dynamics.family import Dynamics
from seamline.model.network import Network
from seamline.model.segments import ChainSegments, DrawnSegments, segments_of
from seamline.torch_state import usual_torch


class LearnedRegimes:
    """A `result.Learned`."""

    def __init__(self, network: Network) -> None:
        self._network = network

    @cached_property
    @usual_torch()
    def _segments(self) -> ChainSegments | DrawnSegments:
        return segments_of(self._network)

    @property
    def switches(self) -> Float[np.ndarray, "regime regime"]:
        return self._segments.switches.copy()

    @usual_torch()
    def durations(self, rows: int) -> Float[np.ndarray, "regime row"]:
        return self._segments.durations(rows)

    @usual_torch()
    @torch.no_grad()
    def following(
        self, states: Float[np.ndarray, "point state"]
    ) -> Float[np.ndarray, "point regime state"] | None:
        """From a state that has stood still, with the inputs at their means."""
        network, sizes = self._network, self._network.architecture
        if not (isinstance(network, Dynamics) and network.can_draw):
            return None
        now, transition = torch.from_numpy(states).to(network.temper), network.transition
        inputs = now.new_zeros(len(now), 1, sizes.inputs) if sizes.inputs else None
        earlier = now[:, None].repeat(1, max(1, transition.reach), 1)
        found = transition.draw(earlier, torch.zeros_like(now), **transition.given(inputs))
        return found.unflatten(1, (sizes.shown_regimes, -1)).mean(2).numpy(force=True)

    def __reduce__(self) -> Any:
        """A result that is pickled leaves the network behind."""
        return type(None), ()
