"""The emission `trends`, with which `shapes` holds what the exact segment models find."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

from seamline.model.architecture import Architecture
from seamline.model.densities import log_student
from seamline.model.parts import register
from seamline.model.shapes.parts import Nearby, NearbySeen, WindowDecoder
from seamline.model.start import MOST_ATOMS, Start

Cells = Float[Tensor, "row regime channel"]

_PRIOR_STD = 0.2
# The share of a cell's density that does not follow from its neighbour, as at a segment's end.
_FRESH = 0.1


@register("trends")
class TrendEmission(WindowDecoder):
    """Each cell is a regression on the covariates, with Student's t noise, or else an atom.

    Atoms are the values that a discrete channel often takes. The buffers are a `TrendFit`, which
    training corrects in units of the noise.
    """

    takes_inputs = True
    coefficients: Float[Tensor, "regime channel basis"]
    scale: Float[Tensor, "regime channel"]
    ends: Float[Tensor, "2 regime channel"]
    end_scale: Float[Tensor, "2 regime channel"]
    log_shares: Float[Tensor, "regime channel atom_or_none"]
    atoms: Float[Tensor, "channel atom"]
    tolerance: Float[Tensor, " channel"]
    dof: Float[Tensor, " channel"]
    correlation: Float[Tensor, " channel"]
    weight: Float[Tensor, " channel"]

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        self.shared = architecture.covariates.shared
        channels = architecture.channels
        each = architecture.regimes, channels
        self.register_buffer("coefficients", torch.zeros(*each, self.shared + 2))
        self.register_buffer("scale", torch.ones(each))
        self.register_buffer("ends", torch.zeros(2, *each))
        self.register_buffer("end_scale", torch.ones(2, *each))
        self.register_buffer("log_shares", torch.zeros(*each, MOST_ATOMS + 1))
        self.register_buffer("atoms", torch.zeros(channels, MOST_ATOMS))
        for name, value in {
            "tolerance": 0.0,
            "dof": 4.0,
            "correlation": 0.0,
            "weight": 1.0,
        }.items():
            self.register_buffer(name, torch.full((channels,), value))
        self.coefficient_change = nn.Parameter(torch.zeros_like(self.coefficients))
        self.scale_change = nn.Parameter(torch.zeros_like(self.scale))
        self.share_change = nn.Parameter(torch.zeros_like(self.log_shares))

    def initialise_from(self, start: Start) -> None:
        super().initialise_from(start)
        assert start.trend_fit is not None
        for name, array in vars(start.trend_fit).items():
            getattr(self, name).copy_(torch.from_numpy(array))

    def of_row(
        self, values: Nearby, seen: NearbySeen, inputs: Float[Tensor, "row covariate"]
    ) -> Float[Tensor, "row regime"]:
        windows, near = self.windows, 2 * self.windows.lags + 1
        # Those of the rows before and after, if the noise is correlated, and last the row's own.
        around = inputs.unflatten(1, (near, inputs.shape[1] // near))
        own, scale = windows.row_of(values), self.scale * self.scale_change.exp()
        residuals = self._residuals(own, around[:, -1])
        cells = alone = self._log_density(residuals, scale / (1 - self.correlation**2).sqrt())
        if windows.lags:
            sides = []
            for side in range(2):
                beside = self._residuals(windows.side_of(values, side), around[:, side])
                carried = self._log_density(residuals - self.correlation * beside, scale)
                fresh = self._log_density(residuals - self.ends[side], self.end_scale[side])
                either = torch.logaddexp(carried + math.log1p(-_FRESH), fresh + math.log(_FRESH))
                usable = windows.side_of(seen, side) & (self.correlation != 0)
                sides.append(torch.where(usable[:, None], either, alone))
            cells = (sides[0] + sides[1]) / 2
        cells = self._with_atoms(cells, own)
        return (cells * (windows.row_of(seen) * self.weight)[:, None]).sum(2)

    def _residuals(
        self, values: Float[Tensor, "row channel"], covariates: Float[Tensor, "row covariate"]
    ) -> Cells:
        # A term that the start found no evidence for stays out.
        change = self.coefficient_change * self.scale[..., None] * (self.coefficients != 0)
        level, slopes, stretch = (self.coefficients + change).split([1, self.shared, 1], 2)
        mean = level[..., 0] + torch.einsum("tb,kcb->tkc", covariates[:, : self.shared], slopes)
        if covariates.shape[1] > self.shared:
            mean = mean + stretch[..., 0] * covariates[:, None, self.shared :]
        return values[:, None] - mean

    def _log_density(self, residuals: Cells, scale: Float[Tensor, "regime channel"]) -> Cells:
        return log_student((residuals / scale).square(), self.dof) - scale.log()

    def _with_atoms(self, cells: Cells, values: Float[Tensor, "row channel"]) -> Cells:
        distance, nearest = (values[..., None] - self.atoms).abs().min(2)
        hit = distance < self.tolerance
        log_shares = (self.log_shares + self.share_change).log_softmax(2)
        channels = torch.arange(values.shape[1], device=values.device)
        chosen = log_shares[:, channels, torch.where(hit, nearest, MOST_ATOMS)]
        return chosen.transpose(0, 1) + cells * ~hit[:, None]

    def log_prior(self) -> Tensor:
        changes = self.coefficient_change, self.scale_change, self.share_change
        return -torch.stack([each.square().sum() for each in changes]).sum() / (2 * _PRIOR_STD**2)
