"""What a user gets without setting anything, and the thesis's simulations."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from seamline import SeamlineError, exact

GAUSSIAN = ["auto", "polynomial", "autoregressive", "independent", "full", "graphical"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_units_change_nothing(rng, name):
    values = np.repeat([0, 2.0, 0], 50)[:, None] + lfilter(
        [1], [1, -0.4], rng.normal(size=(150, 3)), axis=0
    )
    values[20, 1], values[48:52] = 90, np.nan
    plain, moved = (
        exact.segment(v, name) for v in (values, values * [1e-9, -3, 1e7] + [0, 1e4, -5])
    )
    assert moved.changepoints == plain.changepoints
    np.testing.assert_allclose(moved.change_probs, plain.change_probs, atol=1e-6)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=25),
        lambda rng: rng.normal(size=300),
        lambda rng: rng.exponential(size=300),
        lambda rng: np.round(0.3 * rng.normal(size=300)),
        lambda rng: lfilter([1], [1, -0.7], rng.normal(size=300)),
        lambda rng: lfilter([1], [1, 0.7], rng.normal(size=300)),
        lambda rng: rng.normal(size=(150, 1)) + 0.1 * rng.normal(size=(150, 8)),
        lambda rng: np.sin(np.arange(300) / 4) + 0.2 * rng.normal(size=300),
    ],
    ids=["short", "white", "skewed", "rounded", "slow", "zigzag", "copies", "cycle"],
)
def test_noise_has_no_changes(rng, draw):
    assert sum(bool(exact.segment(draw(rng)).changepoints) for _ in range(10)) <= 1


def test_wild_values_are_set_aside_and_reported(rng, caplog):
    values = np.repeat([0, 4.0], 100) + rng.normal(size=200)
    clean = exact.segment(values)
    values[[0, 50, 51, 170]] = 1e9, -40, -45, 25
    result = exact.segment(values)
    assert result.changepoints == clean.changepoints == [100]
    assert result.outliers.tolist() == [0, 50, 51, 170]
    assert "4 of the rows" in caplog.text
    assert result.series.values[0, 0] == values[0] == 1e9
    assert 1 in exact.segment(values, outliers=None).changepoints


@pytest.mark.parametrize("name", GAUSSIAN)
def test_flat_stretches_stay_finite(rng, name):
    for values, truth in [
        (np.full(40, 7.0), []),
        (np.array([1.0, 2.0]), []),
        (np.repeat([0, 1, 5.0], 40), [40, 80]),
        (np.c_[np.r_[np.zeros(60), 3 + rng.normal(size=60)], np.ones(120)], [60]),
    ]:
        result = exact.segment(values, name)
        assert result.changepoints == truth
        estimates = [np.sum(value) for each in result.parameters for value in each.values()]
        assert np.isfinite([result.log_evidence, *result.change_probs, *estimates]).all()


def test_small_steps_are_found_beside_a_huge_one(rng):
    values = np.repeat([0, 5, 0, 2000, 2005], 50) + rng.normal(size=250)
    assert exact.segment(values).changepoints == [50, 100, 150, 200]


def test_frequent_steps_are_found_in_slow_noise(rng):
    values = np.repeat([0, 9.0] * 8, 50) + lfilter([1], [1, -0.8], rng.normal(size=800))
    np.testing.assert_allclose(exact.segment(values).changepoints, range(50, 800, 50), atol=2)


def test_a_change_inside_a_gap_falls_on_the_next_observed_row(rng):
    values = np.r_[rng.normal(size=50), np.full(20, np.nan), 8 + rng.normal(size=50)]
    for algorithm in ("offline", "online"):
        result = exact.segment(values, "independent", algorithm=algorithm)
        assert result.changepoints == [70]
        np.testing.assert_allclose(result.intervals(0.99), [[50, 70]], atol=1)


def test_switching_autoregression(rng):
    denominators = [[1, -0.9], [1, 0.6], [1, -0.5, 0.7]]
    values = np.concatenate([lfilter([1], a, rng.normal(size=200)) for a in denominators])
    result = exact.segment(values, "autoregressive")
    np.testing.assert_allclose(result.changepoints, [200, 400], atol=8)
    assert result.segment_models == ["AR(1)", "AR(1)", "AR(2)"]


@pytest.mark.parametrize(
    ("channels", "method"), [(2, "shrinkage"), (10, "threshold"), (10, "lasso"), (20, "shrinkage")]
)
def test_only_a_joint_model_sees_correlation_change(rng, channels, method):
    values, graphs = rng.normal(size=(3, 100, channels)), np.zeros((3, channels, channels), bool)
    for rows, graph, strength in zip(values, graphs, (0.75, -0.75, 0.75), strict=True):
        left, right = rng.permutation(channels).reshape(2, -1)
        rows[:, right] = strength * rows[:, left] + np.sqrt(1 - 0.75**2) * rows[:, right]
        graph[left, right] = graph[right, left] = True
    assert exact.segment(np.vstack(values), "independent").changepoints == []
    result = exact.segment(np.vstack(values), "graphical", method=method)
    np.testing.assert_allclose(result.changepoints, [100, 200], atol=6)
    assert np.all(np.array(result.edge_probs)[graphs] > 0.9)
    assert np.sum(np.array(result.graphs) != graphs) <= graphs.sum() / 4


def test_a_cycle_gets_one_chord(rng):
    square = np.roll(np.eye(4), 1, axis=1)
    (graph,) = exact.segment(rng.normal(size=(30, 4)), exact.Graphical(graphs=[square])).graphs
    assert graph[square > 0].all()
    assert graph.sum() == 2 * 5


def test_several_series_give_a_list_and_names_reach_the_priors(rng):
    runs = [rng.poisson(np.repeat([1, 12], n)) for n in (20, 30)]
    results = exact.segment(runs, "poisson", alpha=2, beta=0.5, nu=None)
    assert [result.changepoints for result in results] == [[20], [30]]
    assert results[0].likelihood == exact.Poisson(2, 0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"likelihood": "gauss"}, "one of auto"),
        ({"likelihood": "poisson"}, "row 1.*negative"),
        ({"likelihood": "exponential"}, "row 1.*negative"),
        ({"likelihood": "bernoulli"}, "neither 0 nor 1"),
        ({"likelihood": "poisson", "gamma": 1}, "no setting 'gamma'; it has alpha, beta"),
        ({"likelihood": "polynomial", "gamma": -1}, "gamma must be"),
        ({"likelihood": "polynomial", "orders": [1.5]}, "whole number"),
        ({"likelihood": "full", "gamma": [1, 2]}, "2 numbers but there are 1"),
        ({"likelihood": exact.Independent([exact.Poisson()] * 2)}, "one model for each"),
        ({"rate": 1.5}, "between 0 and 1"),
        ({"shape": 3}, "negative_binomial"),
        ({"lengths": [0.5, -0.5]}, "lengths must be"),
        ({"algorithm": "fast"}, "one of auto, offline"),
        ({"particles": 1}, "4 or more"),
        ({"outliers": 0}, "above 0"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(SeamlineError, match=message):
        exact.segment(np.array([1, -2, 3.0]), **settings)


def test_a_refused_row_leaves_the_stream_as_it_was():
    online = exact.Online("poisson", beta=1.0).update(3)
    for row in ([1, 2], np.inf, "many", -1):
        with pytest.raises(SeamlineError):
            online.update(row)
    assert len(online) == 1
    assert online.log_evidence == pytest.approx(np.log(1 / 16))


def test_a_new_process_loads_its_kernels_from_disk_and_no_torch():
    exact.segment(np.arange(30.0) ** 2)
    program = """
import sys, numpy, seamline
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    seamline.exact.segment(numpy.arange(30.0) ** 2)
print(len(compiled.buffer), "torch" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.split() == ["0", "False"], run.stderr


@pytest.mark.parametrize("seed", range(3))
def test_a_rhythm_that_begins_at_a_change_is_no_season(seed):
    rows = np.arange(800)
    swing = np.sin(2 * np.pi * rows[:, None] / [12, 16]) * [20, 8] * (rows >= 250)[:, None]
    result = exact.segment(swing + np.random.default_rng(seed).normal(size=(800, 2)))
    assert result.changepoints == pytest.approx([250], abs=3)
    assert result.season is None
