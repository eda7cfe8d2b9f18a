"""Runs the ordered chain's kernels on series that may start and end in any regime."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from seamline.chain import partial
from seamline.chain.products import aligned
from seamline.chain.sweep import OTHER_COST, Sweep, run_in_parts
from seamline.chain.wide import whole_groups

# A first regime is left out where it has less than this share of a float's last digit.
_LAST_DIGIT_SHARE = 0.1


def partial_totals(
    log_lik: Float[np.ndarray, "batch time regime"],
    with_probs: bool,
    threads: int,
    stand_in: tuple[Float[np.ndarray, "batch change"], ...],
    lengths: Int[np.ndarray, " batch"],
    min_length: int,
) -> tuple[Float[np.ndarray, " batch"], Float[np.ndarray, "batch time_or_0 regime"]]:
    """The ordered chain's log marginal with open ends, and P(regime) if it is wanted."""
    log_lik, (batch, longest, regimes) = np.ascontiguousarray(log_lik), log_lik.shape
    totals = np.empty(batch)
    probs = np.empty((batch, longest if with_probs else 0, regimes), log_lik.dtype)
    settings = *stand_in, lengths, min_length, _negligible(log_lik)

    def sweep(*arguments: Any) -> None:
        # From NumPy, which asks for huge pages. Numba's would be paged in as slowly as it is used.
        scratch = aligned((4, longest + min_length, whole_groups(regimes)), np.float64)
        partial.totals_and_probs(*arguments, scratch)

    run_in_parts(sweep, (log_lik, *settings, totals, probs), log_lik.size * OTHER_COST, threads)
    return totals, probs


def partial_sweeps(
    log_lik: Float[np.ndarray, "batch time regime"],
    log_priors: Float[np.ndarray, "batch change"],
    lengths: Int[np.ndarray, " batch"],
    min_length: int,
    threads: int,
) -> list[dict[int, Sweep]]:
    """For each series, a sweep from each first regime that has any mass to speak of."""
    (line, rest), min_lengths = partial.stand_in(log_priors), np.full_like(lengths, min_length)
    # Run backwards, the stand-in's last regime is the first.
    backwards = np.empty_like(log_lik)
    for series, rows in enumerate(lengths.tolist()):
        backwards[series, :rows] = log_lik[series, rows - 1 :: -1, ::-1]
    bounds = Sweep.ordered(backwards, None, line, lengths, min_lengths, threads, -line).ends[
        :, ::-1
    ]
    del backwards
    unlikely = bounds < _negligible(log_lik) * np.exp(-partial.widest_gap(rest))[:, None]
    unlikely[unlikely.all(1), 0] = False  # So that an impossible series has a sweep to say so.
    sweeps: list[dict[int, Sweep]] = [{} for _ in lengths]
    for first in np.flatnonzero(~unlikely.all(0)).tolist():
        chosen = np.flatnonzero(~unlikely[:, first])
        entries, log_ends = log_lik[chosen, :, first:], log_priors[chosen, : -first or None]
        sweep = Sweep.ordered(
            entries, None, log_ends, lengths[chosen], min_lengths[chosen], threads
        )
        for index, series in enumerate(chosen.tolist()):
            sweeps[series][first] = sweep[index]
    return sweeps


def _negligible(log_lik: np.ndarray) -> float:
    return _LAST_DIGIT_SHARE * float(np.finfo(log_lik.dtype).eps)
