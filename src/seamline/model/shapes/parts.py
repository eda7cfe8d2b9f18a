"""The parts of `shapes`, where a regime is a vocabulary of windows."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from seamline.model.architecture import Architecture
from seamline.model.densities import HALF_LOG_TAU, bounded, log_normal
from seamline.model.memo import of_weights
from seamline.model.parts import (
    Emission,
    Encoder,
    Inputs,
    LogLik,
    Seen,
    States,
    Transition,
    Values,
    register,
)
from seamline.model.shapes.autoregression import Autoregression
from seamline.model.start import Start, WindowFit

#: The share of any regime's windows that may look like the data at large.
BACKGROUND_WEIGHT = 0.25
#: It keeps subnormal numbers, which are slow, out of the mixture's products.
FLOOR = -40

Codewords = Float[Tensor, "view codeword feature"]
# Observations, of which only the rows at the end are read.
Nearby = Float[Tensor, "row observed"]
NearbySeen = Bool[Tensor, "row observed"]


class ViewMap(nn.Module):
    """For each view, a fixed affine map plus an MLP that starts at zero."""

    matrix: Float[Tensor, "view input output"]
    shift: Float[Tensor, "view 1 output"]
    #: The size of the MLP's corrections: the noise of this view, which may be minute.
    unit: Float[Tensor, "view 1 1"]

    def __init__(self, views: int, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.randn(views, inputs, outputs) / inputs**0.5)
        self.register_buffer("shift", torch.zeros(views, 1, outputs))
        self.register_buffer("unit", torch.ones(views, 1, 1))
        self.inner = nn.Parameter(torch.randn(views, inputs, hidden) / inputs**0.5)
        self.outer = nn.Parameter(torch.zeros(views, hidden, outputs))

    def initialise(self, matrix: Tensor, shift: Tensor, fit: WindowFit) -> None:
        self.matrix.copy_(matrix)
        self.shift.copy_(shift)
        self.unit.copy_(fit.unit / 10)

    def forward(self, inputs: Float[Tensor, "view row input"]) -> Float[Tensor, "view row output"]:
        affine = torch.baddbmm(self.shift, inputs, self.matrix)
        return torch.baddbmm(affine, gelu(torch.bmm(inputs, self.inner)), self.outer * self.unit)


def _by_view(batch: Float[Tensor, "batch time size"], views: int) -> Float[Tensor, "view row part"]:
    return batch.flatten(0, 1).unflatten(1, (views, -1)).transpose(0, 1)


def _by_row(
    views: Float[Tensor, "view row part"], like: Tensor
) -> Float[Tensor, "batch time size"]:
    return views.transpose(0, 1).reshape(*like.shape[:2], -1)


def _decoder_noise(fit: WindowFit) -> Float[Tensor, "view 1 1"]:
    """A little of each window's distance from its codeword is put down to the decoder."""
    return torch.maximum(fit.residual, fit.unit / 3)


@register("projection")
class ProjectionEncoder(Encoder):
    """Each view's principal components, corrected by an MLP."""

    only_for = "shapes"

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.windows = windows = architecture.windows
        self.map = ViewMap(
            windows.views, windows.view_size, architecture.hidden, architecture.state
        )
        self.log_std = nn.Parameter(torch.full((windows.views, architecture.state), -2.0))

    def initialise_from(self, start: Start) -> None:
        fit = start.window_fit()
        self.map.initialise(fit.axes, -fit.mean[:, None] @ fit.axes, fit)
        self.log_std.copy_((fit.unit**-2 + _decoder_noise(fit) ** -2)[:, 0].log() / -2)

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        mean = _by_row(
            self.map(self.windows.views_of(values).flatten(0, 1).transpose(0, 1)), values
        )
        return mean, bounded(self.log_std).flatten().expand_as(mean)


class _MixtureSums(torch.autograd.Function):
    """exp(features @ codewords' - top) @ weights for each view; `top` is a row's largest exponent.

    The (row, codeword) table is most of a step's work. Autograd would make several copies of it
    for all views at once; here one view's is changed in place, while it is in the cache.
    """

    @staticmethod
    def forward(
        context: Any,
        features: Float[Tensor, "view row feature"],
        codewords: Codewords,
        weights: Float[Tensor, "view codeword sum"],
    ) -> tuple[Float[Tensor, "view row sum"], Float[Tensor, "view row 1"]]:
        sums, tops, kept = [], [], []
        for view in range(len(codewords)):
            table = features[view] @ codewords[view].T
            tops.append(table.amax(1, keepdim=True))
            table.sub_(tops[-1]).clamp_(min=FLOOR).exp_()
            sums.append(table @ weights[view])
            kept += [table] if any(context.needs_input_grad) else []
        context.save_for_backward(features, codewords, weights, *kept)
        context.mark_non_differentiable(top := torch.stack(tops))
        return torch.stack(sums), top

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, of_sums: Tensor, _: Tensor) -> tuple[Tensor, ...]:
        features, codewords, weights, *tables = context.saved_tensors
        gradients = []
        for view, table in enumerate(tables):
            of_table = (of_sums[view] @ weights[view].T).mul_(table)
            of_codewords, of_weights = features[view].T @ of_table, of_sums[view].T @ table
            gradients.append((of_table @ codewords[view], of_codewords.T, of_weights.T))
        return tuple(torch.stack(each) for each in zip(*gradients, strict=True))


def log_vote(lifts: Float[Tensor, "view *rest"]) -> Float[Tensor, "*rest"]:
    """A regime's log density over the common one, from that ratio in each view."""
    return torch.log((1 - BACKGROUND_WEIGHT) * lifts.mean(0) + BACKGROUND_WEIGHT)


@register("vocabulary")
class VocabularyTransition(Transition):
    """Each view's state comes from a mixture of Gaussians, the codewords, that regimes share.

    One view, taken at random, draws its codeword by the regime's own weights, and the others by
    the common ones. So the views vote, and no single view can rule a regime out.
    """

    only_for = "shapes"
    unit: Float[Tensor, "view 1 1"]

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        views, codewords = architecture.windows.views, architecture.codewords
        self.register_buffer("unit", torch.ones(views, 1, 1))
        self.centres = nn.Parameter(torch.randn(views, codewords, architecture.state))  # in units
        self.log_std = nn.Parameter(torch.zeros(views, codewords))
        self.common_logits = nn.Parameter(torch.zeros(views, codewords))
        self.regime_logits = nn.Parameter(torch.zeros(views, codewords, architecture.regimes))

    def initialise_from(self, start: Start) -> None:
        """Each regime's weights are its counts of the codewords, shrunk to the common ones."""
        fit = start.window_fit()
        common = fit.counts.sum(2, keepdims=True) + 0.5
        common /= common.sum(1, keepdims=True)
        lent = 0.1 * fit.counts.sum(1, keepdims=True) + 1
        self.unit.copy_(fit.unit)
        self.centres.copy_(fit.codewords / fit.unit)
        self.common_logits.copy_(torch.from_numpy(np.log(common[:, :, 0])))
        self.regime_logits.copy_(torch.from_numpy(np.log(fit.counts + lent * common)))

    def forward(self, states: States) -> LogLik:
        points = _by_view(states, len(self.unit)) / self.unit
        codewords, weights, normaliser = self.codebook()
        lengths = points.square().sum(2, keepdim=True)
        features = torch.cat([points, lengths, torch.ones_like(lengths)], 2)
        sums, top = _MixtureSums.apply(features, codewords, weights)
        common = sums[..., :1].log() + top - normaliser
        log_density = common.sum(0) + log_vote(sums[..., 1:] / sums[..., :1])
        return log_density.unflatten(0, states.shape[:2])

    @of_weights
    def codebook(
        self,
    ) -> tuple[Codewords, Float[Tensor, "view codeword sum"], Float[Tensor, "view 1 1"]]:
        size, log_common = self.centres.shape[2], self.common_logits.log_softmax(1)
        # -|point - centre|² / 2σ² + constants, as one product of matrices.
        precision = torch.exp(-2 * bounded(self.log_std))[..., None]
        constant = log_common - size * bounded(self.log_std)
        constant = constant[..., None] - precision * self.centres.square().sum(2, keepdim=True) / 2
        codewords = torch.cat([precision * self.centres, -precision / 2, constant], 2)
        lifts = (self.regime_logits.log_softmax(1) - log_common[..., None]).exp()
        return codewords, pad(lifts, (1, 0), value=1.0), size * (self.unit.log() + HALF_LOG_TAU)

    def log_prior(self) -> Tensor:
        return -self.log_std.square().sum() / 2


class WindowDecoder(Emission):
    """The windows, decoded from the state. A subclass adds the row itself, in each regime.

    `row_weight` is the row's weight in the composite likelihood, against the windows' 1.
    """

    only_for = "shapes"
    row_weight: Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.windows = windows = architecture.windows
        self.map = ViewMap(
            windows.views, architecture.state, architecture.hidden, windows.view_size
        )
        self.log_std = nn.Parameter(torch.full((windows.views, 1, 1), math.log(0.3)))
        self.register_buffer("row_weight", torch.tensor(1.0))

    def initialise_from(self, start: Start) -> None:
        fit = start.window_fit()
        self.map.initialise(fit.axes.mT, fit.mean[:, None], fit)
        self.log_std.copy_(_decoder_noise(fit).log())
        self.row_weight.fill_(fit.row_weight / fit.window_weight)

    def forward(
        self, states: States, values: Values, seen: Seen, inputs: Inputs | None = None
    ) -> LogLik:
        of_windows = self._of_windows(states, values, seen)
        inputs = values[..., :0] if inputs is None else inputs
        of_row = self.of_row(*(each.flatten(0, 1) for each in (values, seen, inputs)))
        return (of_windows + self.row_weight * of_row).unflatten(0, states.shape[:2])

    def of_row(
        self, values: Nearby, seen: NearbySeen, inputs: Float[Tensor, "row covariate"]
    ) -> Float[Tensor, "row regime"]:
        raise NotImplementedError

    def _of_windows(self, states: States, values: Values, seen: Seen) -> Float[Tensor, "row 1"]:
        windows = self.windows
        decoded = self.map(_by_view(states, windows.views)).transpose(0, 1)
        deviation = windows.views_of(values).flatten(0, 1) - decoded
        cells = log_normal(deviation, bounded(self.log_std[:, 0]))
        return (cells * windows.views_of(seen).flatten(0, 1)).sum((1, 2))[:, None]


@register("windows")
class WindowEmission(WindowDecoder):
    """The row is predicted from its neighbours.

    Just after a change no regime can predict a row from those before it, and just before a change
    none can from those after it. The mean of the two predictions is sharp on both sides.
    """

    sides: Any  # a ModuleList of Autoregressions

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        sizes = architecture.channels, architecture.lags, architecture.regimes
        self.sides = nn.ModuleList(Autoregression(*sizes) for _ in range(2 if sizes[1] else 1))

    def initialise_from(self, start: Start) -> None:
        super().initialise_from(start)
        for side, groups in zip(self.sides, start.window_fit().sides, strict=False):
            side.initialise(groups)

    def of_row(
        self, values: Nearby, seen: NearbySeen, inputs: Float[Tensor, "row covariate"]
    ) -> Float[Tensor, "row regime"]:
        windows, of_row = self.windows, []
        for side, predict in enumerate(self.sides):
            # A missing neighbour is interpolated from this cell, and would give it away.
            usable = windows.row_of(seen)
            if windows.lags:
                usable = usable & windows.row_of(windows.side_of(seen, side))
            of_row.append(predict(windows.side_of(values, side), windows.row_of(values), usable))
        return torch.stack(of_row).mean(0)

    def log_prior(self) -> Tensor:
        return torch.stack([side.log_prior() for side in self.sides]).sum()
