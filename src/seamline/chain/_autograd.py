"""The log of the mass summed over all paths, differentiable: by the kernels where they can run."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain import _plain
from seamline.chain._sweep import Sweep


def ordered_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_w: Float[Tensor, "#batch time"] | None,
    log_ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    """Over paths that start in regime 0, weighing each change and the last regime. In float64."""
    total = _Ordered.apply if _kernels_can_run(log_lik) else _plain.ordered_total
    return total(log_lik, log_w, log_ends, lengths, min_lengths)


def free_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_first: Float[Tensor, " regime"],
    log_switch: Float[Tensor, "regime regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    """Over paths in any order, weighing the first regime, each stay and each switch. In float64."""
    total = _Free.apply if _kernels_can_run(log_lik) else _plain.free_total
    return total(log_lik, log_first, log_switch, lengths, min_lengths)


def _kernels_can_run(log_lik: Tensor) -> bool:
    # Inside torch.func's transforms a tensor has no memory to hand to NumPy.
    return log_lik.is_cpu and not torch._C._are_functorch_transforms_active()


class _Ordered(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_lik: Tensor, log_w: Tensor | None, *settings: Any) -> Tensor:
        weights = None if log_w is None else log_w.numpy(force=True)
        log_ends, lengths, min_lengths = ctx.settings = settings
        cells, threads = log_lik.numpy(force=True), torch.get_num_threads()
        sweep = Sweep.ordered(cells, weights, log_ends, lengths, min_lengths, threads)
        return _save(ctx, sweep, log_lik, log_w)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            return _differentiable_gradients(ctx, _plain.ordered_total, upstream)
        weighted = ctx.needs_input_grad[1]
        probs, changes, _ = _expectations(ctx, upstream, weighted)
        # Autograd sums the gradient of a shared log_w over the batch.
        return probs, changes if weighted else None, None, None, None


class _Free(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_lik: Tensor, first: Tensor, switch: Tensor, *settings: Any) -> Tensor:
        lengths, min_lengths = ctx.settings = settings
        cells, log_first, log_switch = (each.numpy(force=True) for each in (log_lik, first, switch))
        threads = torch.get_num_threads()
        sweep = Sweep.free(cells, log_first, log_switch, lengths, min_lengths, threads)
        return _save(ctx, sweep, log_lik, first, switch)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            return _differentiable_gradients(ctx, _plain.free_total, upstream)
        probs, _, moves = _expectations(ctx, upstream, with_changes=False)
        return probs, probs[:, 0].sum(0), moves.sum(0), None, None


def _save(ctx: Any, sweep: Sweep, *inputs: Tensor | None) -> Tensor:
    # Saved as tensors, the two large arrays are freed by the backward pass, not with the graph.
    ctx.save_for_backward(torch.from_numpy(sweep.odds), torch.from_numpy(sweep.sources), *inputs)
    ctx.rest = {name: value for name, value in vars(sweep).items() if value.ndim < 3}
    return torch.from_numpy(sweep.totals)


def _expectations(ctx: Any, upstream: Tensor, with_changes: bool) -> list[Tensor]:
    odds, sources, *_ = ctx.saved_tensors
    sweep = Sweep(odds=odds.numpy(), sources=sources.numpy(), **ctx.rest)
    scales = upstream.numpy(force=True).copy()
    arrays = sweep.expectations(scales, with_changes, torch.get_num_threads())
    return [torch.from_numpy(array) for array in arrays]


def _differentiable_gradients(
    ctx: Any, plain_total: Callable[..., Tensor], upstream: Tensor
) -> tuple[Tensor | None, ...]:
    """For `create_graph=True`: the kernels' gradients could not be differentiated again."""
    # Fresh views, so that an input computed from another is not counted in both gradients.
    inputs = [each if each is None else each.view_as(each) for each in ctx.saved_tensors[2:]]
    wanted = [each for each, needed in zip(inputs, ctx.needs_input_grad, strict=False) if needed]
    total = plain_total(*inputs, *ctx.settings)
    found = iter(torch.autograd.grad(total, wanted, upstream, create_graph=True, allow_unused=True))
    return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)
