"""The log of the mass summed over all paths, differentiable: by the kernels where they can run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain import partial, plain
from seamline.chain.open_ended import partial_totals
from seamline.chain.sweep import Sweep


def ordered_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_w: Float[Tensor, "#batch time"] | None,
    log_ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    """Over paths that start in regime 0, weighing each change and the last regime. In float64."""
    if not kernels_can_run(log_lik):
        return plain.ordered_total(log_lik, log_w, log_ends, lengths, min_lengths)
    return _on_host(_Ordered.apply, log_lik, log_w, log_ends, lengths, min_lengths)


def recurring_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_first: Float[Tensor, " regime"],
    log_switch: Float[Tensor, "regime regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    """Over paths in any order, weighing the first regime, each stay and each switch. In float64."""
    if not kernels_can_run(log_lik):
        return plain.recurring_total(log_lik, log_first, log_switch, lengths, min_lengths)
    return _on_host(_Recurring.apply, log_lik, log_first, log_switch, lengths, min_lengths)


def partial_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_priors: Float[np.ndarray, "batch change"],
    lengths: Int[np.ndarray, " batch"],
    min_length: int,
) -> Float[Tensor, " batch"]:
    """Over paths in order from any regime, weighing the number of changes. In float64."""
    stand_in = partial.stand_in(log_priors)
    gaps = partial.widest_gap(stand_in[1])
    if not kernels_can_run(log_lik) or (gaps > partial.WIDEST_GAP).any():
        return _from_each_regime(log_lik, log_priors, lengths, min_length)
    wanted = torch.is_grad_enabled() and log_lik.requires_grad
    return _on_host(_Partial.apply, log_lik, wanted, stand_in, log_priors, lengths, min_length)


def _from_each_regime(
    log_lik: Tensor, log_priors: np.ndarray, lengths: np.ndarray, min_length: int
) -> Tensor:
    sizes = lengths, np.full_like(lengths, min_length)
    totals = torch.stack(
        [
            ordered_total(log_lik[:, :, -count:], None, log_priors[:, :count], *sizes)
            for count in range(log_lik.shape[2], 0, -1)
        ]
    )
    # logsumexp has a NaN gradient where every term is -inf.
    impossible = totals.isneginf().all(0)
    return totals.masked_fill(impossible, 0).logsumexp(0).masked_fill(impossible, -torch.inf)


def kernels_can_run(log_lik: Tensor) -> bool:
    # Inside torch.func's transforms a tensor has no memory to hand to NumPy.
    return not (log_lik.is_meta or torch._C._are_functorch_transforms_active())


def _on_host(total: Callable[..., Tensor], log_lik: Tensor, *others: Any) -> Tensor:
    """On a GPU, each row would take a step of its own. Autograd copies the gradients back."""
    if log_lik.is_cpu:
        return total(log_lik, *others)
    copies = (each.cpu() if isinstance(each, Tensor) else each for each in (log_lik, *others))
    return total(*copies).to(plain.precise(log_lik.new_empty(0)))


class _Ordered(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_lik: Tensor, log_w: Tensor | None, *settings: Any) -> Tensor:
        return _forward(ctx, Sweep.ordered, (log_lik, log_w), settings)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            return _differentiable_gradients(ctx, plain.ordered_total, upstream)
        weighted = ctx.needs_input_grad[1]
        probs, changes, _ = _expectations(ctx, Sweep.ordered, upstream, weighted)
        # Autograd sums the gradient of a shared log_w over the batch.
        by_weight = torch.from_numpy(changes) if weighted else None
        return torch.from_numpy(probs), by_weight, None, None, None


class _Recurring(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_lik: Tensor, first: Tensor, switch: Tensor, *settings: Any) -> Tensor:
        return _forward(ctx, Sweep.recurring, (log_lik, first, switch), settings)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        if torch.is_grad_enabled():
            return _differentiable_gradients(ctx, plain.recurring_total, upstream)
        probs, _, moves = _expectations(ctx, Sweep.recurring, upstream, with_changes=False)
        return *map(torch.from_numpy, (probs, probs[:, 0].sum(0), moves.sum(0))), None, None


class _Partial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_lik: Tensor, wanted: bool, stand_in: Any, *settings: Any) -> Tensor:
        _, lengths, min_length = settings
        entries, threads = log_lik.numpy(force=True), torch.get_num_threads()
        totals, probs = partial_totals(entries, wanted, threads, stand_in, lengths, min_length)
        ctx.save_for_backward(log_lik, torch.from_numpy(probs))
        ctx.settings = settings
        return torch.from_numpy(totals)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        log_lik, probs = ctx.saved_tensors
        if torch.is_grad_enabled():
            total = _from_each_regime(log_lik, *ctx.settings)
            (gradient,) = torch.autograd.grad(total, log_lik, upstream, create_graph=True)
        else:
            gradient = probs * upstream.to(probs.dtype)[:, None, None]
        return gradient, None, None, None, None, None


def _sweep(make: Callable[..., Sweep], inputs: Sequence[Tensor | None], settings: Any) -> Sweep:
    arrays = [each if each is None else each.numpy(force=True) for each in inputs]
    return make(*arrays, *settings, torch.get_num_threads())


def _forward(
    ctx: Any, make: Callable[..., Sweep], inputs: Sequence[Tensor | None], settings: Any
) -> Tensor:
    ctx.save_for_backward(*inputs)
    ctx.settings, ctx.sweep = settings, _sweep(make, inputs, settings)
    return torch.from_numpy(ctx.sweep.totals)


def _expectations(
    ctx: Any, make: Callable[..., Sweep], upstream: Tensor, with_changes: bool
) -> tuple[np.ndarray, ...]:
    # The gradient takes over the sweep's memory, so a second backward pass has to sweep again.
    sweep = vars(ctx).pop("sweep", None) or _sweep(make, ctx.saved_tensors, ctx.settings)
    scales = upstream.numpy(force=True).copy()
    return sweep.expectations(scales, with_changes, torch.get_num_threads(), overwrite=True)


def _differentiable_gradients(
    ctx: Any, plain_total: Callable[..., Tensor], upstream: Tensor
) -> tuple[Tensor | None, ...]:
    """For `create_graph=True`: the kernels' gradients could not be differentiated again."""
    # Fresh views, so that an input computed from another is not counted in both gradients.
    inputs: list[Any] = [x if x is None else x.view_as(x) for x in ctx.saved_tensors]
    wanted = [each for each, needed in zip(inputs, ctx.needs_input_grad, strict=False) if needed]
    total = plain_total(*inputs, *ctx.settings)
    found = iter(torch.autograd.grad(total, wanted, upstream, create_graph=True, allow_unused=True))
    return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)
