"""The encoder and transition of `dynamics`."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import gelu, pad
from torch.nn.utils import parameters_to_vector

from seamline.model.architecture import Architecture
from seamline.model.densities import bounded, log_normal
from seamline.model.parts import Encoder, Inputs, LogLik, Seen, States, Transition, Values, register


class RegimeNetwork(nn.Module):
    """A linear map plus one hidden layer, run for every one-hot code e_i at once.

    The code picks the biases and the output weights. Rows lie on the last axis, where PyTorch
    vectorises; the other axes are only a few long.
    """

    activation: Callable[[Tensor], Tensor] = staticmethod(gelu)

    def __init__(self, inputs: int, hidden: int, outputs: int, regimes: int) -> None:
        super().__init__()
        self.inner = nn.Parameter(torch.randn(hidden, inputs) / inputs**0.5)
        self.code = nn.Parameter(torch.randn(1, hidden, 1).repeat(regimes, 1, 1) / 2)
        self.outer = nn.Parameter(torch.zeros(regimes, outputs, hidden))
        self.linear = nn.Parameter(torch.zeros(regimes, outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(regimes, outputs, 1))

    def forward(self, inputs: Float[Tensor, "input row"]) -> Float[Tensor, "regime output row"]:
        direct = torch.addmm(self.bias.flatten(0, 1), self.linear.flatten(0, 1), inputs)
        hidden = self.activation(self.inner @ inputs + self.code)
        return torch.baddbmm(direct.view(*self.bias.shape[:2], -1), self.outer, hidden)


class Correction(RegimeNetwork):
    """What a network adds to a linear fit. A GELU would take a quarter of a training step."""

    activation = staticmethod(torch.relu_)

    def log_prior(self) -> Tensor:
        return -parameters_to_vector(self.parameters()).square().sum() / 2


def rows_last(batch: Float[Tensor, "batch time size"]) -> Float[Tensor, "size row"]:
    return batch.flatten(0, 1).T.contiguous()


def batch_first(rows: Float[Tensor, "... row"], like: Tensor) -> Float[Tensor, "batch time ..."]:
    return rows.movedim(-1, 0).unflatten(0, like.shape[:2])


@register("conv")
class ConvEncoder(Encoder):
    """Reads the rows on both sides of a row. It starts by copying the row into the state."""

    reach, only_for = 5, "dynamics"

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        size, state, span = architecture.observed, architecture.state, 2 * self.reach + 1
        self.network = RegimeNetwork(2 * size * span, architecture.hidden, 2 * state, regimes=1)
        with torch.no_grad():
            taps = self.network.linear[0, :state, : size * span].view(state, size, span)
            taps.normal_(std=0.1 / (size * span) ** 0.5)
            taps[:, :, self.reach] += first_embedding(state, size)
            self.network.bias[0, state:] = -1.5

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        cells = torch.cat([values, (~seen).to(values.dtype)], 2).permute(2, 0, 1)
        # Past either end, as in the padding of a batch, cells are zero and marked as missing.
        cells = pad(cells, (self.reach, self.reach))
        cells[values.shape[2] :, :, : self.reach] = cells[values.shape[2] :, :, -self.reach :] = 1
        around = cells.unfold(2, values.shape[1], 1).transpose(1, 2)
        mean, log_std = self.network(around.reshape(-1, values.shape[:2].numel()))[0].chunk(2)
        return batch_first(mean, values), batch_first(bounded(log_std), values)


def first_embedding(state: int, observed: int) -> Float[Tensor, "state observed"]:
    """Deals the channels out to the dimensions of the state."""
    dealt = (torch.arange(observed) % state == torch.arange(state)[:, None]).float()
    return dealt / dealt.sum(1, keepdim=True).clamp(min=1).sqrt()


@register("mlp")
class MlpTransition(Transition):
    """A Gaussian whose mean and scale follow from the last `history` states, inputs and regime."""

    only_for, takes_inputs = "dynamics", True

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.reach, state = architecture.history, architecture.state
        earlier = self.reach * state
        inputs = earlier + 1 + architecture.inputs  # the one marks a run's first row
        self.network = RegimeNetwork(inputs, architecture.hidden, 2 * state, architecture.regimes)
        with torch.no_grad():
            self.network.linear[:, :state, :earlier] = 0.7 * torch.eye(state, earlier)
            self.network.bias[:, state:] = -0.5

    def forward(self, states: States, inputs: Inputs | None = None) -> LogLik:
        mean, log_std = self._predict(states, inputs)
        return batch_first(log_normal(rows_last(states) - mean, log_std).sum(1), states)

    def draw(
        self, earlier: States, noise: Float[Tensor, "batch state"], inputs: Inputs | None = None
    ) -> Tensor:
        recent = pad(earlier[:, -max(1, self.reach) :], (0, 0, 0, 1))
        inputs = None if inputs is None else inputs.expand(-1, recent.shape[1], -1)
        mean, log_std = (batch_first(each, recent)[:, -1] for each in self._predict(recent, inputs))
        return mean + log_std.exp() * noise[:, None]

    def _predict(
        self, states: States, inputs: Inputs | None = None
    ) -> tuple[Float[Tensor, "regime state row"], Tensor]:
        batch, rows, _ = states.shape
        padded = pad(states.permute(2, 0, 1), (self.reach, 0))
        first = pad(states.new_ones(1, batch, 1), (0, rows - 1))
        earlier = [padded[:, :, at : at + rows] for at in reversed(range(self.reach))]
        given = [] if inputs is None else [inputs.permute(2, 0, 1)]
        mean, log_std = self.network(torch.cat([*earlier, first, *given]).flatten(1)).chunk(
            2, dim=1
        )
        return mean, bounded(log_std)
