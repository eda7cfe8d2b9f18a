"""Log densities, cell by cell. `torch.distributions` would cost more than the networks do."""

import math

import torch
from torch import Tensor

HALF_LOG_TAU = math.log(2 * math.pi) / 2


def log_normal(deviation: Tensor, log_std: Tensor) -> Tensor:
    standard = deviation * torch.exp(-log_std)
    return torch.addcmul(-HALF_LOG_TAU - log_std, standard, standard, value=-0.5)


def log_student(squares: Tensor, dof: Tensor, dimensions: Tensor | int = 1) -> Tensor:
    """Student's t with unit scale, at a point whose squared length is `squares`."""
    power = (dof + dimensions) / 2
    normaliser = power.lgamma() - (dof / 2).lgamma() - dimensions / 2 * (math.pi * dof).log()
    return normaliser - power * torch.log1p(squares / dof)


def bounded(log_std: Tensor) -> Tensor:
    """A floor keeps the density of a constant stretch finite."""
    return log_std.clamp(-6.0, 6.0)
