from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from model.dense import log_likelihood, positive
from scipy.special import logsumexp

from seamline.model.dynamics.tied.filter import filtered, no_belief
from seamline.model.dynamics.tied.paths import drawn_paths
from seamline.model.dynamics.tied.system import Chain, Potentials, Steps, linear_potentials

# Two regimes of two ages.
CHAIN = Chain(
    np.array([0.1, 0.5, 0.1, 0.3]),
    np.array([[0, 1, 0, 0], [0, 0.7, 0.3, 0], [0, 0, 0, 1], [0.4, 0, 0, 0.6]]),
)
ALONE = Chain(np.ones(1), np.ones((1, 1)))


@dataclass
class System:
    regimes: int
    size: int
    rows: int

    def __post_init__(self):
        rng, codes = np.random.default_rng(self.size), 3 * self.regimes
        self.matrix = 0.6 * rng.normal(size=(codes, self.size, self.size))
        self.matrix[2 * self.regimes :] = 0
        self.offset = rng.normal(size=(self.rows, codes, self.size)) / 2
        self.covariance = positive(rng, codes, self.size)
        if self.regimes == 1:  # With one age, the jump is the move.
            self.offset[:, 1], self.covariance[1] = self.offset[:, 0], self.covariance[0]
            self.matrix[1] = self.matrix[0]
        self.view = rng.normal(size=(self.regimes, 3, self.size + 1))
        self.variance = rng.uniform(0.3, 1, (self.regimes, 3))
        self.values = rng.normal(size=(self.rows, 3))
        self.values[1, 0] = self.values[3:4] = np.nan

    def given(self, chain, rows=slice(None), copies=1):
        values, offset = (np.stack([each[rows]] * copies) for each in (self.values, self.offset))
        cells = np.nan_to_num(values), 1.0 * ~np.isnan(values), np.ones_like(values[..., :1])
        potentials = Potentials(*linear_potentials(*cells, self.view, np.log(self.variance)))
        lengths, fresh = np.full(copies, values.shape[1]), np.zeros(values.shape[:2], bool)
        return potentials, Steps(self.matrix, offset, self.covariance), chain, lengths, fresh

    def along(self, regimes, kinds):
        codes, rows = np.array([2, *kinds[1:]]) * self.regimes + regimes, np.arange(self.rows)
        steps = self.matrix[codes], self.offset[rows, codes], self.covariance[codes]
        return log_likelihood(self.values, self.view[regimes], self.variance[regimes], *steps)

    def every_path(self, log_w):
        """{path through CHAIN: its log probability with the values}."""
        found = {}
        for path in map(np.array, product(range(4), repeat=self.rows)):
            odds = CHAIN.switch[path[:-1]]
            odds[:, ::2] *= np.exp(log_w[1:])
            chances = odds[np.arange(self.rows - 1), path[1:]] / odds.sum(1)
            if prior := CHAIN.first[path[0]] * chances.prod():
                found[tuple(path)] = np.log(prior) + self.along(path // 2, 1 - path % 2)
        return found


@pytest.mark.parametrize("size", [1, 2, 4])
def test_one_regime_has_the_dense_likelihood_of_the_cells_that_are_there(size):
    system = System(1, size, rows=9)
    found = filtered(*system.given(ALONE))
    assert found.evidence.sum() == pytest.approx(system.along(*np.zeros((2, 9), int)), abs=1e-6)
    assert found.evidence[0, 3] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_two_regimes_come_near_the_sum_over_all_paths(size):
    system, log_w = System(2, size, rows=6), np.random.default_rng(0).normal(size=(6, 2))
    exact = system.every_path(log_w)
    total, given = logsumexp([*exact.values()]), system.given(CHAIN, copies=4000)
    found = filtered(*given, np.stack([log_w] * 4000), history=True)
    assert found.evidence[0].sum() == pytest.approx(total, abs=0.25)

    paths = drawn_paths(found, *given[1:], False, np.random.default_rng(0))
    assert set(map(tuple, paths)) <= set(exact)
    wanted = sum(np.exp(each - total) * np.eye(4)[[*path]] for path, each in exact.items())
    np.testing.assert_allclose(np.eye(4)[paths].mean(0), wanted, atol=0.05)


def test_it_goes_on_from_the_belief_that_it_kept():
    system, belief = System(2, 2, rows=12), no_belief(1, 2, 2)
    whole = filtered(*system.given(CHAIN))
    filtered(*system.given(CHAIN, slice(9)), belief=belief, keep=5)
    rest = filtered(*system.given(CHAIN, slice(5, None)), belief=belief)
    for name in ("evidence", "scores", "means"):
        np.testing.assert_array_equal(getattr(rest, name), getattr(whole, name)[:, 5:])


def test_a_long_gap_under_unstable_dynamics_leaves_it_finite():
    system = System(2, 2, rows=5000)
    system.matrix[:4], system.values[5:-5] = 1.5 * np.eye(2), np.nan
    found = filtered(*system.given(CHAIN))
    assert np.isfinite(found.scores).all() and np.isfinite(found.evidence).all()
    np.testing.assert_allclose(found.scores[0, 5:-5], 0, atol=1e-6)


def test_a_hopeless_regime_still_has_the_mean_of_its_best_age():
    """The emission is read there. Far from every age's mean, it could gain thousands of nats."""
    # A sharp sensor leaps from 0 to 3, which a jump explains, and a move does not.
    precision, shift = np.full((1, 2, 1, 1, 1), 1e4), 1e4 * np.array([0.0, 3]).reshape(1, 2, 1, 1)
    potentials = Potentials(precision, shift, np.array([[[0.0, 0], [0, -1000]]]))
    by_kind = np.array([[1.0, 1e-4], [0, 1], [0, 1]]).repeat(2, 0)[..., None, None]
    steps = Steps(by_kind[:, 0], np.zeros((1, 2, 6, 1)), by_kind[:, 1])
    found = filtered(potentials, steps, CHAIN, np.array([2]), np.zeros((1, 2), bool))
    np.testing.assert_allclose(found.regime_means[0, 1], 3 * 1e4 / (1 + 1e4))
