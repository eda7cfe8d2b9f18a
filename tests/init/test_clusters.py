"""The pieces of the initialiser `clusters`, against closed forms and other libraries."""

from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.metrics import mutual_info_score
from training.brief import brief_runs

import seamline
from seamline.config import MODELS, TaskConfig
from seamline.init.build import posed
from seamline.init.initialiser import Scale
from seamline.init.mixtures.clusters import MixtureSearch
from seamline.init.mixtures.mixture import Mixture, Points
from seamline.init.mixtures.nulls import are_steps, with_random_phases
from seamline.init.ring import on_ring
from seamline.init.selection_score import SelectionScore, path_cost, run_share
from seamline.model.dynamics.local import description
from seamline.scores import adjusted_rand

RUNS = brief_runs(4)
VALUES, TRUTH = [run.values for run in RUNS], [run.labels for run in RUNS]


def test_the_selection_score_prefers_the_truth():
    score, rng = SelectionScore(VALUES), np.random.default_rng(0)
    wrong = [
        [path // 2 for path in TRUTH],
        [np.roll(path, 1) for path in TRUTH],
        [path + 4 * rng.integers(2, size=len(path)) for path in TRUTH],
        [path + 4 * (index % 2) for index, path in enumerate(TRUTH)],
    ]
    assert score(TRUTH) > max(map(score, wrong)) + 0.1


def test_the_selection_score_gives_nothing_for_one_regime_or_for_telling_runs_apart():
    score = SelectionScore([values / 4 + 3 * index for index, values in enumerate(VALUES)])
    assert score.gain([0 * path for path in TRUTH]) == pytest.approx(0, abs=1e-4)
    assert score.gain([0 * path + at for at, path in enumerate(TRUTH)]) == pytest.approx(
        0, abs=1e-3
    )
    assert score(TRUTH) == pytest.approx(SelectionScore(VALUES)(TRUTH), abs=0.01)


def test_run_share_is_mutual_information_over_entropy():
    paths = [path.clip(0, index) for index, path in enumerate(TRUTH)]
    regimes, runs = np.concatenate(paths), np.repeat(range(4), list(map(len, paths)))
    expected = mutual_info_score(regimes, runs) / mutual_info_score(regimes, regimes)
    assert run_share(paths) == pytest.approx(expected)


def test_a_path_costs_only_what_cannot_be_foreseen():
    assert path_cost([np.tile(np.repeat([0, 1, 2], 5), 40)]) == pytest.approx(0, abs=1e-9)
    regimes = np.cumsum(np.random.default_rng(0).integers(1, 3, 9000)) % 3
    assert path_cost([np.repeat(regimes, 5)]) == pytest.approx(np.log(2) / 5, rel=0.01)


def test_a_mixtures_evidence_grows_as_its_likelihood_by_enumeration():
    points = Points(VALUES, Scale(1))
    mixture = Mixture.fitted(points, points.labels(TRUTH), 4)
    back, gaussians = np.linalg.inv(mixture.gaussians.projection), mixture.gaussians.gaussians
    densities = [
        multivariate_normal(mean @ back, back.T @ np.diag(variance) @ back)
        for mean, variance in zip(gaussians.mean, gaussians.variance, strict=True)
    ]

    def by_enumeration(rows):
        log_lik = np.array([each.logpdf(rows) for each in densities])
        paths = np.array(list(product(range(4), repeat=5)))
        switches = mixture.log_switch[paths[:, :-1], paths[:, 1:]].sum(1)
        return logsumexp(log_lik[paths, range(5)].sum(1) + switches)

    # What depends on the number of rows alone drops out of a difference.
    one, other = VALUES[0][:5], VALUES[1][:5]
    found = [mixture.evidence(Points([rows], Scale(1))) for rows in (one, other)]
    assert found[0] - found[1] == pytest.approx(
        by_enumeration(one) - by_enumeration(other), abs=1e-3
    )


def test_em_brings_back_a_regime_that_has_no_rows():
    points = Points(VALUES, Scale(1))
    paths = Mixture.fitted(points, points.labels(TRUTH).clip(0, 2), 4).paths(points)
    assert adjusted_rand(np.concatenate(paths), np.concatenate(TRUTH)) > 0.98


def test_random_phases_keep_every_circular_covariance():
    values = VALUES[0][:501].astype(float)
    drawn = with_random_phases(values, np.random.default_rng(0))
    for lag in (0, 1, 7):
        np.testing.assert_allclose(*(each.T @ np.roll(each, lag, 0) for each in (values, drawn)))
    assert abs(np.corrcoef(values[:, 0], drawn[:, 0])[0, 1]) < 0.3


def test_steps_are_told_from_slices_of_a_rhythm():
    assert are_steps(VALUES, TRUTH)
    ramp = np.arange(3000) % 40
    noise = np.random.default_rng(0).normal(size=3000)
    assert not are_steps([(ramp + noise)[:, None]], [ramp // 10])


@pytest.mark.parametrize("seed", range(5))
def test_regimes_are_numbered_round_their_ring(seed):
    ring = np.random.default_rng(seed).permutation(9)
    (path,) = on_ring([np.repeat(np.tile(ring, 5), 3)], range(9))
    assert path.tolist() == np.repeat(np.tile(range(9), 5), 3).tolist()


def test_pooled_points_have_each_channels_level_and_rise_and_each_bands_mean_energy():
    level, fine, coarse, rise = np.split(description(VALUES[0], 5), 4, axis=1)
    expected = np.c_[level, rise, fine.mean(1), coarse.mean(1)]
    np.testing.assert_allclose(
        Points(VALUES[:1], Scale(5, pooled=True)).values, expected, atol=1e-5
    )


def test_rhythms_that_trade_channels_beat_the_levels_that_pooled_windows_find():
    rng, runs, truth = np.random.default_rng(0), [], []
    for _ in range(3):
        path = np.repeat(np.arange(20) % 2, rng.integers(40, 80, 20))
        fast, slow = np.sin(np.outer([2.5, 0.3], range(len(path)))) + rng.normal(0, 0.1, len(path))
        other = np.repeat(np.arange(len(path)) % 2, rng.integers(10, 30, len(path)))[: len(path)]
        traded = np.where(path, [fast, slow], [slow, fast])
        runs.append(np.c_[traded.T, 4 * other + rng.normal(size=len(path))])
        truth.append(path)
    search = MixtureSearch(posed(seamline.read(runs), TaskConfig(regimes=2), MODELS["shapes"]))
    assert adjusted_rand(np.concatenate(search.of_scales(2).paths), np.concatenate(truth)) > 0.8
