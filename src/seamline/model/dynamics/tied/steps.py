"""How the state moves under the encoder `tied`: linear steps, and the transition `residual`."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from seamline.model.architecture import Architecture
from seamline.model.densities import HALF_LOG_TAU, bounded
from seamline.model.dynamics.parts import Correction, batch_first, rows_last
from seamline.model.memo import of_weights
from seamline.model.parts import Inputs, LogLik, States, Transition, register

# The MLP's output counts in this share of the start's noise. With more, it fits that noise.
_DRIFT_SHARE = 0.25

Matrices = Float[Tensor, "regime state state"]
Weights = Float[Tensor, "regime state state_known"]
#: The state before each row, a one, and the row's inputs.
Given = Float[Tensor, "state_known row"]
Means = Float[Tensor, "regime state row"]


def given_before(states: States, inputs: Inputs | None) -> Given:
    """Before a first row, the state is 0."""
    earlier = pad(pad(states[:, :-1], (0, 0, 1, 0)), (0, 1), value=1)
    return rows_last(earlier if inputs is None else torch.cat([earlier, inputs], 2))


def given_after(state: Float[Tensor, "batch state"], inputs: Inputs | None = None) -> Given:
    """For one further row of each run, which has these inputs."""
    given = pad(state, (0, 1), value=1)
    return (given if inputs is None else torch.cat([given, inputs[:, 0]], 1)).T


class LinearSteps(nn.Module):
    """For each regime, a Gaussian with a full covariance about a linear map of what is `Given`.

    It learns in units of its start's noise, which can be a thousandth of the state's spread. One
    learning rate then suits all regimes and all directions.
    """

    anchor: Weights
    #: Takes standard noise to the start's.
    unit: Matrices

    def __init__(self, architecture: Architecture, carries: bool = True) -> None:
        super().__init__()
        regimes, state = architecture.regimes, architecture.state
        self.carries, size = carries, state + 1 + architecture.inputs
        self.register_buffer("anchor", 0.7 * carries * torch.eye(state, size).repeat(regimes, 1, 1))
        self.register_buffer("unit", 0.7 * torch.eye(state).repeat(regimes, 1, 1))
        self.change = nn.Parameter(torch.zeros(regimes, state, size))
        self.widening = nn.Parameter(torch.zeros(regimes, state, state))

    @torch.no_grad()
    def start_from(self, weights: np.ndarray, covariance: np.ndarray) -> None:
        self.anchor.copy_(torch.from_numpy(weights))
        self.unit.copy_(torch.from_numpy(np.linalg.cholesky(covariance)))

    def weights(self) -> Weights:
        weights = self.anchor + self.unit @ self.change
        return weights * (self.carries or torch.arange(weights.shape[2]).to(weights) >= self.state)

    @property
    def state(self) -> int:
        return self.unit.shape[1]

    @of_weights
    def root(self) -> Matrices:
        """The covariance's Cholesky factor."""
        diagonal = bounded(self.widening.diagonal(0, 1, 2)).exp().diag_embed()
        return self.unit @ (self.widening.tril(-1) + diagonal)

    def log_density(self, states: States, means: Means) -> LogLik:
        root, eye = self.root(), torch.eye(self.state, device=states.device)
        whitening = torch.linalg.solve_triangular(root, eye, upper=False)
        squares = (whitening @ (rows_last(states) - means)).square().sum(1)
        volume = root.diagonal(0, 1, 2).log().sum(1, keepdim=True) + self.state * HALF_LOG_TAU
        return batch_first(-squares / 2 - volume, states)

    def forward(self, states: States, given: Given) -> LogLik:
        return self.log_density(states, self.weights() @ given)

    def draw(self, given: Given, noise: Float[Tensor, "batch state"]) -> Tensor:
        """The next state in each regime: (batch, regime, state)."""
        return (self.weights() @ given + self.root() @ noise.T).permute(2, 0, 1)

    def log_prior(self) -> Tensor:
        return -(self.change.square().sum() + 4 * self.widening.square().sum()) / 2


@register("residual")
class ResidualTransition(Transition):
    """A Gaussian about each regime's linear map of the last state, plus an MLP that starts at 0."""

    reach, only_for, takes_inputs = 1, "dynamics", True

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.linear = LinearSteps(architecture)
        sizes = self.linear.anchor.shape[2], -(-architecture.hidden // 2), architecture.state
        self.network = Correction(*sizes, architecture.regimes)

    def drift(self, given: Given) -> Means:
        """What the MLP adds to the mean."""
        return (_DRIFT_SHARE * self.linear.unit) @ self.network(given)

    def forward(self, states: States, inputs: Inputs | None = None) -> LogLik:
        given = given_before(states, inputs)
        return self.linear.log_density(states, self.linear.weights() @ given + self.drift(given))

    def draw(
        self, earlier: States, noise: Float[Tensor, "batch state"], inputs: Inputs | None = None
    ) -> Tensor:
        given = given_after(earlier[:, -1] if earlier.shape[1] else torch.zeros_like(noise), inputs)
        return self.linear.draw(given, noise) + self.drift(given).permute(2, 0, 1)

    def log_prior(self) -> Tensor:
        return self.linear.log_prior() + self.network.log_prior()
