"""Forecasts against closed forms. The networks are set by hand to tell regimes by their level."""

import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

import seamline
from seamline import SeamlineError, Series
from seamline.data import one_hot, simulate
from seamline.model import Architecture, Emission, Model, register
from seamline.model.checkpoint import stored
from seamline.model.covariates import Covariates
from seamline.model.dynamics.family import Dynamics
from seamline.model.forecast.forecaster import Forecaster
from seamline.model.forecast.present import continuation


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def series(values, **fields):
    values = np.reshape(values, (len(values), -1)).astype(float)
    return Series(values, "run", list("abcd"[: values.shape[1]]), **fields)


def by_hand(runs, paths=None, levels=(0.0,), each_run=None, **sizes):
    """A model whose regime k lies at `levels[k]` in its one channel, and its forecaster."""
    hot = [one_hot(run) for run in runs]
    channels = hot[0].values.shape[1]
    sizes = {"emission": "linear", "prior": "recurring"} | sizes
    sizes |= {"encoder": "local", "transition": "linear", "hidden": 1, "history": 0}
    sizes |= {"channels": channels, "state": channels, "regimes": len(levels)}
    network = Dynamics(Architecture(**sizes, covariates=Covariates.of_inputs(runs)))
    network.scaling.learn([run.values for run in hot], outliers=8, drift=False, each_run=each_run)
    network.requires_grad_(False)
    scaled = (torch.tensor(levels)[:, None] - network.scaling.centre) / network.scaling.scale
    network.transition.centre.copy_(scaled)
    network.transition.log_std.fill_(-2)
    paths = paths or [np.zeros(len(run), dtype=int) for run in runs]
    network.prior.start_from(paths)
    checkpoint = stored(network, runs[0].columns, runs[0].categories)
    checkpoint["seamline"]["forecaster"] = Forecaster.learn(network, hot, paths).stored()
    return Model(checkpoint)


def stepping(paths, rng, levels=(0.0, 20.0, 40.0), **sizes):
    """Levels far apart in unit noise, so that a drawn row shows its regime."""
    means = np.array(levels)[list(sizes.get("order", range(len(levels))))]
    runs = [series(means[path] + rng.normal(size=len(path))) for path in paths]
    return by_hand(runs, paths, levels, **sizes)


def at_levels(levels, lengths, rng):
    return np.repeat(levels, lengths) + rng.normal(size=sum(lengths))


@pytest.mark.parametrize("gap", [0, 4])
def test_it_matches_the_kalman_forecast(gap, rng):
    def observed(rows):
        return 100 + lfilter([1], [1, -0.9], rng.normal(size=rows)) + rng.normal(size=rows)

    model, run = by_hand([series(observed(20_000))]), observed(1500)
    run[-8:] += 4
    run[len(run) - gap :] = np.nan
    variance, mean = solve_discrete_are(0.9, 1, 1, 1).item(), 0.0
    for value in run[: len(run) - gap] - 100:
        mean = 0.9 * (mean + variance / (variance + 1) * (value - mean))
    decay = 0.9 ** np.arange(gap, gap + 15)
    std = np.sqrt(decay**2 * variance + (1 - decay**2) / (1 - 0.9**2) + 1)
    draws = model.forecast(run, 15, 4000)
    assert type(draws) is np.ndarray and draws.shape == (4000, 15, 1)
    np.testing.assert_allclose(draws.mean(0)[:, 0], 100 + decay * mean, atol=0.3)
    np.testing.assert_allclose(draws.std(0)[:, 0], std, rtol=0.07)


def test_channels_lead_each_other_and_share_their_noise(rng):
    noise = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 9000)
    values = noise + np.column_stack([np.zeros(9000), 2 * np.roll(noise[:, 0], 1)])
    values[rng.random(values.shape) < 0.002] = np.nan
    run = np.vstack([values[8000:], [2, 0]])
    draws = by_hand([series(values[:8000])]).forecast(run, 1, 4000)[:, 0]
    np.testing.assert_allclose(draws.mean(0), [0, 4], atol=0.2)
    np.testing.assert_allclose(np.cov(draws.T), [[1, -0.6], [-0.6, 1]], atol=0.15)


def test_geometric_segments_end_as_the_chain_says_and_as_the_draws_show(rng):
    path = np.repeat(np.arange(1000) % 2, 9 + rng.geometric(0.05, 1000))
    model = stepping([path], rng, (0.0, 20.0), min_length=10)
    run = at_levels([20], [4], rng)
    ended, draws = model.ended_by(run, 40, 3000), model.forecast(run, 40, 3000)
    np.testing.assert_allclose(ended, 1 - 0.95 ** np.arange(-5, 35).clip(0), atol=0.05)
    assert not ended[:6].any()
    np.testing.assert_allclose(ended, ((draws[..., 0] < 10).cumsum(1) > 0).mean(0), atol=2e-3)


def test_ordered_segments_last_as_in_training_and_the_last_never_ends(rng):
    paths = [np.repeat([0, 1, 2], np.ceil(40 * rng.weibull(5, 3)).astype(int)) for _ in range(300)]
    model, lasting = stepping(paths, rng, prior="ordered"), stats.weibull_min(5, scale=40).sf
    for age in (5, 35):
        run = at_levels([0, 20], [30, age], rng)
        expected = 1 - lasting(age + np.arange(50)) / lasting(age - 1)
        np.testing.assert_allclose(model.ended_by(run, 50, 2000), expected, atol=0.08)
    far = model.forecast(at_levels([0], [9], rng), 200)[:, -1]
    assert far.mean() == pytest.approx(40, abs=0.3) and far.std() == pytest.approx(1, abs=0.2)
    assert not model.ended_by(at_levels([0, 20, 40], [30, 30, 30], rng), 200).any()


@pytest.mark.parametrize("since", [2, 4])
def test_a_rare_change_in_the_last_rows_is_not_missed(since, rng):
    paths = [np.repeat([0, 1, 2], rng.integers(900, 1100, 3)) for _ in range(9)]
    draws = stepping(paths, rng, prior="ordered").forecast(at_levels([0, 20], [99, since], rng))
    assert np.mean(abs(draws - 20) < 4) > 0.95


def test_a_run_begins_at_the_first_entry_of_its_order_unless_it_is_partial(rng):
    paths = [np.repeat(range(4), rng.integers(28, 33, 4)) for _ in range(40)]
    model = stepping(paths, rng, prior="sequence", order=(0, 1, 0, 2))
    run = at_levels([0], [20], rng)
    whole, late = (model.forecast(run, 25, partial=each)[:, -1] > 30 for each in (False, True))
    assert whole.mean() < 0.03 and 0.2 < late.mean() < 0.8


def test_a_regime_ends_where_its_rows_call_for_it(rng):
    """A tank fills at a rate of its own, and is emptied when it is full."""

    def filled():
        level = np.cumsum(np.full(100, rng.uniform(0.12, 0.5)))
        return np.where(level < 10, level, -30) + 0.05 * rng.normal(size=100)

    runs = [filled() for _ in range(80)]
    paths = [(run < -10).astype(int) for run in runs]
    model = by_hand(list(map(series, runs)), paths, (5.0, -30.0), prior="ordered")
    for rate in (0.15, 0.4):
        ended = model.ended_by(rate * np.arange(1, 21) + 0.05 * rng.normal(size=20), 60)
        assert 21 + np.argmax(ended >= 0.5) == pytest.approx(10 / rate, rel=0.12)


def test_bands_of_a_steady_trend_are_not_those_of_one_that_wanders(rng):
    lines = rng.normal(size=(260, 1)) * np.arange(100) + 2 * rng.normal(size=(260, 100))
    model = by_hand(list(map(series, lines[:200])))
    draws = np.stack([model.forecast(line[:70], 20, 100)[..., 0] for line in lines[200:]], 1)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert 0.84 < np.mean((low <= lines[200:, 70:90]) & (lines[200:, 70:90] <= high)) < 0.95


def test_it_adapts_to_a_run_unlike_those_of_training(rng):
    model = by_hand([series(rng.normal(size=3000))])
    wave = np.sin(0.4 * np.arange(810))
    draws = model.forecast(wave[:800] + 0.05 * rng.normal(size=800), 10)
    np.testing.assert_allclose(draws.mean(0)[:, 0], wave[800:], atol=0.12)
    assert draws.std(0).max() < 0.3


def test_runs_that_are_scaled_one_by_one_keep_their_own_units(rng):
    def wandering():
        return lfilter([1], [1, -0.8], rng.normal(size=400))

    runs = [series(gain * wandering() + 30 * gain) for gain in (1, 2, 3, 4)]
    model, run = by_hand(runs, each_run="standardised"), wandering()
    expected = 3 * model.forecast(run, 10) + 70
    np.testing.assert_allclose(model.forecast(3 * run + 70, 10), expected, atol=1e-6)


def test_an_ordered_run_is_placed_by_a_channel_whose_level_differs_between_runs(rng):
    path = np.repeat([0, 1], 100)
    runs = [
        series(rng.normal(size=(200, 2)) + np.outer(20 * path + 1000 * at, [1, 0]))
        for at in range(6)
    ]
    model = by_hand(runs, [path] * 6, (0.0, 0.0), prior="ordered")
    model._network.requires_grad_(False)
    model._network.scaling.learn([run.values for run in runs], outliers=8, drift=True)
    side = np.sign(float(model._network.scaling.scale[0]))
    model._network.transition.centre.copy_(torch.tensor([[-side, 0], [side, 0]]))
    model._network.transition.log_std[:, 1] = 0
    assert model.ended_by(runs[2].values[:60], rows=300)[-1] > 0.9
    assert model.ended_by(runs[2].values[:130], rows=300)[-1] == 0


def test_a_spike_does_not_move_the_forecast(rng):
    run = lfilter([1], [1, -0.95], rng.normal(size=3000))
    model, spiked = by_hand([series(run)]), run.copy()
    spiked[-4] = 1e9
    means = [model.forecast(each, 5, 2000).mean(0) for each in (run, spiked)]
    np.testing.assert_allclose(*means, atol=0.3)


@pytest.mark.parametrize(
    ("emission", "truth"),
    [
        ("poisson", stats.poisson(0.4)),
        ("poisson", stats.nbinom(3, 0.2)),
        ("bernoulli", stats.bernoulli(0.15)),
        ("student_t", stats.t(5)),
    ],
)
def test_draws_have_the_distribution_of_their_emission(emission, truth, rng):
    model = by_hand([series(truth.rvs(20_000, random_state=rng))], emission=emission)
    draws = model.forecast(truth.rvs(2000, random_state=rng), 20, 1000).ravel()
    points = truth.ppf([0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995])
    np.testing.assert_allclose((draws[:, None] <= points).mean(0), truth.cdf(points), atol=0.025)
    if emission == "student_t":
        assert stats.kurtosis(draws) > 1
    else:
        assert (truth.pmf(draws) > 0).all()


def test_categories_follow_their_markov_chain(rng):
    codes = np.cumsum(rng.random(6000) < 0.3) % 3
    values = np.column_stack([codes, 5 + rng.normal(size=6000)])
    run = series(values, categories={"a": ["off", "on", "stuck"]})
    draws = by_hand([run]).forecast(replace(run, values=values[:500]), 6, 3000)
    chain = 0.7 * np.eye(3) + 0.3 * np.roll(np.eye(3), 1, axis=1)
    expected = [np.linalg.matrix_power(chain, ahead)[codes[499]] for ahead in range(1, 7)]
    np.testing.assert_allclose((draws[..., :1] == np.arange(3)).mean(0), expected, atol=0.07)
    assert draws[..., 1].mean() == pytest.approx(5, abs=0.1)


@pytest.fixture(scope="module")
def driven():
    """y = 0.5 y' + 2 valve - speed, with a little noise."""
    rng = np.random.default_rng(0)
    inputs = rng.normal([3, 10], [1, 2], (2000, 2))
    values = lfilter([1], [1, -0.5], inputs @ [2, -1] + 0.1 * rng.normal(size=2000))
    run = series(values, inputs=inputs, input_columns=["valve", "speed"])
    return by_hand([run]), run


def test_future_inputs_drive_the_forecast(driven):
    model, run = driven
    future = np.column_stack([np.repeat([3, 12], 5), np.arange(10)])
    expected, _ = lfilter([1], [1, -0.5], future @ [2, -1], zi=0.5 * run.values[-1])
    draws = model.forecast(run, 10, inputs=future)
    np.testing.assert_allclose(draws.mean(0)[:, 0], expected, atol=0.3)
    frame = pd.DataFrame({"note": "text", "Speed": future[:, 1], "valve": future[:, 0]})
    assert (model.forecast(run, 10, inputs=frame) == draws).all()
    assert (model.forecast(run, 1, inputs=frame[:1]) == draws[:, :1]).all()


def test_a_future_input_can_end_a_regime(rng):
    paths = [np.repeat([0, 1], [rows, 20]) for rows in rng.integers(10, 90, 40)]
    runs = [
        series(20 * path + rng.normal(size=len(path)), inputs=1.0 * path[:, None]) for path in paths
    ]
    runs = [replace(run, input_columns=["valve"]) for run in runs]
    model = by_hand(runs, paths, (0.0, 20.0), prior="ordered")
    run = replace(runs[0], values=runs[0].values[:9], inputs=runs[0].inputs[:9])
    ended = model.ended_by(run, 20, inputs=np.arange(20) >= 12)
    assert ended[11] < 0.1 and ended[13] > 0.9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": None}, "needs this model's future inputs.*'valve', 'speed'"),
        ({"inputs": np.ones((4, 2))}, r"shape \(4, 2\).*each of the 3 rows"),
        ({"inputs": np.ones((3, 3))}, r"shape \(3, 3\)"),
        ({"inputs": pd.DataFrame({"valve": [1, 2, 3]})}, "no column 'speed'"),
        ({"inputs": [[1, 2], [1, np.nan], [1, 2]]}, "row 1, column 'speed'.*missing"),
        ({"inputs": [["open", 2]] * 3}, "other than numbers"),
        ({"rows": 0}, "rows must be"),
        ({"count": 2.5}, "count must be"),
        ({"seed": -1}, "seed must be"),
        ({"count": 10**12}, "would not fit in memory"),
    ],
)
def test_bad_arguments_get_one_line(driven, settings, message):
    model, run = driven
    with pytest.raises(SeamlineError, match=message) as caught:
        model.forecast(run, **{"rows": 3, "inputs": np.ones((3, 2))} | settings)
    assert "\n" not in str(caught.value)


def test_it_refuses_surplus_inputs_several_runs_and_what_the_emission_cannot_hold(rng):
    run = rng.poisson(3, 100)
    model = by_hand([series(run)], emission="poisson")
    with pytest.raises(SeamlineError, match="has no inputs"):
        model.forecast(run, 3, inputs=np.ones(3))
    with pytest.raises(SeamlineError, match="one run, not 2"):
        model.forecast([run, run])
    with pytest.raises(SeamlineError, match="not a whole number"):
        model.forecast(run + 0.5)


def test_the_seed_decides_the_draws_and_no_other_state_is_touched(rng):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    model, run = by_hand([series(rng.normal(size=99))]), rng.normal(size=50)
    model._checkpoint["seamline"]["forecaster"] = None  # so that it simulates, too
    before, draws = states(), model.forecast(run, seed=4)
    assert states() == before
    assert (model.forecast(run, seed=4) == draws).all()
    assert (model.forecast(run, seed=5) != draws).all()
    assert (model.forecast(run, seed=2**100 + 4) != draws).all()  # as a SeedSequence gives


@pytest.mark.parametrize("rows", [2, 7, 300])
def test_short_runs_and_still_or_lost_channels(rows, rng):
    values = np.column_stack([rng.normal(size=rows), np.full(rows, 7), rng.normal(size=rows)])
    model = by_hand([series(values)])
    values[1:, 2] = np.nan
    draws = model.forecast(values, 30)
    assert abs(draws).max() < 100 and draws[..., 2].std() > 0.01
    np.testing.assert_allclose(draws[..., 1], 7, atol=1e-3)


def test_the_encoder_reads_on_into_what_followed_a_look_alike(rng):
    beats = np.tile(rng.normal(size=(70, 2)), (6, 1))
    assert (beats[continuation(beats[:300], 40)] == beats[300:340]).all()
    assert len(continuation(rng.normal(size=(300, 2)), 40)) == 0


@register("forecast_test_sums")
class Sums(Emission):
    """A user's part for whole numbers, with inputs and a `draw` that takes none."""

    raw = takes_inputs = True

    def forward(self, states, values, seen, inputs=None):
        return -((values - states[..., :1]).square() * seen).sum(2, keepdim=True) / 99

    def draw(self, states):
        return states[..., None, :1]


def test_a_part_that_cannot_simulate_forecasts_with_or_without_a_record(rng, caplog):
    inputs = rng.integers(0, 5, (400, 1)).astype(float)
    run = series(2 * inputs + rng.integers(0, 2, (400, 1)), inputs=inputs, input_columns=["valve"])
    model = by_hand([run], emission="forecast_test_sums")
    older = Model(model._checkpoint | {"seamline": dict(model._checkpoint["seamline"])})
    older._checkpoint["seamline"]["forecaster"] = None
    for each in (model, older):
        draws = each.forecast(run, 3, inputs=[0, 4, 2])[..., 0]
        assert set(draws.ravel()) <= set(range(10))
        np.testing.assert_allclose(draws.mean(0), [0.5, 8.5, 4.5], atol=0.3)
    assert caplog.text.count("records no forecaster") == 1


@pytest.mark.parametrize("model", ["dynamics", "independent"])
def test_a_fit_knows_the_regimes_to_come_by_its_networks_or_a_forecaster(model, tmp_path):
    settings = {"model": model, "overrides": ["model.hidden=4", "trainer.max_steps=60"]}
    seamline.fit(simulate.runs("demo", 8), 3, **settings).save(tmp_path / "pump.ckpt")
    model, run = seamline.load(tmp_path / "pump.ckpt"), simulate.runs("demo", 1, 9)[0]
    assert bool(model._checkpoint["seamline"]["forecaster"]) != model.network.architecture.tied
    pressure = model.forecast(run.values[:60], 260)[..., 0].mean(0)
    assert pressure[[0, -1]] == pytest.approx([2.0, 2.6], abs=0.15)
