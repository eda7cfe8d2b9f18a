"""The built-in segment models, as kernels: densities, conditional draws and evidence.

Channels are independent given the segment. `theta` is (segment, channel, parameter), unconstrained:
the log rate; the mean; or the mean and the log scale. Terms that depend on neither `theta` nor the
changepoints are left out.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.lanes import WIDTH, load, spread, store
from seamline.evidence.gamma import gamma_evidence
from seamline.jit import kernel

POISSON, KNOWN_SCALE, GAUSSIAN = range(3)

Theta = Float[np.ndarray, "segment channel parameter"]
#: 0, the changepoints, and the number of rows: segment i is `edges[i]:edges[i + 1]`.
Edges = Int[np.ndarray, " edge"]
Prior = tuple[float, float, float, float]


class Segments(NamedTuple):
    """A series and its model. Gaussian values are standardised, so that a known scale is 1."""

    kind: int
    values: Float[np.ndarray, "time channel"]
    #: The count, sum and sum of squares of the cells observed before each row.
    sums: Float[np.ndarray, "boundary channel 3"]
    #: The rate's Gamma shape and rate; or the mean's centre and variance, then the log scale's.
    prior: Float[np.ndarray, "channel 4"]
    #: The variance of rounding, added to every squared residual. Without it, a run of equal
    #: readings would have a scale of zero and unbounded density.
    rounding: Float[np.ndarray, " channel"]


@kernel
def parameters_per_channel(model: Segments) -> int:
    return 2 if model.kind == GAUSSIAN else 1


@kernel
def log_likelihood(model: Segments, theta: Theta) -> Float[np.ndarray, "time segment"]:
    """log P(row | it lies in the segment), for every row and segment."""
    values, segments = model.values, len(theta)
    log_lik = np.zeros((len(values), segments))
    # Each segment's level, offset and half precision.
    terms = np.empty((3, segments))
    for channel in range(values.shape[1]):
        for i in range(segments):
            level = terms[0, i] = theta[i, channel, 0]
            if model.kind == POISSON:
                terms[1, i] = math.exp(level)
            else:
                log_scale = theta[i, channel, 1] if model.kind == GAUSSIAN else 0.0
                terms[2, i] = 0.5 * math.exp(-2 * log_scale)
                terms[1, i] = log_scale + terms[2, i] * model.rounding[channel]
        for first in range(0, segments, WIDTH):
            levels, offsets = load(terms, 0, first), load(terms, 1, first)
            half_precisions = load(terms, 2, first)
            for row in range(len(values)):
                value = values[row, channel]
                if math.isnan(value):
                    continue
                if model.kind == POISSON:
                    entries = levels * value - offsets
                else:
                    entries = (levels - value) * (value - levels) * half_precisions - offsets
                if channel:
                    entries = entries + load(log_lik, row, first)
                store(log_lik, row, first, entries)
    return log_lik


@kernel
def _weighted_residuals(
    values: Float[np.ndarray, " time"],
    levels: Float[np.ndarray, "1 segment"],
    weights: Float[np.ndarray, "time segment"],
) -> Float[np.ndarray, "3 segment"]:
    """Each segment's weighted count, sum and sum of squares of the values' distances from it."""
    totals = np.empty((3, levels.shape[1]))
    for first in range(0, levels.shape[1], WIDTH):
        level = load(levels, 0, first)
        count, residual, squares = spread(0.0), spread(0.0), spread(0.0)
        for row in range(len(values)):
            if not math.isnan(values[row]):
                weight, distance = load(weights, row, first), values[row] - level
                count = count + weight
                residual = residual + weight * distance
                squares = squares + weight * distance * distance
        store(totals, 0, first, count)
        store(totals, 1, first, residual)
        store(totals, 2, first, squares)
    return totals


@kernel
def log_prior_and_gradient(
    model: Segments, theta: Theta, regime_probs: Float[np.ndarray, "time segment"]
) -> tuple[float, Theta]:
    """The log prior, and the gradient of the whole marginal log posterior.

    The marginaliser's gradient with respect to the log-likelihood is `regime_probs`.
    """
    values, segments = model.values, len(theta)
    log_prior, gradient = 0.0, np.empty_like(theta)
    for channel in range(values.shape[1]):
        level = theta[:, channel, 0].copy()
        if model.kind == POISSON:
            level = np.exp(level)
        totals = _weighted_residuals(values[:, channel], level.reshape(1, segments), regime_probs)
        count, residual, squares = totals[0], totals[1], totals[2]
        centre, variance, scale_centre, scale_variance = prior_of(model.prior, channel)
        for i in range(segments):
            if model.kind == POISSON:
                shape, rate = centre, variance
                log_prior += shape * theta[i, channel, 0] - rate * level[i]
                gradient[i, channel, 0] = residual[i] + shape - rate * level[i]
                continue
            precision = 1.0
            if model.kind == GAUSSIAN:
                precision = math.exp(-2 * theta[i, channel, 1])
                excess = theta[i, channel, 1] - scale_centre
                misfit = precision * (squares[i] + count[i] * model.rounding[channel])
                log_prior -= 0.5 * excess**2 / scale_variance
                gradient[i, channel, 1] = misfit - count[i] - excess / scale_variance
            log_prior -= 0.5 * (level[i] - centre) ** 2 / variance
            gradient[i, channel, 0] = precision * residual[i] - (level[i] - centre) / variance
    return log_prior, gradient


@kernel(inline="always")
def prior_of(prior: Float[np.ndarray, "channel 4"], channel: int) -> Prior:
    return prior[channel, 0], prior[channel, 1], prior[channel, 2], prior[channel, 3]


@kernel(inline="always")
def summarise(model: Segments, start: int, end: int, channel: int) -> tuple[float, float, float]:
    """The count, the average and the sum of squares about it, of rows `start:end`."""
    sums = model.sums
    count = sums[end, channel, 0] - sums[start, channel, 0]
    average = (sums[end, channel, 1] - sums[start, channel, 1]) / max(count, 1.0)
    squares = sums[end, channel, 2] - sums[start, channel, 2] - count * average**2
    return count, average, max(squares, 0.0) + count * model.rounding[channel]


@kernel
def log_likelihood_given(model: Segments, theta: Theta, edges: Edges) -> float:
    """log P(series | theta, changepoints), in time that does not grow with the series."""
    total = 0.0
    for i in range(len(theta)):
        for channel in range(theta.shape[1]):
            count, average, squares = summarise(model, edges[i], edges[i + 1], channel)
            level = theta[i, channel, 0]
            if model.kind == POISSON:
                total += count * (average * level - math.exp(level))
            else:
                log_scale = theta[i, channel, 1] if model.kind == GAUSSIAN else 0.0
                squares += count * (average - level) ** 2
                total -= count * log_scale + 0.5 * squares * math.exp(-2 * log_scale)
    return total


@kernel
def draw_parameters(model: Segments, theta: Theta, edges: Edges, rng: np.random.Generator) -> None:
    """Update `theta` in place, given the changepoints. The old means and rates are not read."""
    for i in range(len(theta)):
        for channel in range(theta.shape[1]):
            count, average, squares = summarise(model, edges[i], edges[i + 1], channel)
            prior = prior_of(model.prior, channel)
            if model.kind == POISSON:
                # Gamma(a) = Gamma(a + 1) U^(1/a), whose log stays finite however small a is.
                shape, rate = prior[0] + count * average, prior[1] + count
                boosted = math.log(rng.standard_gamma(shape + 1) / rate)
                theta[i, channel, 0] = boosted - rng.standard_exponential() / shape
                continue
            noise = 1.0
            if model.kind == GAUSSIAN:
                log_scale = _slice(theta[i, channel, 1], count, average, squares, prior, rng)
                theta[i, channel, 1] = log_scale
                noise = math.exp(2 * log_scale)
            variance = 1 / (1 / prior[1] + count / noise)
            mean = variance * (prior[0] / prior[1] + count * average / noise)
            theta[i, channel, 0] = mean + math.sqrt(variance) * rng.standard_normal()


@kernel
def log_scale_density(
    log_scale: float, count: float, average: float, squares: float, prior: Prior
) -> float:
    """log P(a segment's cells, its log scale), with the mean integrated out."""
    centre, variance, scale_centre, scale_variance = prior
    noise = math.exp(2 * log_scale)
    total = noise + count * variance
    misfit = squares / noise + count * (average - centre) ** 2 / total
    misfit += (log_scale - scale_centre) ** 2 / scale_variance
    return -(count - 1) * log_scale - 0.5 * (math.log(total) + misfit)


@kernel
def _slice(
    log_scale: float,
    count: float,
    average: float,
    squares: float,
    prior: Prior,
    rng: np.random.Generator,
) -> float:
    """One slice-sampling step, since a log-normal prior on the scale is not conjugate."""
    given = count, average, squares, prior
    height = log_scale_density(log_scale, *given) - rng.standard_exponential()
    if not math.isfinite(height):
        return prior[2]
    width = 3 / math.sqrt(2 * count + 1 / prior[3])
    low = log_scale - width * rng.random()
    high = low + width
    while log_scale_density(low, *given) > height:
        low -= width
    while log_scale_density(high, *given) > height:
        high += width
    while True:
        trial = low + (high - low) * rng.random()
        if log_scale_density(trial, *given) >= height:
            return trial
        if trial < log_scale:
            low = trial
        else:
            high = trial


@kernel
def fit_log_scale(
    count: float, average: float, squares: float, prior: Prior
) -> tuple[float, float]:
    """The mode and the width of `log_scale_density`, roughly, by Newton's method."""
    centre, variance, scale_centre, scale_variance = prior
    weight = 0.5 / scale_variance
    guess = (squares + weight * math.exp(2 * scale_centre)) / (max(count - 1, 0.0) + weight)
    log_scale, curvature = 0.5 * math.log(guess), 1.0
    for _ in range(20):
        noise = math.exp(2 * log_scale)
        shrinkage = noise / (noise + count * variance)
        misfit = (squares + count * (shrinkage * (average - centre)) ** 2) / noise
        slope = misfit + 1 - shrinkage - count - (log_scale - scale_centre) / scale_variance
        curvature = 2 * misfit + 1 / scale_variance
        log_scale += min(max(slope / curvature, -1.0), 1.0)
        if slope**2 < 0.05 * curvature:
            break
    return log_scale, 1 / math.sqrt(curvature)


@kernel
def log_evidence(model: Segments, start: int, end: int) -> float:
    """log P(rows `start:end` | they form a segment); by Laplace's method for an unknown scale."""
    total = 0.0
    for channel in range(len(model.prior)):
        count, average, squares = summarise(model, start, end, channel)
        prior = prior_of(model.prior, channel)
        if model.kind == POISSON:
            total += gamma_evidence(prior[0], prior[1], count * average, count)
        elif model.kind == KNOWN_SCALE:
            total += log_scale_density(0.0, count, average, squares, prior)
        else:
            mode, width = fit_log_scale(count, average, squares, prior)
            total += log_scale_density(mode, count, average, squares, prior)
            total += math.log(width / math.sqrt(prior[3]))
    return total
