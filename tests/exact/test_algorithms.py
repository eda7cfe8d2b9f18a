"""The recursions, against a sum over every segmentation and against each other."""

import pickle
from collections import Counter
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from seamline import exact
from seamline.data import coal

ROWS = 9
TABLE = [0, 0.5, 0.2, 0.3]
LENGTHS = [
    ({"rate": 0.3}, stats.geom(0.3)),
    ({"lengths": "negative_binomial", "shape": 3, "rate": 0.25}, stats.nbinom(3, 0.75, loc=3)),
    ({"lengths": TABLE}, stats.rv_discrete(values=([1, 2, 3, 4], TABLE))),
    ({"lengths": stats.poisson(2.0, loc=1)}, stats.poisson(2.0, loc=1)),
]


def small_series(name):
    rng = np.random.default_rng(3)
    level = np.repeat([1.0, 5.0, 2.0], 3)
    values = {
        "poisson": rng.poisson(level)[:, None],
        "exponential": rng.exponential(level)[:, None],
        "bernoulli": (rng.random(ROWS) < level / 6)[:, None],
    }.get(name, level[:, None] + rng.normal(size=(ROWS, 3)))
    return values.astype(float)


def enumerate_all(values, model, distribution):
    """Every segmentation, and its log joint probability with the data."""
    rows = model.features(values)[0]
    evidence = cache(lambda start, end: model.scan(rows[start:end])[0][-1])
    exactly, at_least = distribution.logpmf(range(ROWS + 1)), distribution.logsf(range(-1, ROWS))
    paths = [
        tuple(r for r in range(1, ROWS) if bits >> (r - 1) & 1) for bits in range(2 ** (ROWS - 1))
    ]
    joint = [
        sum(
            evidence(start, end) + (at_least if end == ROWS else exactly)[end - start]
            for start, end in pairwise([0, *path, ROWS])
        )
        for path in paths
    ]
    return paths, np.array(joint)


@pytest.mark.parametrize(("settings", "distribution"), LENGTHS)
@pytest.mark.parametrize(
    "name", ["auto", "autoregressive", "full", "graphical", "poisson", "exponential", "bernoulli"]
)
def test_every_algorithm_agrees_with_enumeration(name, settings, distribution):
    values = small_series(name)
    results = [
        exact.segment(values, name, algorithm=a, **settings)
        for a in ("offline", "online", "particles")
    ]
    paths, joint = enumerate_all(values, results[0].likelihood, distribution)
    probs = np.exp(joint - logsumexp(joint))
    changes = probs @ [[row in path for row in range(ROWS)] for path in paths]
    counts = np.bincount([len(path) + 1 for path in paths], probs)
    for result in results:
        assert result.log_evidence == pytest.approx(logsumexp(joint), abs=1e-9)
        assert joint[paths.index(tuple(result.changepoints))] == pytest.approx(joint.max())
        np.testing.assert_allclose(result.change_probs, changes, atol=1e-10)
        np.testing.assert_allclose(result.count_probs, counts, atol=1e-10)
        regimes = np.zeros_like(result.regime_probs)
        for path, prob in zip(paths, probs, strict=True):
            for start, end in pairwise([0, *path, ROWS]):
                regimes[start:end, result.regimes[(start + end - 1) // 2]] += prob
        np.testing.assert_allclose(result.regime_probs, regimes, atol=1e-8)


@pytest.mark.parametrize("algorithm", ["offline", "online"])
def test_samples_follow_the_posterior_and_survive_pickling(algorithm):
    values = small_series("poisson")
    result = exact.segment(values, "poisson", rate=0.3, algorithm=algorithm)
    paths, joint = enumerate_all(values, result.likelihood, stats.geom(0.3))
    tally = Counter(map(tuple, result.sample(20_000, seed=0)))
    shares = [tally[path] / 20_000 for path in paths]
    np.testing.assert_allclose(shares, np.exp(joint - logsumexp(joint)), atol=0.008)
    assert pickle.loads(pickle.dumps(result)).sample(5, seed=1) == result.sample(5, seed=1)


@pytest.mark.parametrize("algorithm", ["offline", "online"])
def test_missing_rows_leave_the_binomial_prior_on_the_count(algorithm):
    # Long enough to need several blocks, and count bands wider than they start.
    values = np.full(700, np.nan)
    values[[0, -1]] = 0, 1
    result = exact.segment(values, "bernoulli", rate=0.2, algorithm=algorithm)
    expected = stats.binom(699, 0.2).pmf(np.arange(len(result.count_probs)) - 1)
    np.testing.assert_allclose(result.count_probs, expected, atol=1e-9)
    np.testing.assert_allclose(result.change_probs[1:], 0.2)
    assert "could not be used" in result.warnings[0]


@pytest.mark.parametrize("algorithm", ["offline", "online", "particles"])
def test_coal(algorithm):
    model = exact.Poisson(alpha=1.66, beta=1.0)
    result = exact.segment(coal(), likelihood=model, rate=0.01, algorithm=algorithm)
    assert result.log_evidence == pytest.approx(-176.5377, abs=5e-5)
    np.testing.assert_allclose(result.count_probs[2:6], [0.2545, 0.4369, 0.2178, 0.0714], atol=5e-5)


def test_particles_come_close_and_are_consistent_with_themselves():
    values = np.repeat([0, 2, -1, 1, 3.0], 200) + np.random.default_rng(0).normal(size=1000)
    truth, near = (exact.segment(values, algorithm=a) for a in ("offline", "particles"))
    assert near.changepoints == truth.changepoints
    assert 0 < truth.log_evidence - near.log_evidence < 0.05
    np.testing.assert_allclose(near.change_probs, truth.change_probs, atol=0.01)
    # The count comes from the forward pass, the changes from both.
    mean_count = near.count_probs @ np.arange(len(near.count_probs))
    assert mean_count == pytest.approx(1 + near.change_probs.sum())


def test_particles_keep_a_faint_change_that_follows_a_vague_one():
    values = np.repeat([0, 0.4, 0.0], 2000) + np.random.default_rng(2).normal(size=6000)
    result = exact.segment(values, "independent")
    assert result.algorithm == "particles"
    np.testing.assert_allclose(result.changepoints, [2000, 4000], atol=80)


@pytest.mark.parametrize("particles", [None, 16])
@pytest.mark.parametrize("name", ["auto", "autoregressive", "graphical"])
def test_rows_fed_one_at_a_time_give_the_batch_answer(name, particles):
    rng = np.random.default_rng(0)
    values = np.repeat([0, 4.0], 30)[:, None] + rng.normal(size=(60, 2))
    values[[7, 8, 40], [0, 0, 1]] = np.nan
    settings = {"algorithm": "particles", "particles": particles} if particles else {}
    batch = exact.segment(values, name, rate=0.02, **settings)
    online = exact.Online(batch.likelihood, rate=0.02, particles=particles)
    for row in values:
        online.update(row)
    assert online.log_evidence == pytest.approx(batch.log_evidence)
    assert online.changepoints == batch.changepoints
    np.testing.assert_allclose(online.result().change_probs, batch.change_probs, atol=1e-9)
    last = Counter(path[-1] if path else 0 for path in batch.sample(4000, seed=0))
    np.testing.assert_allclose(online.start_probs, [last[r] / 4000 for r in range(60)], atol=0.03)


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_a_stream_sets_its_own_priors_and_notices_changes(scale):
    noise = np.random.default_rng(0).normal(size=800)
    values = scale * np.r_[np.zeros(20), noise + np.repeat([0, 0, 0, 0, 0, 0, 500, 505], 100)]
    online, alarms = exact.Online(particles=64), []
    for value in values:
        alarms.append(online.update(value).changed_within(10))
    assert online.changepoints[-2:] == [620, 720]
    assert all(row < 25 for row in online.changepoints[:-2])  # The flat start may count as one.
    assert alarms[725] > 0.9 > 0.5 > max(alarms[60:620])
