"""Gaussian transitions and a linear emission, which are cheap for many regimes."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from seamline.model.architecture import Architecture
from seamline.model.densities import HALF_LOG_TAU, bounded, log_normal
from seamline.model.memo import of_weights
from seamline.model.parts import (
    Emission,
    Inputs,
    LogLik,
    Seen,
    States,
    Transition,
    Values,
    register,
)

Coefficients = Float[Tensor, "power regime"]

# A channel that others determine could be predicted ever more exactly, and would drown the labels.
_LEAST_LOG_STD = -2.0


@register("linear")
class LinearTransition(Transition):
    """A Gaussian for each regime, about a shared linear map of the last `history` states."""

    only_for, takes_inputs = "dynamics", True

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.effects = _effects(architecture, architecture.state)
        self.reach, state = architecture.history, architecture.state
        self.independent = self.reach == 0
        self.centre = nn.Parameter(0.3 * torch.randn(architecture.regimes, state))
        self.log_std = nn.Parameter(torch.zeros(architecture.regimes, state))
        self.carried = nn.ParameterList(torch.zeros(state, state) for _ in range(self.reach))

    def forward(self, states: States, inputs: Inputs | None = None) -> LogLik:
        fresh = states - self._from_earlier(states) if self.reach else states
        if inputs is None or self.effects is None:
            return _expanded(fresh, torch.ones_like(fresh), self._coefficients())
        deviation = fresh[:, :, None] - _moved(self.centre, self.effects, inputs)
        return log_normal(deviation, bounded(self.log_std)).sum(3)

    @of_weights
    def _coefficients(self) -> Coefficients:
        return _coefficients(self.centre, bounded(self.log_std))

    def draw(
        self, earlier: States, noise: Float[Tensor, "batch state"], inputs: Inputs | None = None
    ) -> Tensor:
        recent = pad(earlier[:, -max(1, self.reach) :], (0, 0, 0, 1))
        centre = _moved(self.centre, self.effects, None if inputs is None else inputs[:, 0])
        mean = self._from_earlier(recent)[:, -1:] + centre
        return mean + bounded(self.log_std).exp() * noise[:, None]

    def _from_earlier(self, states: States) -> States:
        lagged = (
            pad(states, (0, 0, lag, 0))[:, :-lag] @ weights
            for lag, weights in enumerate(self.carried, start=1)
        )
        return sum(lagged, torch.zeros_like(states))


@register("correlated")
class CorrelatedTransition(Transition):
    """A Gaussian with a full covariance for each regime, whatever the earlier states were."""

    only_for, reach, independent = "dynamics", 0, True

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        regimes, state = architecture.regimes, architecture.state
        self.centre = nn.Parameter(0.3 * torch.randn(regimes, state))
        #: Its upper triangle takes a deviation to standard normal noise.
        self.whitening = nn.Parameter(torch.eye(state).repeat(regimes, 1, 1))

    def forward(self, states: States) -> LogLik:
        whitening = self.whitening.triu()
        with torch.autocast(states.device.type, enabled=False):  # its terms nearly cancel
            noise = (states.float() @ whitening.transpose(0, 1).flatten(1)).unflatten(
                2, self.centre.shape
            )
            noise = noise - (self.centre[:, None] @ whitening)[:, 0]
        log_det = (whitening.diagonal(0, 1, 2).abs().log() - HALF_LOG_TAU).sum(1)
        return log_det - noise.square().sum(3) / 2

    def draw(self, earlier: States, noise: Float[Tensor, "batch state"]) -> Tensor:
        return self.centre + (noise @ self.whitening.triu().inverse()).transpose(0, 1)


@register("linear")
class LinearEmission(Emission):
    """A shared linear map of the state, plus each regime's own level, with Gaussian noise."""

    only_for, takes_inputs = "dynamics", True

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.effects = _effects(architecture, architecture.observed)
        self.weights = nn.Parameter(torch.zeros(architecture.state, architecture.observed))
        self.level = nn.Parameter(torch.zeros(architecture.regimes, architecture.observed))
        self.log_std = nn.Parameter(torch.zeros(1, architecture.observed))

    def forward(
        self, states: States, values: Values, seen: Seen, inputs: Inputs | None = None
    ) -> LogLik:
        left = values - states @ self.weights
        if inputs is None or self.effects is None:
            return _expanded(left, seen.float(), self._coefficients())
        deviation = left[:, :, None] - _moved(self.level, self.effects, inputs)
        return (log_normal(deviation, self._log_std()) * seen[:, :, None]).sum(3)

    @of_weights
    def _coefficients(self) -> Coefficients:
        return _coefficients(self.level, self._log_std())

    def mean(self, states: States, inputs: Inputs | None = None) -> Tensor:
        return (states @ self.weights)[:, :, None] + _moved(self.level, self.effects, inputs)

    def draw(self, states: States, inputs: Inputs | None = None) -> Tensor:
        mean = self.mean(states, inputs)
        return mean + self._log_std().exp() * torch.randn_like(mean)

    def _log_std(self) -> Float[Tensor, "1 observed"]:
        return bounded(self.log_std).clamp(min=_LEAST_LOG_STD)


def _effects(architecture: Architecture, size: int) -> nn.Parameter | None:
    shape = architecture.inputs, architecture.regimes, size
    return nn.Parameter(torch.zeros(shape)) if architecture.inputs else None


def _moved(
    mean: Float[Tensor, "regime size"],
    effects: Float[Tensor, "input regime size"] | None,
    inputs: Inputs | None,
) -> Float[Tensor, "*row regime size"]:
    return mean if inputs is None or effects is None else mean + torch.tensordot(inputs, effects, 1)


def _coefficients(
    mean: Float[Tensor, "regime size"], log_std: Float[Tensor, "#regime size"]
) -> Coefficients:
    """Of 1, the point and its square, in each Gaussian's log density."""
    precision = (-2 * log_std).exp().expand_as(mean)
    slope = mean * precision
    constant = torch.addcmul(log_std + HALF_LOG_TAU, mean, slope, value=0.5)
    return torch.cat([-constant, slope, precision / -2], 1).T


def _expanded(
    points: Float[Tensor, "batch time size"],
    counted: Float[Tensor, "batch time size"],
    coefficients: Coefficients,
) -> LogLik:
    """With the square expanded, so that all regimes take one matrix product."""
    with torch.autocast(points.device.type, enabled=False):  # its terms nearly cancel
        points = points.float() * counted
        return torch.cat([counted.float(), points, points * points], 2) @ coefficients
