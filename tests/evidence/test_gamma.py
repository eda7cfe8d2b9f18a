import numpy as np
import pytest
from scipy import integrate, stats

from seamline.evidence.gamma import gamma_evidences


def test_gamma_evidence_matches_quadrature():
    events, exposures = np.array([0.0, 3.0, 17.0]), np.array([0.0, 1.5, 6.0])
    found = gamma_evidences(1.7, 0.6, events, exposures)
    prior = stats.gamma(1.7, scale=1 / 0.6)
    for value, count, time in zip(found, events, exposures, strict=True):
        mean = integrate.quad(
            lambda x, k, t: prior.pdf(x) * x**k * np.exp(-x * t), 0, 90, (count, time)
        )
        assert value == pytest.approx(np.log(mean[0]), abs=1e-6)
