"""What a trained model says of each change: how strong it is, and how gradual."""

import numpy as np
import pytest

import seamline
from seamline.model.gradual import temper_transitions
from seamline.model.strengths import strengths

BRIEF = ["trainer.max_steps=10"]


def found(levels, **settings):
    values = levels + np.random.default_rng(0).normal(size=len(levels))
    return seamline.fit(values, overrides=BRIEF, **settings).segment(values)


def log_lik(values, means):
    return -((values[:, None] - means) ** 2) / 2


def test_a_strength_is_the_loss_once_weaker_changes_are_gone():
    means, edges = np.array([0.0, 4, 5]), np.array([0, 100, 110, 200])
    worth = strengths(log_lik(np.repeat(means, np.diff(edges)), means), edges)
    # Alone, the first would cost only the 80 nats of ten rows at the wrong level.
    assert worth == pytest.approx([100 * 16 / 2 + 90 / 2 - 10 / 2, 10 / 2])


def test_both_ends_of_a_visit_are_worth_the_visit():
    means, path = np.array([0.0, 2]), np.arange(20_001) // 3 % 2
    edges = np.arange(0, 20_002, 3)
    assert (strengths(log_lik(means[path], means), edges) >= 6).all()
    assert strengths(log_lik(means[path[:9]], means), edges[:4]).tolist() == [6, 6]
    assert strengths(log_lik(means[:1], means), np.array([0, 1])).shape == (0,)


@pytest.mark.parametrize("asked", [{"segments": 7}, {"regimes": 4}], ids=str)
def test_the_strongest_changes_are_the_true_ones(asked):
    result = found(np.repeat([0, 8, 2, 0], [200, 150, 250, 200]), **asked)
    assert len(result.strengths) == len(result.changepoints) and result.strengths.min() >= 0
    ranked = np.array(result.changepoints)[np.argsort(-result.strengths)]
    assert sorted(ranked[:2]) == pytest.approx([200, 350], abs=3)
    assert ranked[2] == pytest.approx(600, abs=8)


@pytest.mark.parametrize(
    "asked",
    [{"segments": 3}, {"regimes": 2, "model": "shapes"}, {"regimes": 2, "model": "independent"}],
    ids=str,
)
def test_a_gradual_change_gets_a_wide_interval_and_an_abrupt_one_does_not(asked):
    result = found(
        np.r_[np.zeros(300), np.linspace(0, 8, 60), np.full(300, 8), np.zeros(300)], **asked
    )
    (low, high), abrupt = result.intervals(0.9)
    assert 290 <= low < 320 and 340 < high <= 370
    assert abrupt[0] <= 660 <= abrupt[1] <= abrupt[0] + 3
    assert result.change_probs[low : high + 1].sum() == pytest.approx(0.9, abs=0.05)
    draws = np.array([each[0] for each in result.sample(500, seed=0)])
    assert np.quantile(draws, [0.05, 0.95]) == pytest.approx([low, high], abs=4)


@pytest.mark.parametrize(("step", "slope"), [(1, 0), (10, 0), (0, 0.05), (8, 0.1)])
def test_steps_and_trends_that_part_are_not_tempered(step, slope):
    rows = np.arange(-300, 300)
    means = np.column_stack([0 * rows, step + slope * rows])
    for seed in range(20):
        values = means[:, 1] * (rows >= 0) + np.random.default_rng(seed).normal(size=600)
        tempered = log_lik(values, means)
        if temper_transitions(tempered, np.array([0, 300, 600]), np.arange(2)):
            assert (tempered != log_lik(values, means)).any(1).sum() <= 2
