"""The emissions of `dynamics`: a network gives each cell's parameters, in each regime."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import softplus

from seamline.data import Series, check_binary, check_counts
from seamline.model.architecture import Architecture
from seamline.model.densities import bounded, log_normal, log_student
from seamline.model.dynamics.parts import RegimeNetwork, batch_first, first_embedding, rows_last
from seamline.model.dynamics.views import SharedView
from seamline.model.parts import Emission, Inputs, LogLik, Seen, States, Values, register
from seamline.model.start import Start

Cells = Float[Tensor, "regime observed row"]
CELL_EMISSIONS = ("gaussian", "student_t", "poisson", "bernoulli")


def _joined(states: States, inputs: Inputs | None) -> Float[Tensor, "batch time given"]:
    return states if inputs is None else torch.cat([states, inputs.to(states.dtype)], 2)


class _CellEmission(Emission):
    """Cells are independent given the state, so a missing one simply drops out."""

    only_for, takes_inputs = "dynamics", True
    _parameters_a_cell = 1

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        size, state = architecture.observed, architecture.state
        self.network: RegimeNetwork | SharedView
        if architecture.tied:
            self.network = SharedView(architecture, with_noise=self._parameters_a_cell > 1)
            return
        outputs = self._parameters_a_cell * size
        given = state + architecture.inputs
        self.network = RegimeNetwork(given, architecture.hidden, outputs, architecture.regimes)
        with torch.no_grad():
            self.network.linear[:, :size, :state] = first_embedding(state, size).T * (
                0.1 if self.raw else 1
            )
            self.network.bias[:, size:] = -1.0

    def forward(
        self, states: States, values: Values, seen: Seen, inputs: Inputs | None = None
    ) -> LogLik:
        cells = self._log_density(rows_last(values), *self._predict(_joined(states, inputs)))
        return batch_first((cells * rows_last(seen)).sum(1), states)

    def mean(self, states: States, inputs: Inputs | None = None) -> Tensor:
        return batch_first(self._mean(self._predict(_joined(states, inputs))[0]), states)

    def draw(self, states: States, inputs: Inputs | None = None) -> Tensor:
        return batch_first(self._draw(*self._predict(_joined(states, inputs))), states)

    def _predict(self, states: States) -> tuple[Cells, ...]:
        found = self.network(rows_last(states))
        return found if isinstance(found, tuple) else found.chunk(self._parameters_a_cell, dim=1)

    def log_prior(self) -> Tensor | float:
        return self.network.log_prior() if isinstance(self.network, SharedView) else 0.0

    def _log_density(self, values: Float[Tensor, "observed row"], *parameters: Cells) -> Cells:
        raise NotImplementedError

    def _draw(self, *parameters: Cells) -> Cells:
        raise NotImplementedError

    def _mean(self, first_parameter: Cells) -> Cells:
        return first_parameter


@register("auto")  # until the data have been seen
@register("gaussian")
class GaussianEmission(_CellEmission):
    _parameters_a_cell = 2

    def forward(
        self, states: States, values: Values, seen: Seen, inputs: Inputs | None = None
    ) -> LogLik:
        if isinstance(self.network, SharedView):
            return self.network.log_normal(_joined(states, inputs), values, seen)
        return super().forward(states, values, seen, inputs)

    def _log_density(self, values: Tensor, *parameters: Cells) -> Cells:
        mean, log_std = parameters
        return log_normal(values - mean, bounded(log_std))

    def _draw(self, *parameters: Cells) -> Cells:
        mean, log_std = parameters
        return torch.normal(mean, bounded(log_std).exp().expand_as(mean))


@register("student_t")
class StudentEmission(_CellEmission):
    _parameters_a_cell = 2

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.log_spare_dof = nn.Parameter(torch.ones(architecture.observed, 1))

    def _log_density(self, values: Tensor, *parameters: Cells) -> Cells:
        mean, log_scale = parameters[0], bounded(parameters[1])
        squares = ((values - mean) * torch.exp(-log_scale)).square()
        return log_student(squares, 2 + self.log_spare_dof.exp()) - log_scale

    def _draw(self, *parameters: Cells) -> Cells:
        mean, scale = parameters[0], bounded(parameters[1]).exp()
        return torch.distributions.StudentT(2 + self.log_spare_dof.exp(), mean, scale).sample()


@register("poisson")
class PoissonEmission(_CellEmission):
    """The network gives the log rate in standard deviations from each channel's usual count."""

    raw = True
    usual: Float[Tensor, "observed 1"]
    spread: Float[Tensor, "observed 1"]

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.register_buffer("usual", torch.zeros(architecture.observed, 1))
        self.register_buffer("spread", torch.ones(architecture.observed, 1))

    @classmethod
    def check_series(cls, series: Series) -> None:
        check_counts(series)

    def initialise_from(self, start: Start) -> None:
        mean, std = start.scaling.centre, start.scaling.scale.abs()
        self.usual[:, 0] = (mean + 1e-3).log()
        self.spread[:, 0] = (std / (mean + 1e-3)).clamp(max=1)

    def _predict(self, states: States) -> tuple[Cells, ...]:
        return (self.usual + (self.spread * super()._predict(states)[0]).clamp(-20, 20),)

    def _log_density(self, values: Tensor, *parameters: Cells) -> Cells:
        # About the count's own logarithm, so that large counts do not cancel in float32.
        anchor = values.clamp(min=1)
        excess = parameters[0] - anchor.log()
        at_anchor = (
            values.double() * anchor.double().log() - anchor - (values.double() + 1).lgamma()
        )
        return at_anchor.to(values.dtype) + values * excess - anchor * torch.expm1(excess)

    def _draw(self, *parameters: Cells) -> Cells:
        return torch.poisson(parameters[0].exp())

    def _mean(self, first_parameter: Cells) -> Cells:
        return first_parameter.exp()


@register("bernoulli")
class BernoulliEmission(_CellEmission):
    raw = True

    @classmethod
    def check_series(cls, series: Series) -> None:
        check_binary(series)

    def _log_density(self, values: Tensor, *parameters: Cells) -> Cells:
        return values * parameters[0] - softplus(parameters[0])

    def _draw(self, *parameters: Cells) -> Cells:
        return torch.bernoulli(parameters[0].sigmoid())

    def _mean(self, first_parameter: Cells) -> Cells:
        return first_parameter.sigmoid()
