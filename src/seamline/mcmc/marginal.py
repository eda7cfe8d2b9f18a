"""The marginaliser as the samplers use it: every placing of the changepoints is equally likely."""

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.ordered import log_marginal_and_probs, sample_changepoints
from seamline.jit import kernel
from seamline.mcmc.segments import (
    Segments,
    log_likelihood,
    log_prior_and_gradient,
    parameters_per_channel,
)


@kernel
def marginalise(
    log_lik: Float[np.ndarray, "time segment"],
) -> tuple[float, Float[np.ndarray, "time segment"]]:
    """log P(series | parameters), and P(segment | row, series, parameters)."""
    regime_probs = np.empty_like(log_lik)
    return log_marginal_and_probs(log_lik, regime_probs), regime_probs


@kernel
def draw_changepoints(
    log_lik: Float[np.ndarray, "time segment"], rng: np.random.Generator
) -> Int[np.ndarray, " change"]:
    """An exact draw from P(changepoints | series, parameters)."""
    changepoints = np.empty(log_lik.shape[1] - 1, dtype=np.int64)
    sample_changepoints(log_lik, rng, changepoints)
    return changepoints


@kernel
def draw_and_tally(
    log_liks: Float[np.ndarray, "draw time segment"],
    tally: Float[np.ndarray, "time segment"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "draw change"]:
    """Each draw's changepoints. Its regime probabilities are added to `tally`."""
    changepoints = np.empty((len(log_liks), tally.shape[1] - 1), dtype=np.int64)
    for draw in range(len(log_liks)):
        sample_changepoints(log_liks[draw], rng, changepoints[draw])
        tally += marginalise(log_liks[draw])[1]
    return changepoints


@kernel
def log_posterior(
    model: Segments, point: Float[np.ndarray, " dimension"]
) -> tuple[float, Float[np.ndarray, " dimension"]]:
    """log P(parameters | series) up to a constant, and its gradient, at a flattened `theta`."""
    theta = point.copy().reshape(-1, len(model.prior), parameters_per_channel(model))
    value, regime_probs = marginalise(log_likelihood(model, theta))
    log_prior, gradient = log_prior_and_gradient(model, theta, regime_probs)
    return value + log_prior, gradient.ravel()
