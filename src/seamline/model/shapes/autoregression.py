"""The density of a row given the rows on one side of it, in each regime."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from seamline.model.densities import log_student
from seamline.model.memo import of_weights
from seamline.model.start import GroupFit

_PRIOR_STD = 0.2


class Autoregression(nn.Module):
    """A multivariate Student's t about a linear prediction.

    The buffers hold the closed-form fit. Training corrects it in units of its residuals, so that
    one learning rate suits a smooth signal as well as a noisy one.
    """

    weights: Float[Tensor, "regime channel basis"]
    #: Lower triangular: residuals times this have unit covariance; and its inverse.
    root: Float[Tensor, "regime channel channel"]
    noise: Float[Tensor, "regime channel channel"]
    #: Which channels are modelled together.
    together: Bool[Tensor, "channel channel"]

    def __init__(self, channels: int, lags: int, regimes: int) -> None:
        super().__init__()
        self.lags = lags
        self.register_buffer("weights", torch.zeros(regimes, channels, 1 + lags * channels))
        self.register_buffer("root", torch.eye(channels).repeat(regimes, 1, 1))
        self.register_buffer("noise", self.root.clone())
        self.register_buffer("together", torch.eye(channels, dtype=torch.bool))
        self.weight_change = nn.Parameter(torch.zeros_like(self.weights))
        self.root_change = nn.Parameter(torch.zeros_like(self.root))
        self.log_spare_dof = nn.Parameter(torch.tensor(3.5))

    def initialise(self, groups: list[GroupFit]) -> None:
        for channels, weights, covariance in groups:
            own, noise = torch.from_numpy(channels), np.linalg.cholesky(covariance)
            lagged = 1 + len(self.together) * torch.arange(self.lags)[:, None] + own
            basis = torch.cat([torch.zeros(1, dtype=torch.long), lagged.flatten()])
            self.weights[:, own[:, None], basis] = torch.from_numpy(weights.mT).float()
            self.noise[:, own[:, None], own] = torch.from_numpy(noise).float()
            self.root[:, own[:, None], own] = torch.from_numpy(np.linalg.inv(noise)).float().tril()
            self.together[own[:, None], own] = True

    def forward(
        self,
        lags: Float[Tensor, "row lag_channel"],
        values: Float[Tensor, "row channel"],
        seen: Bool[Tensor, "row channel"],
    ) -> Float[Tensor, "row regime"]:
        level, slopes, root, log_det = self._corrected()
        residuals = (values.T - level - slopes @ lags.T) * seen.T
        white = root @ residuals
        squares = white.square().sum(1).T
        log_det, counts = log_det.expand_as(squares), seen.sum(1, keepdim=True)
        if seen.all():
            return log_student(squares, 2 + self.log_spare_dof.exp(), counts) + log_det
        partly = ((counts > 0) & (counts < seen.shape[1])).nonzero()[:, 0]
        if len(partly):
            explained, lost = _of_missing(root, white[:, :, partly], ~seen[partly])
            squares = squares.index_add(0, partly, explained, alpha=-1).clamp(min=0)
            log_det = log_det.index_add(0, partly, lost, alpha=-1)
        return (log_student(squares, 2 + self.log_spare_dof.exp(), counts) + log_det) * (counts > 0)

    @of_weights
    def _corrected(self) -> tuple[Tensor, Tensor, Tensor, Float[Tensor, " regime"]]:
        """The weights of the constant and of the lags, `root`, and its log determinant."""
        allowed = torch.cat(
            [torch.ones_like(self.together[:, :1]), *[self.together] * self.lags], 1
        )
        weights = self.weights + self.noise @ (self.weight_change * allowed)
        stretch = self.root_change.diagonal(dim1=1, dim2=2).exp().diag_embed()
        root = (stretch + (self.root_change * self.together).tril(-1)) @ self.root
        log_det = root.diagonal(dim1=1, dim2=2).log().sum(1)
        return weights[:, :, :1], weights[:, :, 1:], root, log_det

    def log_prior(self) -> Tensor:
        changes = self.weight_change.square().sum() + self.root_change.square().sum()
        return -changes / (2 * _PRIOR_STD**2)


def _of_missing(
    root: Float[Tensor, "regime channel channel"],
    white: Float[Tensor, "regime channel row"],
    missing: Bool[Tensor, "row channel"],
) -> tuple[Float[Tensor, "row regime"], Float[Tensor, "row regime"]]:
    """What integrating out missing cells takes from the squared length and the log determinant."""
    patterns, pattern = _distinct(missing)
    columns = root.double()
    # Only missing cells' columns count. Training takes all, as fewer would move seeded results.
    if not torch.is_grad_enabled():
        patterns, cells = patterns.byte().topk(int(patterns.sum(1).max()))
        patterns, columns = patterns.bool(), columns[:, :, cells].permute(2, 0, 1, 3)
    columns = columns * patterns[:, None, None, :]
    block = columns.mT @ columns + (~patterns).double().diag_embed()[:, None]
    factor = torch.linalg.cholesky_ex(block).L
    basis = torch.linalg.solve_triangular(factor, columns.mT, upper=False).to(root.dtype)
    explained = (basis[pattern] @ white.permute(2, 0, 1)[..., None]).square().sum((2, 3))
    return explained, factor.diagonal(dim1=2, dim2=3).log().sum(2).to(root.dtype)[pattern]


def _distinct(
    rows: Bool[Tensor, "row channel"],
) -> tuple[Bool[Tensor, "pattern channel"], Int[Tensor, " row"]]:
    """As `unique(dim=0)` with its inverse, which takes several microseconds a row."""
    packed = np.ascontiguousarray(np.packbits(rows.numpy(force=True), axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[firsts], torch.from_numpy(inverse).to(rows.device)
