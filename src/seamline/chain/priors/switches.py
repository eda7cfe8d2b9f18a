"""`FreePrior`'s log probabilities from its logits, and their gradient, in NumPy.

In PyTorch, these few numbers take as long as the sum over paths does. They also wake its threads,
which then spin on the cores that the kernels want.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seamline.chain.recurring import LEAST_LOG_SWITCH

Chain = tuple[Float[Tensor, " regime"], Float[Tensor, "regime regime"]]


class Switches(torch.autograd.Function):
    """What `plain()` gives from the same logits, which is called only for higher derivatives."""

    @staticmethod
    def forward(
        ctx: Any,
        plain: Callable[[], Chain],
        barred: Bool[np.ndarray, "regime regime"],
        stride: int,
        *logits: Tensor,
    ) -> Chain:
        first, leave, following = (each.double().numpy(force=True) for each in logits)
        log_first, log_next = _log_softmax(first), _log_softmax(np.where(barred, -1e30, following))
        held = np.maximum(leave, LEAST_LOG_SWITCH)
        log_stay_once = -np.logaddexp(0, held)
        leaving = -np.expm1(stride * log_stay_once)
        log_switch = np.log(leaving)[:, None] + log_next
        np.fill_diagonal(log_switch, stride * log_stay_once)
        # The slopes of the logs of staying and of leaving, in the logit of leaving.
        of_stay = -stride * np.exp(held + log_stay_once) * (leave >= LEAST_LOG_SWITCH)
        of_leave = -of_stay * np.exp(stride * log_stay_once) / leaving
        ctx.save_for_backward(*logits)
        ctx.plain, ctx.kept = plain, (log_first, log_next, log_switch, barred, of_stay, of_leave)
        first, switch = (np.maximum(each, LEAST_LOG_SWITCH) for each in (log_first, log_switch))
        return torch.from_numpy(first), torch.from_numpy(switch)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            pairs = [pair for pair in zip(ctx.plain(), upstream, strict=True) if pair[0].grad_fn]
            wanted = [each for each in ctx.saved_tensors if each.requires_grad]
            outputs, weights = zip(*pairs, strict=True)
            found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=True))
            return (
                None,
                None,
                None,
                *(next(found) if it else None for it in ctx.needs_input_grad[3:]),
            )
        log_first, log_next, log_switch, barred, of_stay, of_leave = ctx.kept
        firsts = upstream[0].numpy() * (log_first >= LEAST_LOG_SWITCH)
        switches = upstream[1].numpy() * (log_switch >= LEAST_LOG_SWITCH)
        stays = switches.diagonal().copy()
        np.fill_diagonal(switches, 0)
        leaves = switches.sum(1)
        gradients = (
            firsts - np.exp(log_first) * firsts.sum(),
            stays * of_stay + leaves * of_leave,
            (switches - np.exp(log_next) * leaves[:, None]) * ~barred,
        )
        return None, None, None, *map(torch.from_numpy, gradients)


def _log_softmax(logits: Float[np.ndarray, "*row regime"]) -> Float[np.ndarray, "*row regime"]:
    logits = logits - logits.max(-1, keepdims=True)
    return logits - np.log(np.exp(logits).sum(-1, keepdims=True))
