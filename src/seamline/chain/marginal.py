"""`log_marginal`: the ordered chain with its normaliser, and the checks on its arguments."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.chain.autograd import ordered_total
from seamline.chain.plain import precise
from seamline.errors import SeamlineError

Lengths = Int[Tensor, " batch"] | Int[np.ndarray, " batch"] | Sequence[int] | None


def log_marginal(
    log_lik: Float[Tensor, "batch time segment"],
    log_w: Float[Tensor, "*batch time"] | None = None,
    lengths: Lengths = None,
) -> Float[Tensor, " batch"]:
    """log P(series), summed over every placing of its changepoints, in O(time * segments).

    Each series passes through all the segments in order, and none is empty. The gradient in
    `log_lik` is the posterior probability of each segment at each row.

    Args:
        log_lik: The log-likelihood of each row under each segment. -inf rules an entry out.
        log_w: (time,) or (batch, time). `log_w[t]` weighs a change between rows t and t + 1, so
            the last entry is unused. A placing's prior is the product of its weights over W, the
            sum of all such products. By default all placings are equally likely.
        lengths: The rows of each series. What lies past them is ignored, even NaN.

    Returns:
        A number for each series, in float64 for float64 input and otherwise in float32.
    """
    log_lik, rows = checked(log_lik, lengths)
    if log_w is not None:
        batch, longest, _ = log_lik.shape
        log_w = torch.as_tensor(log_w, device=log_lik.device)
        if log_w.shape not in ((longest,), (1, longest), (batch, longest)):
            raise SeamlineError(
                f"log_w must have shape ({longest},) or ({batch}, {longest}) to match log_lik, "
                f"not {tuple(log_w.shape)}."
            )
        log_w = precise(log_w).reshape(-1, longest)
    check_room(rows, log_lik.shape[2])
    return ordered_marginal(log_lik, log_w, rows, np.ones_like(rows))


def ordered_marginal(
    log_lik: Float[Tensor, "batch time regime"],
    log_w: Float[Tensor, "#batch time"] | None,
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, " batch"]:
    """`log_marginal` of checked arguments, over placings whose segments are all long enough."""
    if len(lengths) == 0:
        return log_lik.sum((1, 2))
    log_ends = closed_ends(lengths, min_lengths, log_lik.shape[2])
    total = ordered_total(log_lik, log_w, log_ends, lengths, min_lengths)
    if log_w is not None:
        total = total - log_mean_weight(log_lik, log_w, log_ends, lengths, min_lengths)
    return total.to(log_lik.dtype)


def log_mean_weight(
    log_lik: Float[Tensor, "batch time regime"],
    log_w: Float[Tensor, "#batch time"],
    log_ends: Float[np.ndarray, "batch regime"],
    lengths: Int[np.ndarray, " batch"],
    min_lengths: Int[np.ndarray, " batch"],
) -> Float[Tensor, "#batch"]:
    """log(W / the number of placings): the same sum with no data. `log_lik` lends its shape."""
    alike = len(log_w) == 1 and lengths.min() == lengths.max()
    needed = slice(1 if alike else None)
    no_data = log_lik.new_zeros(log_lik[needed].shape)
    return ordered_total(no_data, log_w, log_ends[needed], lengths[needed], min_lengths[needed])


def closed_ends(
    lengths: Int[np.ndarray, " batch"], min_lengths: Int[np.ndarray, " batch"], regimes: int
) -> Float[np.ndarray, "batch regime"]:
    """Log weights that end every path in the last regime, and divide by the number of placings."""
    log_ends = np.full((len(lengths), regimes), -np.inf)
    places = (lengths - 1 - regimes * (min_lengths - 1)).tolist()
    log_placings = {each: log_choose(each, regimes - 1) for each in set(places)}
    log_ends[:, -1] = [-log_placings[each] for each in places]
    return log_ends


def open_ends(
    lengths: Int[np.ndarray, " batch"], min_length: int, regimes: int
) -> Float[np.ndarray, "batch change"]:
    """The log prior of one path with each number of changes, when a run may be cut at both ends.

    Every (first, last) pair of regimes that fits has the same mass, shared among its placings.
    """
    distinct, position = np.unique(lengths, return_inverse=True)
    log_placings = np.array(
        [
            [log_choose(rows - 1 - max(k - 1, 0) * (min_length - 1), k) for k in range(regimes)]
            for rows in distinct.tolist()
        ]
    ).reshape(-1, regimes)
    fits = log_placings > -np.inf
    pairs = fits @ np.arange(regimes, 0, -1)
    return np.where(fits, -log_placings - np.log(pairs)[:, None], -np.inf)[position]


def log_choose(places: int, chosen: int) -> float:
    # Differences of lgamma would lose digits on long series.
    return math.log(math.comb(places, chosen)) if places >= chosen else -math.inf


def checked(
    log_lik: Float[Tensor, "batch time regime"], lengths: Lengths
) -> tuple[Float[Tensor, "batch time regime"], Int[np.ndarray, " batch"]]:
    """`log_lik` in float32 or float64, and lengths that are safe to hand to a kernel."""
    if not isinstance(log_lik, Tensor):
        raise SeamlineError(
            f"log_lik must be a tensor, not {type(log_lik).__name__}; use torch.as_tensor."
        )
    if log_lik.ndim != 3 or 0 in log_lik.shape[1:]:
        raise SeamlineError(
            "log_lik must have shape (batch, rows, segments) with at least one row and segment, "
            f"not {tuple(log_lik.shape)}; for one series pass log_lik[None]."
        )
    if log_lik.dtype not in (torch.float32, torch.float64):
        log_lik = log_lik.float()
    batch, longest, _ = log_lik.shape
    if lengths is None:
        return log_lik, np.full(batch, longest, np.int64)
    rows = np.array(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
    if rows.shape != (batch,) or (batch and rows.dtype.kind not in "iu"):
        raise SeamlineError(
            f"lengths must hold one integer for each of the {batch} series, "
            f"not {rows.dtype} values of shape {rows.shape}."
        )
    if (wrong := (rows < 1) | (rows > longest)).any():
        raise SeamlineError(
            f"lengths[{wrong.argmax()}] is {rows[wrong.argmax()]}; "
            f"it must lie between 1 and the {longest} rows of log_lik."
        )
    return log_lik, rows.astype(np.int64)


def check_room(lengths: Int[np.ndarray, " batch"], segments: int) -> None:
    if len(lengths) and lengths.min() < segments:
        raise SeamlineError(
            f"{segments} segments do not fit in the {lengths.min()} rows of series "
            f"{lengths.argmin()}: each needs at least one row, so use fewer segments."
        )
