import numpy as np
import pytest
from scipy import integrate, stats

from seamline.evidence.gaussian import log_evidence


@pytest.mark.parametrize(("basis", "targets"), [(0, 2), (1, 1), (3, 4)])
def test_evidence_is_the_product_of_student_predictives(basis, targets):
    rng = np.random.default_rng(0)
    h, y = rng.normal(size=(9, basis)), 3 * rng.normal(size=(9, targets))
    precisions, scale = rng.uniform(0.1, 2, basis), rng.uniform(0.1, 2, targets)
    dof, expected = targets + 0.5, 0.0
    for row in range(9):
        spread = np.linalg.inv(np.diag(precisions) + h[:row].T @ h[:row])
        mean = spread @ h[:row].T @ y[:row]
        scatter = np.diag(scale) + y[:row].T @ (y[:row] - h[:row] @ mean)
        df = dof + row - targets + 1
        shape = scatter * (1 + h[row] @ spread @ h[row]) / df
        expected += stats.multivariate_t(h[row] @ mean, shape, df).logpdf(y[row])
    both = np.hstack([h, y])
    gram = np.tril(both.T @ both)
    found = log_evidence(9.0, gram, precisions, dof, scale, np.empty_like(gram))
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_fractional_count_tempers_the_likelihood():
    y, power = np.array([0.3, -1.2, 2.0]), 0.4

    def joint(variance):
        log_lik = stats.norm(0, np.sqrt(variance)).logpdf(y).sum()
        return np.exp(power * log_lik) * stats.invgamma(1.5, scale=1.0).pdf(variance)

    gram = np.array([[power * y @ y]])
    found = log_evidence(3 * power, gram, np.empty(0), 3.0, np.array([2.0]), np.empty((1, 1)))
    assert found == pytest.approx(np.log(integrate.quad(joint, 0, np.inf)[0]), abs=1e-7)
