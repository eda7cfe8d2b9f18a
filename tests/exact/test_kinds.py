"""The default's likelihoods against independent answers, and on plain series of each kind."""

import itertools

import numpy as np
import pandas as pd
import pytest
from ordinary import CASES, dated, steps
from scipy import integrate, special, stats

import seamline
from seamline import SeamlineError, exact
from seamline.exact.discrete import Categorical, Counts
from seamline.exact.factors import Factored, Factors
from seamline.exact.sparse import Sparse
from seamline.exact.student import Student

PRIORS = {"nu": 1.0, "gamma": 0.8, "delta2": 9.0, "mean": 0.5, "unit": 20.0}


def evidence(model, values, first=0):
    rows = model.features(np.asarray(values, dtype=float).reshape(len(values), -1))[0]
    return model.scan(rows[first:])[0][-1]


def made(name, seed=0):
    return CASES[name](np.random.default_rng(seed))


@pytest.mark.parametrize("name", CASES)
def test_each_ordinary_kind_is_right(name):
    def miss(seed):
        case = made(name, seed)
        found = exact.segment(case.series).changepoints
        return [] if case.is_met_by(found) else [(seed, found)]

    # Four of five must be right, so the fifth matters only after a miss.
    missed = [each for seed in range(4) for each in miss(seed)]
    assert not missed or len(missed + miss(4)) == 1, missed


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_student_becomes_the_conjugate_regression(correlation):
    values = np.random.default_rng(0).normal(size=40) + 0.1 * np.arange(40)
    values[7] = np.nan
    student = Student(dof=1e9, correlation=correlation, **PRIORS)
    conjugate = exact.Regression(correlation=correlation, **PRIORS)
    assert evidence(student, values) == pytest.approx(evidence(conjugate, values), abs=1e-4)


def test_student_predicts_with_a_density():
    model, before = Student(dof=2.0, **PRIORS), [0.3, -1.0, 25.0, 0.7]

    def density(value):
        return np.exp(evidence(model, [*before, value]) - evidence(model, before))

    assert integrate.quad(density, -np.inf, np.inf, limit=200)[0] == pytest.approx(1, abs=1e-4)


def test_counts_integrate_a_negative_binomial():
    model, values = Counts(mean=3.0, shape=2.5), [0, 7, 2, 2, 11]

    def joint(chance):
        prior = stats.beta.pdf(chance, model.alpha, model.beta)
        return prior * stats.nbinom.pmf(values, 2.5, chance).prod()

    total = integrate.quad(joint, 0, 1, epsabs=0)[0]
    assert evidence(model, values) == pytest.approx(np.log(total))


def test_categories_have_the_dirichlet_evidence():
    prior, counts = np.array([0.5, 1.0, 2.0]), np.array([1, 0, 3])
    gammas = special.gammaln(prior + counts) - special.gammaln(prior)
    expected = gammas.sum() + special.gammaln(3.5) - special.gammaln(7.5)
    model = Categorical((0.0, 1.0, 5.0), tuple(prior))
    assert evidence(model, [5, 0, np.nan, 5, 5]) == pytest.approx(expected)


def test_sparse_sums_over_the_sets_of_channels_that_start_afresh():
    values, one = np.random.default_rng(0).normal(size=(30, 4)), exact.Regression(**PRIORS)
    values[12:, 1] += 2
    fresh = np.exp([evidence(one, channel[12:]) for channel in values.T])
    steady = np.exp([evidence(one, channel) - evidence(one, channel[:12]) for channel in values.T])
    sets = np.array(list(itertools.product([False, True], repeat=4)))[1:]
    total = 0.0
    for chance in (1, 0.5, 0.25):
        prior = np.where(sets, chance, 1 - chance).prod(1)
        total += prior / prior.sum() @ np.where(sets, fresh, steady).prod(1) / 3
    assert evidence(Sparse([one] * 4), values, first=12) == pytest.approx(np.log(total))


def test_few_random_walks_are_cut():
    walks = np.random.default_rng(0).normal(size=(40, 300)).cumsum(axis=1)
    assert sum(bool(exact.segment(walk).changepoints) for walk in walks) <= 5


def sharing(seed, missing=0.0):
    rng = np.random.default_rng(seed)
    shared = 3 * rng.normal(size=(300, 1))
    values = shared + rng.normal(size=(300, 8))
    values[rng.random(values.shape) < missing] = np.nan
    return values, shared[:, 0]


def test_a_factor_is_the_shared_noise_even_where_channels_are_missing():
    values, shared = sharing(0, missing=0.2)
    _, context = Factors.of(values, range(8)).beside(values + 100 * np.arange(8), None)
    # The mean of 6.4 channels has a squared correlation of 9 / (9 + 1 / 6.4) with it.
    assert np.corrcoef(context.inputs[:, 0], shared)[0, 1] ** 2 == pytest.approx(0.983, abs=0.01)
    assert Factors.of(values - shared[:, None], range(8)) is None


def test_factors_add_no_change_of_their_own_even_if_they_wander():
    for seed in range(4):
        values, shared = sharing(seed, missing=0.1)
        assert exact.segment(values).changepoints == []
        wandering = exact.segment(values + shared.cumsum()[:, None])
        assert not isinstance(wandering.likelihood, Factored)


def test_under_shared_noise_a_change_of_one_channel_and_one_of_all_are_found():
    values, _ = sharing(0)
    values[100:, 0] += 3
    values[200:] += 12
    result = exact.segment(values)
    assert result.changepoints == pytest.approx([100, 200], abs=1)
    assert exact.segment(values, result.likelihood).changepoints == result.changepoints
    assert result.parameters[2]["intercept"] == pytest.approx([15] + [12] * 7, abs=1.5)


def test_each_segment_reports_its_coefficients():
    before, after = exact.segment(made("effect_of_an_input").series).parameters
    found = [own[f"coefficient_{name}"] for own in (before, after) for name in "xz"]
    assert found == pytest.approx([2, 1, 2, -1], abs=0.1)


def test_a_slope_is_by_the_usual_step_of_the_time_column():
    time = np.r_[np.arange(100), 400 + np.arange(100)] * 2.0
    noise = 0.1 * np.random.default_rng(0).normal(size=200)
    (line,) = exact.segment(pd.DataFrame({"time": time, "y": 0.25 * time + noise})).parameters
    assert line["slope"] == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("periods", [7, "week", ["168h"], None])
def test_a_season_is_given_or_found_and_reported(periods):
    rng = np.random.default_rng(0)
    week = np.resize([3.0, 3, 3, 3, 3, -6, -9], 140)
    frame = dated(week + steps([0, 4], 70) + 0.5 * rng.normal(size=140), "D")
    result = exact.segment(frame, periods=periods)
    assert result.changepoints == [70]
    np.testing.assert_allclose(result.season[:, 0], week, atol=0.5)
    assert exact.segment(frame, periods=[]).season is None


@pytest.mark.parametrize(
    ("periods", "cause"),
    [("week", "needs a column of dates"), (1, "two rows or more"), ("fortnight", "a duration")],
)
def test_bad_periods_are_refused(periods, cause):
    with pytest.raises(SeamlineError, match=cause):
        exact.segment(np.random.default_rng(0).normal(size=50), periods=periods)


def test_a_likelihood_refuses_what_it_cannot_use():
    with pytest.raises(SeamlineError, match="has inputs"):
        exact.segment(made("wandering_inputs").series, "full")
    with pytest.raises(SeamlineError, match="holds categories"):
        exact.segment(made("categories").series, "independent")


def test_a_strength_is_the_evidence_that_a_change_adds():
    values = steps([0, 2, 12], 60) + np.random.default_rng(0).normal(size=180)
    model = exact.Regression(**PRIORS)
    result = exact.segment(seamline.read(values)[0], model)
    first, second = result.changepoints
    apart = evidence(model, values[:first]) + evidence(model, values[first:second])
    assert result.strengths[0] == pytest.approx(apart - evidence(model, values[:second]))
    assert result.strengths[1] > result.strengths[0] > 0
