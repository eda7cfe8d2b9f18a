"""AdamW, with Muon's step for the kernels of convolutions, which then learn in far fewer steps.

Muon (Jordan et al. 2024) makes the momentum of a matrix nearly orthogonal, so that its faint
directions move as fast as its strong ones. PyTorch's own takes no kernels, nor several at once.
"""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

# Of the Newton-Schulz iteration, which takes all singular values to between 0.7 and 1.2.
_ROUNDS, _LINEAR, _CUBIC, _QUINTIC = 5, 3.4445, -4.775, 2.0315
# The root mean square of Adam's steps, in learning rates, so that one rate serves both.
_STEP_SIZE = 0.2


class MuonAdamW(torch.optim.AdamW):
    """Its state is a part of AdamW's, so it can take up a run that AdamW began."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        taken = {}
        for group in self.param_groups:
            alike: dict[torch.Size, list[Tensor]] = {}
            for weight in group["params"]:
                if weight.ndim == 4 and weight.grad is not None:
                    alike.setdefault(weight.shape, []).append(weight)
                    taken[weight] = weight.grad
            for kernels in alike.values():
                self._move(kernels, group)
        for weight in taken:  # AdamW passes over a weight that has no gradient
            weight.grad = None
        super().step()
        for weight, gradient in taken.items():
            weight.grad = gradient
        return loss

    @torch.no_grad()
    def _move(self, kernels: list[Tensor], group: dict[str, Any]) -> None:
        """All have one shape. The momentum is Nesterov's."""
        rate, kept, ahead = float(group["lr"]), group["betas"][0], []
        for kernel in kernels:
            if not (state := self.state[kernel]):
                state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(kernel))
            assert kernel.grad is not None
            ahead.append(kernel.grad.lerp(state["exp_avg"].lerp_(kernel.grad, 1 - kept), kept))
        moves = orthogonalised(torch.stack(ahead).flatten(2))
        size = rate * _STEP_SIZE * max(moves.shape[1:]) ** 0.5
        for kernel, move in zip(kernels, moves, strict=True):
            kernel.mul_(1 - rate * group["weight_decay"]).sub_(move.view_as(kernel), alpha=size)


def orthogonalised(matrices: Float[Tensor, "batch out in"]) -> Float[Tensor, "batch out in"]:
    found = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-7)
    for _ in range(_ROUNDS):
        gram = found @ found.mT
        higher = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        found = torch.baddbmm(found, higher, found, beta=_LINEAR)
    return found
