"""The encoder `tied`: what each row says of its state, and a reparameterised draw of all states."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from seamline.model.architecture import Architecture
from seamline.model.densities import bounded
from seamline.model.dynamics.parts import Correction, batch_first, rows_last
from seamline.model.dynamics.tied.smoother import Smoother, gradients
from seamline.model.dynamics.tied.system import FARTHEST, linear_potentials
from seamline.model.dynamics.views import Views
from seamline.model.parts import Encoder, Inputs, Seen, Values, register


class RowPotentials(NamedTuple):
    """`system.Potentials`, as tensors in float64."""

    precision: Float[Tensor, "batch time regime state state"]
    shift: Float[Tensor, "batch time regime state"]
    constant: Float[Tensor, "batch time regime"]


@register("tied")
class TiedEncoder(Encoder):
    """Gives each row a Gaussian potential, which the dynamics then tie to those of the others.

    The potential is that of a linear view in each regime, so a missing cell adds nothing. An MLP
    moves it and weighs it, for a view that is not linear.
    """

    only_for = "dynamics"

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        size, state = architecture.observed, architecture.state
        self.views = Views(architecture)
        self.network = Correction(size, 2 * architecture.hidden, state + 1, regimes=1)

    def potentials(self, values: Values, seen: Seen, inputs: Inputs | None) -> RowPotentials:
        values = values.clamp(-FARTHEST, FARTHEST) * seen
        known = pad(values[..., :0] if inputs is None else inputs, (1, 0), value=1)
        given = values, seen, known, self.views.weights(), 2 * self.views.log_std()
        precision, shift, constant = linear_potentials(*(each.double() for each in given))

        found = batch_first(self.network(rows_last(values))[0], values).double()
        move = found[:, :, None, :-1] * self.views.unit.log().mean().exp()
        weight = bounded(found[..., -1:] / 2).exp()
        pull = (precision * move[..., None, :]).sum(4)
        constant = constant - (move * (shift + pull / 2)).sum(3)
        return RowPotentials(
            precision * weight[..., None, None],
            (shift + pull) * weight[..., None],
            constant * weight,
        )


def drawn_states(
    precision: Float[Tensor, "row state state"],
    shift: Float[Tensor, "row state"],
    offset: Float[Tensor, "row state"],
    matrix: Float[Tensor, "code state state"],
    stiffness: Float[Tensor, "code state state"],
    codes: Int[np.ndarray, " row"],
    noise: Float[np.ndarray, "row state"],
) -> tuple[Float[Tensor, "row state"], Float[Tensor, " row"], Float[Tensor, "row state"]]:
    """A draw from the Gaussian of `smoother`, each row's share of -log Q at it, and the mean.

    The gradient costs one more solve. It is exact for the mean, and unbiased for a draw: a change
    dP in the precision is taken to move the draw's deviation x by -P⁻¹ dP x / 2. That of -log Q
    goes through the draw alone, since the rest is zero on average, and so vanishes as Q becomes
    exact (Roeder, Wu and Duvenaud, 2017). All rows of a run must count alike in the loss.
    """
    return _Draw.apply(codes, noise, precision, shift, offset, matrix, stiffness)


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, codes: np.ndarray, noise: np.ndarray, *given: Tensor) -> Any:
        arrays: list[Any] = [each.double().contiguous().numpy(force=True) for each in given]
        arrays.append(codes)
        smoother = Smoother.of(*arrays)
        deviation = smoother.deviation(noise)
        ctx.kept = smoother, deviation, arrays[2:]
        found = smoother.mean + deviation, smoother.surprise(noise), smoother.mean
        states, entropy, mean = (torch.from_numpy(each).to(given[0]) for each in found)
        ctx.mark_non_differentiable(mean)
        return states, entropy, mean

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_states: Tensor, of_entropy: Tensor, _: Tensor) -> Any:
        smoother, deviation, steps = ctx.kept
        adjoint = smoother.solve(of_states.numpy(force=True))
        adjoint += of_entropy.numpy(force=True)[:, None] * deviation
        found = gradients(adjoint, smoother.mean + deviation / 2, *steps)
        return None, None, *(torch.from_numpy(each).to(of_states) for each in found)
