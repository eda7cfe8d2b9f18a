"""A switching linear system as a `Model` whose weights are set by hand, and its exact answers."""

from itertools import product

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from seamline.model import Architecture, Model
from seamline.model.checkpoint import stored
from seamline.model.covariates import Covariates
from seamline.model.families import network_for

CENTRE, SCALE = np.array([5.0, -300.0]), np.array([0.01, -40.0])
VIEW, NOISE, PUSH = np.array([[1.0, 0.2], [-0.4, 0.8]]), 0.3, np.array([0.5, -0.3])


def turn(angle):
    return 0.9 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def by_hand(angles=(0.4,), leave=0.2, has_input=False, **sizes):
    """Regime k turns by `angles[k]`. An input pushes the state."""
    count, covariates = len(angles), Covariates(inputs=(("push", 0.0, 1.0),) * has_input)
    parts = {"encoder": "tied", "transition": "residual", "emission": "gaussian", "history": 1}
    sizes = {"prior": "recurring", "regimes": count, "learn_w": False} | parts | sizes
    network = network_for(
        Architecture(channels=2, state=2, hidden=4, covariates=covariates, **sizes)
    ).requires_grad_(False)
    network.scaling.centre.copy_(torch.tensor(CENTRE))
    network.scaling.scale.copy_(torch.tensor(SCALE))
    rest = np.c_[np.zeros(2), PUSH][:, : 1 + has_input]
    moves, _, firsts = network.linear_steps
    moves.start_from(np.array([np.c_[turn(it), rest] for it in angles]), 0.19 * np.eye(2))
    firsts.start_from(np.zeros((2, 3 + has_input)), np.eye(2))
    for views in network.encoder.views, network.emission.network.views:
        views.start_from(np.c_[VIEW, 0 * rest], np.full(2, 2 * np.log(NOISE)))
    if hasattr(network.prior, "leave_logits"):
        network.prior.leave_logits.fill_(np.log(leave / (1 - leave)))
    return Model(stored(network, ["a", "b"], {}))


def gaussian(angles, pushes=None):
    """The mean and covariance of all states and then all cells, given each row's angle."""
    size = 2 * len(angles)
    errors = np.eye(size)
    for row in range(1, len(angles)):
        errors[2 * row : 2 * row + 2, 2 * row - 2 : 2 * row] = -turn(angles[row])
    seeing = block_diag(*[SCALE[:, None] * VIEW] * len(angles))
    both = np.r_[np.eye(size), seeing] @ np.linalg.inv(errors)
    offsets = np.outer(np.r_[0, np.zeros(len(angles) - 1) if pushes is None else pushes[1:]], PUSH)
    mean = both @ offsets.ravel() + np.r_[np.zeros(size), np.tile(CENTRE, len(angles))]
    noise = np.r_[np.zeros(size), np.tile(NOISE * SCALE, len(angles)) ** 2]
    return mean, both * np.r_[1, 1, np.full(size - 2, 0.19)] @ both.T + np.diag(noise)


def drawn(angles, rng):
    mean, covariance = gaussian(angles)
    cells = mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(mean))
    return cells[len(mean) // 2 :].reshape(-1, 2)


def given(values, angles, pushes=None):
    """The means and deviations of the states and of the cells, given those that are not NaN."""
    mean, covariance = gaussian(angles, pushes)
    seen = np.r_[np.zeros(values.size, bool), ~np.isnan(values.ravel())]
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    mean = mean + gain @ (values[~np.isnan(values)] - mean[seen])
    std = np.sqrt(np.diag(covariance - gain @ covariance[seen]).clip(0))
    return mean.reshape(2, -1, 2), std.reshape(2, -1, 2)


def log_prob(values, angles):
    mean, covariance = gaussian(angles)
    seen = np.r_[np.zeros(values.size, bool), ~np.isnan(values.ravel())]
    std = np.sqrt(np.diag(covariance))[seen]
    standard = multivariate_normal(cov=covariance[seen][:, seen] / np.outer(std, std))
    return standard.logpdf((values[~np.isnan(values)] - mean[seen]) / std) - np.log(std).sum()


def over_paths(values, angles, log_prior):
    paths = map(np.array, product(range(len(angles)), repeat=len(values)))
    terms = ((log_prior(path), path) for path in paths)
    return logsumexp(
        [it + log_prob(values, np.take(angles, at)) for it, at in terms if it > -np.inf]
    )
