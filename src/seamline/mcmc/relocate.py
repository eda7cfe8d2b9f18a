"""The move that carries a chain between modes.

Given the segments' parameters, the changepoints can only shift a little: to give up one change for
another, every segment between the two must take over its neighbour's parameters at once. So this
move integrates the parameters out. It draws a random shortlist of rows that includes the present
changepoints, and then draws all the changepoints afresh from the shortlist.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from seamline.jit import kernel
from seamline.mcmc.segments import (
    GAUSSIAN,
    Edges,
    Segments,
    Theta,
    draw_parameters,
    fit_log_scale,
    log_evidence,
    log_scale_density,
    prior_of,
    summarise,
)

# How many rows reach a shortlist by chance alone. The move's cost grows with the square of this.
_BY_CHANCE = 32


def shortlist_chances(model: Segments, segments: int) -> Float[np.ndarray, " time"]:
    """Each row's chance of being shortlisted: higher where its two sides differ at some scale.

    Any positive chances leave the posterior as it is. Good ones only make the chains mix faster.
    """
    from scipy.ndimage import maximum_filter1d

    rows = len(model.values)
    best = np.full(rows, -np.inf)
    for reach in 2 ** np.arange(rows.bit_length()):
        gains = _split_gains(model, reach)
        peaks = gains == maximum_filter1d(gains, 2 * (reach // 2) + 3)
        best[peaks] = np.maximum(best, gains)[peaks]
    chances = np.full(rows, min(1.0, _BY_CHANCE / rows))
    promising = np.argsort(-best, kind="stable")[: 4 * segments + 8]
    chances[promising] = np.maximum(chances[promising], 0.5)
    return chances


@kernel
def _split_gains(model: Segments, reach: int) -> Float[np.ndarray, " time"]:
    """The evidence for a change at each row, among the `reach` rows on either side."""
    rows = len(model.values)
    gains = np.full(rows, -np.inf)
    for row in range(1, rows):
        start, end = max(row - reach, 0), min(row + reach, rows)
        apart = log_evidence(model, start, row) + log_evidence(model, row, end)
        gains[row] = apart - log_evidence(model, start, end)
    return gains


@kernel
def relocate(
    model: Segments,
    chances: Float[np.ndarray, " time"],
    theta: Theta,
    edges: Edges,
    rng: np.random.Generator,
) -> None:
    """Update `edges` and `theta` in place, leaving their joint posterior invariant."""
    proposed = propose_edges(model, chances, edges, rng)
    if model.kind != GAUSSIAN or _carry_scales(model, theta, edges, proposed, rng):
        edges[:] = proposed
    draw_parameters(model, theta, edges, rng)


@kernel
def propose_edges(
    model: Segments, chances: Float[np.ndarray, " time"], edges: Edges, rng: np.random.Generator
) -> Edges:
    """Draw a shortlist around `edges`, then changepoints from it by their segments' evidence."""
    shortlist = _draw_shortlist(chances, edges, rng)
    size, segments = len(shortlist), len(edges) - 1
    # A changepoint is listed for certain, any other row by chance. So, given the list, a placing
    # weighs its evidence over the chances of its changepoints.
    weights = np.empty((size, size))
    for end in range(1, size):
        luck = math.log(chances[shortlist[end]]) if end < size - 1 else 0.0
        for start in range(end):
            weights[end, start] = log_evidence(model, shortlist[start], shortlist[end]) - luck
    # reach[k, end]: the log weight of all ways to cover the rows before `end` with k segments.
    reach = np.full((segments + 1, size), -np.inf)
    reach[0, 0] = 0.0
    shares = np.empty(size)
    for k in range(1, segments + 1):
        for end in range(k, size - (segments - k)):
            reach[k, end] = _log_sum(reach[k - 1], weights[end], end, shares)
    proposed, end = edges.copy(), size - 1
    for k in range(segments - 1, 0, -1):
        _log_sum(reach[k], weights[end], end, shares)
        cumulative = np.cumsum(shares[:end])
        end = int(np.searchsorted(cumulative, cumulative[-1] * rng.random(), side="right"))
        proposed[k] = shortlist[end]
    return proposed


@kernel
def _draw_shortlist(
    chances: Float[np.ndarray, " time"], edges: Edges, rng: np.random.Generator
) -> Int[np.ndarray, " listed"]:
    listed = np.zeros(len(chances) + 1, dtype=np.bool_)
    for row in range(len(chances)):
        listed[row] = rng.random() < chances[row]
    for edge in edges:
        listed[edge] = True
    return np.flatnonzero(listed)


@kernel(inline="always")
def _log_sum(before: np.ndarray, last: np.ndarray, size: int, shares: np.ndarray) -> float:
    """log sum exp(before + last) over `size` terms, which are left in `shares` up to a factor."""
    top, total = -np.inf, 0.0
    for index in range(size):
        top = max(top, before[index] + last[index])
    for index in range(size):
        gap = before[index] + last[index] - top
        shares[index] = math.exp(gap) if gap > -40 else 0.0
        total += shares[index]
    return top + math.log(total)


@kernel
def _carry_scales(
    model: Segments, theta: Theta, edges: Edges, proposed: Edges, rng: np.random.Generator
) -> bool:
    """Metropolis's correction for the approximate evidence. On acceptance, move the scales.

    Each log scale keeps its distance from its segment's mode, in widths. The errors of the two
    approximations then nearly cancel, so that many segments can move at once.
    """
    carried, log_ratio = theta[:, :, 1].copy(), 0.0
    for i in range(len(theta)):
        for channel in range(theta.shape[1]):
            prior = prior_of(model.prior, channel)
            old = (*summarise(model, edges[i], edges[i + 1], channel), prior)
            new = (*summarise(model, proposed[i], proposed[i + 1], channel), prior)
            old_mode, old_width = fit_log_scale(*old)
            new_mode, new_width = fit_log_scale(*new)
            log_scale = theta[i, channel, 1]
            moved = new_mode + new_width * (log_scale - old_mode) / old_width
            # The map's Jacobian cancels against the widths in the evidence.
            log_ratio += log_scale_density(moved, *new) - log_scale_density(new_mode, *new)
            log_ratio -= log_scale_density(log_scale, *old) - log_scale_density(old_mode, *old)
            carried[i, channel] = moved
    if log_ratio > -rng.standard_exponential():
        theta[:, :, 1] = carried
        return True
    return False
