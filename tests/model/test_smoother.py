import numpy as np
import pytest
import torch
from model.dense import joint, positive

from seamline.model.dynamics.tied.encoder import drawn_states
from seamline.model.dynamics.tied.smoother import Smoother

CODES = np.array([2, 0, 0, 1, 0, 2, 1])  # two runs, since code 2 carries nothing over


def problem(size, rows=7):
    rng = np.random.default_rng(size)
    precision, shift = positive(rng, rows, size), rng.normal(size=(rows, size))
    precision[2:3] = shift[2:3] = 0
    matrix = rng.normal(size=(3, size, size)) * [[[1]], [[1]], [[0]]]
    return precision, shift, rng.normal(size=(rows, size)), matrix, positive(rng, 3, size)


def leaves(size):
    return [torch.from_numpy(each).requires_grad_() for each in problem(size)]


def symmetric(precision, shift, offset, matrix, stiffness):
    return (precision + precision.mT) / 2, shift, offset, matrix, (stiffness + stiffness.mT) / 2


@pytest.mark.parametrize("rows", [1, len(CODES)])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_it_is_the_dense_gaussian(size, rows):
    given, codes = problem(size, rows), CODES[:rows]
    mean, precision = (each.numpy() for each in joint(*map(torch.from_numpy, given), codes))
    found, covariance = Smoother.of(*given, codes), np.linalg.inv(precision)
    close = {"rtol": 1e-3, "atol": 1e-4}
    np.testing.assert_allclose(found.mean.ravel(), mean, **close)
    blocks, at = covariance.reshape(rows, size, rows, size), np.arange(rows)
    own, lagged = found.covariances()
    np.testing.assert_allclose(own, blocks[at, :, at], **close)
    np.testing.assert_allclose(lagged[1:], blocks[at[:-1], :, at[1:]], **close)
    assert found.log_volume().sum() == pytest.approx(-np.linalg.slogdet(precision)[1] / 2, abs=1e-3)

    basis = np.eye(rows * size).reshape(-1, rows, size)
    solved, drawn = (
        np.array([method(each).ravel() for each in basis])
        for method in (found.solve, found.deviation)
    )
    np.testing.assert_allclose(solved, covariance, **close)
    np.testing.assert_allclose(drawn.T @ drawn, covariance, **close)


@pytest.mark.parametrize("size", [1, 3])
def test_the_gradient_of_the_mean_is_exact(size):
    def mean(*given):
        return drawn_states(*symmetric(*given), CODES, np.zeros((len(CODES), size)))[0]

    assert torch.autograd.gradcheck(mean, leaves(size))


def test_the_gradient_of_a_draw_and_its_entropy_is_unbiased():
    """These noises have the first two moments of a standard normal, and the loss is quadratic."""
    given, count = leaves(2), 2 * len(CODES)
    form = torch.from_numpy(positive(np.random.default_rng(0), count))
    drawn = 0
    for noise in np.vstack([np.eye(count), -np.eye(count)]) * count**0.5:
        states, entropy, _ = drawn_states(*symmetric(*given), CODES, noise.reshape(-1, 2))
        drawn += (states.ravel() @ form @ states.ravel() + 3 * entropy.sum()) / (2 * count)

    mean, precision = joint(*symmetric(*given), CODES)
    gaussian = torch.distributions.MultivariateNormal(mean, precision_matrix=precision)
    exact = mean @ form @ mean + (form * precision.inverse()).sum() + 3 * gaussian.entropy()
    close = {"rtol": 1e-3, "atol": 1e-2}
    torch.testing.assert_close(drawn, exact, **close)
    torch.testing.assert_close(*(torch.autograd.grad(it, given) for it in (drawn, exact)), **close)
