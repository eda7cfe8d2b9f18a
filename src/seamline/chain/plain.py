"""Both recursions in plain PyTorch: for higher derivatives, and for `torch.func`.

The arguments and results are those of `autograd.ordered_total` and `autograd.recurring_total`.
"""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

# Stands in for -inf, whose differences would put NaN in the gradients.
_NEVER = -1e30


def precise(tensor: Tensor) -> Tensor:
    """In float64, on every device that has it."""
    return tensor.to(torch.float32 if tensor.device.type == "mps" else torch.float64)


def without_padding(values: Tensor, lengths: Int[np.ndarray, " batch"]) -> Tensor:
    """(batch, time, ...) values with 0 past each series' end, whatever was there."""
    inside = torch.as_tensor(np.arange(values.shape[1]) < lengths[:, None], device=values.device)
    return values.where(inside.reshape(inside.shape + (1,) * (values.ndim - 2)), 0)


def ordered_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_w: Float[Tensor, "#batch time"] | None,
    log_ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    log_lik = _finite(without_padding(log_lik, lengths))
    batch, longest, regimes = log_lik.shape
    if log_w is None:
        log_w = log_lik.new_zeros(1, longest)
    log_w = _finite(without_padding(log_w.expand(batch, longest), lengths - 1))
    end_weights = _finite(torch.as_tensor(log_ends, dtype=log_lik.dtype, device=log_lik.device))

    def total(chosen: list[int], min_length: int) -> Tensor:
        entries, weights = log_lik[chosen], log_w[chosen]
        windows = _window_sums(entries, min_length)
        entering = pad(torch.full_like(weights[:, 1:], _NEVER), (1, 0))
        last_rows = torch.as_tensor(lengths[chosen, None] - 1, device=entries.device)
        ends = []
        for regime in range(regimes):
            delayed = pad(entering, (min_length - 1, 0), value=_NEVER)[:, :longest]
            mass = _scan(entries[:, :, regime], delayed + windows[:, :, regime])
            entering = pad((mass + weights)[:, :-1], (1, 0), value=_NEVER)
            ends.append(mass.gather(1, last_rows))
        return (torch.cat(ends, 1) + end_weights[chosen]).logsumexp(1)

    return _by_min_length(total, min_lengths)


def recurring_total(
    log_lik: Float[Tensor, "batch time regime"],
    log_first: Float[Tensor, " regime"],
    log_switch: Float[Tensor, "regime regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    log_lik = _finite(without_padding(log_lik, lengths))
    log_first, log_switch = _finite(log_first), _finite(log_switch)
    log_stay = without_padding(log_switch.diagonal().expand_as(log_lik), lengths - min_lengths + 1)
    same = torch.eye(len(log_first), dtype=torch.bool, device=log_lik.device)
    log_leave = log_switch.masked_fill(same, _NEVER)

    def total(chosen: list[int], min_length: int) -> Tensor:
        windows = _window_sums(log_lik[chosen], min_length).unbind(1)
        stays = (log_lik + log_stay)[chosen].unbind(1)
        masses = [torch.full_like(windows[0], _NEVER)] * (min_length - 1)
        masses.append(log_first + windows[min_length - 1])
        # A scan would multiply matrices over (regime, age), so here we do loop over time.
        for row in range(min_length, lengths[chosen].max()):
            entering = (masses[row - min_length][:, :, None] + log_leave).logsumexp(1)
            masses.append(_log_add(masses[-1] + stays[row], entering + windows[row]))
        ends = torch.stack(masses)[(lengths[chosen] - 1).tolist(), list(range(len(chosen)))]
        return ends.logsumexp(1)

    return _by_min_length(total, min_lengths)


def _finite(tensor: Tensor) -> Tensor:
    return precise(tensor).clamp(min=_NEVER)


def _log_add(left: Tensor, right: Tensor) -> Tensor:
    # The second derivative of torch.logaddexp is NaN when its arguments are far apart.
    return torch.stack((left, right)).logsumexp(0)


def _by_min_length(
    total: Callable[[list[int], int], Tensor], min_lengths: Int[np.ndarray, " batch"]
) -> Float[Tensor, " batch"]:
    """Join the totals of the series that share each minimum length. Mostly they all do."""
    groups = {int(each): np.flatnonzero(min_lengths == each) for each in np.unique(min_lengths)}
    totals = torch.cat([total(chosen.tolist(), each) for each, chosen in groups.items()])
    totals = totals[np.argsort(np.concatenate([*groups.values()])).tolist()]
    return totals.masked_fill(totals < _NEVER / 2, -torch.inf)


def _window_sums(
    log_lik: Float[Tensor, "batch time regime"], width: int
) -> Float[Tensor, "batch time regime"]:
    """The sum of the `width` rows up to each: one block's tail plus the next one's head."""
    longest = log_lik.shape[1]
    blocks = pad(log_lik, (0, 0, 0, -longest % width)).unflatten(1, (-1, width))
    tails = blocks.flip(2).cumsum(2).flip(2)
    earlier = pad(tails, (0, 0, 0, 1, 1, 0))[:, :-1, 1:]
    return (blocks.cumsum(2) + earlier).flatten(1, 2)[:, :longest]


def _scan(
    stay: Float[Tensor, "batch time"], enter: Float[Tensor, "batch time"]
) -> Float[Tensor, "batch time"]:
    """Solve mass[t] = logaddexp(mass[t-1] + stay[t], enter[t]) by merging rows in pairs.

    This takes O(n) work in log2(n) levels. `logcumsumexp` is shorter, but must subtract running
    sums of `stay`, which one -inf ruins.
    """
    longest = stay.shape[1]
    if longest == 1:
        return enter
    even_stay, odd_stay = pad(stay, (0, longest % 2)).unflatten(1, (-1, 2)).unbind(2)
    even_enter, odd_enter = pad(enter, (0, longest % 2)).unflatten(1, (-1, 2)).unbind(2)
    odd = _scan(even_stay + odd_stay, _log_add(even_enter + odd_stay, odd_enter))
    even = _log_add(pad(odd[:, :-1], (1, 0), value=_NEVER) + even_stay, even_enter)
    return torch.stack((even, odd), 2).flatten(1)[:, :longest]
