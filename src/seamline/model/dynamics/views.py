"""How each regime sees the state under the encoder `tied`: much as the start found."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from seamline.model.architecture import Architecture
from seamline.model.dynamics.parts import Correction, batch_first, rows_last
from seamline.model.dynamics.tied.system import linear_potentials
from seamline.model.parts import LogLik, Seen, Values

# A regime's own weights learn at this share of the rate, and lie about this far from the common
# ones. Were they as free, regimes would gain more by sharing out a curved view than by dynamics.
_OWN_SHARE = 0.1


class Views(nn.Module):
    """For each regime, a linear map of [state, 1, inputs] to the cells, and their log noise.

    It learns in units of its start's noise.
    """

    anchor: Float[Tensor, "regime observed state_known"]
    unit: Float[Tensor, "regime observed 1"]

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        size = architecture.state + 1 + architecture.inputs
        self.register_buffer(
            "anchor", torch.zeros(architecture.regimes, architecture.observed, size)
        )
        self.register_buffer("unit", torch.ones_like(self.anchor[..., :1]))
        # The last column is for the log noise.
        self.common = nn.Parameter(torch.zeros(architecture.observed, size + 1))
        self.own = nn.Parameter(torch.zeros(architecture.regimes, *self.common.shape))

    @torch.no_grad()
    def start_from(self, weights: np.ndarray, log_variance: np.ndarray) -> None:
        self.anchor.copy_(torch.from_numpy(weights))
        self.unit.copy_(torch.from_numpy(np.exp(log_variance / 2)[..., None]))

    def weights(self) -> Float[Tensor, "regime observed state_known"]:
        return self.anchor + self.unit * (self.common + _OWN_SHARE * self.own)[..., :-1]

    def log_std(self) -> Float[Tensor, "regime observed"]:
        return self.unit[..., 0].log() + (self.common + _OWN_SHARE * self.own)[..., -1]

    def log_prior(self) -> Tensor:
        return -self.own.square().sum() / 2


class SharedView(nn.Module):
    """In place of an emission's `RegimeNetwork`: `Views`, plus one MLP that all regimes share."""

    def __init__(self, architecture: Architecture, with_noise: bool) -> None:
        super().__init__()
        self.state, self.with_noise = architecture.state, with_noise
        self.views = Views(architecture)
        given = self.state + architecture.inputs
        self.network = Correction(given, 2 * architecture.hidden, architecture.observed, 1)

    def forward(self, given: Float[Tensor, "given row"]) -> tuple[Tensor, ...]:
        """Each cell's first parameter and, `with_noise`, a second that is the same at all rows."""
        first = self.views.weights() @ self._known(given) + self._curve(given)
        return (first, self.views.log_std()[..., None]) if self.with_noise else (first,)

    def log_normal(
        self, given: Float[Tensor, "batch time given"], values: Values, seen: Seen
    ) -> LogLik:
        """The same as Gaussians, with the squares expanded: no tensor has cells for each regime."""
        rows = rows_last(given)
        left = (values - batch_first(self._curve(rows), given)) * seen
        known, weights = batch_first(self._known(rows), given), self.views.weights()
        return linear_potentials(left, seen.to(left), known, weights, 2 * self.views.log_std())[2]

    def _known(self, given: Float[Tensor, "given row"]) -> Float[Tensor, "state_known row"]:
        return torch.cat([given[: self.state], pad(given[self.state :], (0, 0, 1, 0), value=1)])

    def _curve(self, given: Float[Tensor, "given row"]) -> Float[Tensor, "observed row"]:
        return self.views.unit.amin(0) * self.network(given)[0]

    def log_prior(self) -> Tensor:
        return self.views.log_prior() + self.network.log_prior()
