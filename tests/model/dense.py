"""A switching linear system as one dense Gaussian for each path, written from its definition."""

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def positive(rng, *shape):
    roots = rng.normal(size=(*shape, shape[-1]))
    return roots @ roots.swapaxes(-1, -2) / shape[-1] + 0.2 * np.eye(shape[-1])


def joint(precision, shift, offset, matrix, stiffness, codes):
    """The mean and the precision of all states end to end, as tensors that keep their gradients."""
    rows, size = shift.shape
    errors = torch.eye(rows * size, dtype=torch.float64)
    for row in range(1, rows):
        errors[row * size : (row + 1) * size, (row - 1) * size : row * size] = -matrix[codes[row]]
    weighted = errors.T @ torch.block_diag(*stiffness[codes])
    whole = torch.block_diag(*precision) + weighted @ errors
    return torch.linalg.solve(whole, shift.ravel() + weighted @ offset.ravel()), whole


def log_likelihood(values, views, variances, matrices, offsets, covariances):
    """Of the cells that are not NaN. Each argument has an entry for each row."""
    rows, size = offsets.shape
    errors = np.eye(rows * size)
    for row in range(1, rows):
        errors[row * size : (row + 1) * size, (row - 1) * size : row * size] = -matrices[row]
    seeing = block_diag(*views[..., :size]) @ np.linalg.inv(errors)
    mean = seeing @ offsets.ravel() + views[..., size].ravel()
    spread = seeing @ block_diag(*covariances) @ seeing.T + np.diag(variances.ravel())
    seen = ~np.isnan(values.ravel())
    return multivariate_normal(mean[seen], spread[seen][:, seen]).logpdf(values.ravel()[seen])
