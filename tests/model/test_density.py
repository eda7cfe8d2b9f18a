"""The likelihood, gaps, states and forecasts of `dynamics`, against Gaussian algebra."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from model import linear
from model.linear import SCALE, by_hand, drawn
from scipy.stats import norm

import seamline
from seamline import SeamlineError
from seamline.model import Architecture, Model, inference, posterior
from seamline.model.checkpoint import stored
from seamline.model.dynamics.family import Dynamics
from seamline.model.families import network_for

TURNS = np.full(40, 0.4)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def holed(rng):
    values = drawn(TURNS, rng)
    values[12:22] = values[30, 0] = np.nan
    return values


@pytest.mark.parametrize("chunk", [inference.CHUNK, 1])
def test_one_linear_regime_has_its_exact_likelihood_in_the_datas_units(holed, chunk, monkeypatch):
    for module in inference, posterior:
        monkeypatch.setattr(module, "CHUNK", chunk)
    found = by_hand().log_prob(holed, draws=2)
    assert type(found) is float and found == pytest.approx(linear.log_prob(holed, TURNS), abs=0.01)


def test_a_spike_counts_though_segmenting_leaves_it_out(rng):
    model, values = by_hand(), drawn(TURNS, rng)
    model.network.scaling.spike_height.copy_(torch.tensor(4 * abs(SCALE)))
    values[20, 1] += 20 * SCALE[1]
    assert model.network.scaling.spikes(values).tolist() == [20]
    assert model.log_prob(values) == pytest.approx(linear.log_prob(values, TURNS), abs=0.05)


def recurring(path):
    return np.log([0.5, *np.where(np.diff(path), 0.2, 0.8)]).sum()


def ordered(path):
    return -np.log(len(path) - 1) if (np.diff(path) >= 0).all() and np.ptp(path) else -np.inf


@pytest.mark.parametrize("prior", [recurring, ordered])
def test_more_draws_close_in_on_the_sum_over_all_paths_from_below(prior, rng):
    model, values = by_hand((0.0, 1.2), prior=prior.__name__), drawn(np.repeat([0, 1.2], 4), rng)
    truth = linear.over_paths(values, (0.0, 1.2), prior)
    assert np.mean([model.log_prob(values, 1, seed=seed) for seed in range(100)]) < truth + 0.01
    assert model.log_prob(values, 20_000) == pytest.approx(truth, abs=0.01)


def test_a_w_on_the_state_and_jumps_leave_it_a_density():
    """Over all runs of three rows that are 0 or 1, the probabilities sum to 1."""
    sizes = {"encoder": "tied", "transition": "residual", "emission": "bernoulli", "history": 1}
    sizes |= {"prior": "aged recurring", "regimes": 4, "phases": 2, "jumps": True}
    torch.manual_seed(0)
    network = network_for(Architecture(channels=1, state=1, hidden=4, **sizes)).requires_grad_(
        False
    )
    network.prior.leave_logits.copy_(torch.tensor([25.0, 0, 25, 0]))
    for weights in network.w.linear, network.jumps.change, network.emission.network.views.common:
        weights.normal_()
    runs = [np.array([at >> 2, at >> 1 & 1, at & 1], float) for at in range(8)]
    found = Model(stored(network, ["a"], {})).log_prob(runs, 20_000)
    assert np.exp(found).sum() == pytest.approx(1, abs=0.02)


def test_independent_states_give_a_bound_too():
    """Each row is its state, of unit variance about 0 or 2, plus unit noise."""
    sizes = {"encoder": "conv", "transition": "linear", "emission": "linear", "history": 0}
    network = Dynamics(
        Architecture(channels=1, regimes=2, state=1, hidden=1, prior="recurring", **sizes)
    ).requires_grad_(False)
    network.transition.centre.copy_(torch.tensor([[0.0], [2.0]]))
    network.emission.weights.fill_(1)
    network.encoder.network.bias.zero_()
    network.prior.leave_logits.zero_()
    model, values = Model(stored(network, ["a"], {})), np.array([0.3, 2.5, 1.0])
    truth = np.log(norm([[0], [2]], 2**0.5).pdf(values).mean(0)).sum()
    assert model.log_prob(values, 50_000) == pytest.approx(truth, abs=0.03)
    with pytest.raises(SeamlineError, match=r"model=dynamics, with its encoder 'tied'"):
        model.impute(values)


def test_a_run_has_one_figure_whatever_comes_with_it(rng):
    model, runs = by_hand((0.0, 1.2)), [drawn(TURNS[:rows], rng) for rows in (40, 9)]
    state = torch.get_rng_state()
    assert model.log_prob(runs).tolist() == [model.log_prob(run) for run in runs]
    assert model.log_prob(runs[:1]).shape == (1,) and torch.equal(state, torch.get_rng_state())


def test_states_their_spread_and_the_reconstruction_are_those_of_a_smoother(holed):
    result, (mean, std) = by_hand().segment(holed), linear.given(holed, TURNS)
    np.testing.assert_allclose(result.states, mean[0], atol=1e-3)
    np.testing.assert_allclose(result.state_std, std[0], atol=1e-3)
    np.testing.assert_allclose((result.reconstruction - mean[1])[12:22] / SCALE, 0, atol=1e-3)


def test_a_streams_states_are_those_of_a_filter(holed):
    stream = by_hand().stream()
    updates = [stream.push(rows) for rows in np.split(holed, [1, 2, 15, 15, 33])] + [stream.close()]
    assert [len(each.states) for each in updates] == [1, 1, 13, 0, 18, 7, 0]
    wanted = np.array(
        [linear.given(holed[:end], TURNS[:end])[at][0, -1] for at in (0, 1) for end in range(1, 41)]
    )
    found = [getattr(each, name) for name in ("states", "state_std") for each in updates]
    np.testing.assert_allclose(np.concatenate(found), wanted, atol=1e-3)


def test_imputed_cells_have_their_conditional_distribution_and_the_rest_stay(holed):
    model, (mean, std) = by_hand(), linear.given(holed, TURNS)
    draws, missing = model.impute(holed, 4000), np.isnan(holed)
    assert draws.shape == (4000, 40, 2) and (draws[:, ~missing] == holed[~missing]).all()
    standard = (draws[:, missing] - mean[1][missing]) / std[1][missing]
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=0.06)
    assert np.corrcoef(draws[:, 16:18, 0].T)[0, 1] > 0.5  # each is one path through the gap
    np.testing.assert_array_equal(model.impute(holed, 3), model.impute(holed, 3))
    assert not np.array_equal(model.impute(holed, 3), model.impute(holed, 3, seed=1))


def test_gaps_far_apart_are_each_filled_from_their_own_rows(holed):
    values = np.r_[holed, np.tile(holed[:10], (120, 1)), holed]
    draws, (mean, std) = by_hand().impute(values, 300), linear.given(holed, TURNS)
    for gap in draws[:, 12:22], draws[:, -28:-18]:
        np.testing.assert_allclose((gap.mean(0) - mean[1, 12:22]) / std[1, 12:22], 0, atol=0.25)


@pytest.mark.parametrize("has_input", [False, True])
def test_a_forecast_is_the_kalman_one(has_input, rng):
    values, pushes = drawn(TURNS, rng), has_input * rng.normal(size=40)
    values[28:] = np.nan
    past = pd.DataFrame(np.c_[values, pushes][:30], columns=["a", "b", "push"])
    inputs = pushes[30:] if has_input else None
    draws = by_hand(has_input=has_input).forecast(past, 10, 4000, inputs=inputs)
    mean, std = (each[1, 30:] for each in linear.given(values, TURNS, pushes))
    standard = (draws - mean) / std
    np.testing.assert_allclose([standard.mean(0), standard.std(0) - 1], 0, atol=0.06)


def test_futures_change_regime_as_the_chain_says(rng):
    ended = by_hand((0.0, 1.2)).ended_by(drawn(TURNS, rng), 8, 4000)
    np.testing.assert_allclose(ended, 1 - 0.8 ** np.arange(1, 9), atol=0.025)


def test_futures_and_durations_keep_to_a_least_length(rng):
    """The second regime has lasted two rows, with no doubt about that."""
    model, lengths = by_hand((0.0, 3.0), min_length=4), np.r_[0, 0, 0, 0.2 * 0.8 ** np.arange(5)]
    states = 8 * np.outer(0.9 ** np.arange(8) * [1, 1, 1, 1, 1, 1, -1, 1], [1, 0])
    ended = model.ended_by(linear.CENTRE + SCALE * (states @ linear.VIEW.T), 6, 4000)
    np.testing.assert_allclose(ended, lengths.cumsum()[1:7], atol=0.025)
    np.testing.assert_allclose(model.durations(8), [lengths] * 2, atol=1e-6)


def test_a_pickled_result_leaves_the_network_behind(holed):
    model = by_hand((0.0, 1.2))
    kept = pickle.dumps(result := model.segment(holed))
    assert b"Tied" not in kept
    np.testing.assert_array_equal(pickle.loads(kept).states, result.states)
    assert pickle.loads(pickle.dumps(model)).switches.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    "call", [Model.log_prob, Model.impute, Model.forecast, lambda model, _: model.simulate(9)]
)
def test_shapes_refuses_in_one_line(call):
    models = map(seamline.load, sorted(Path(__file__).parent.glob("checkpoints/format-1-*.ckpt")))
    model = next(each for each in models if each.description == "shapes")
    with pytest.raises(SeamlineError, match=r"^only model=dynamics[^\n]*$"):
        call(model, np.zeros((50, len(model.columns))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, run: model.log_prob(run, 0), "draws"),
        (lambda model, run: model.impute(run, 0), "count"),
        (lambda model, run: model.impute(run, seed=-1), "seed"),
        (lambda model, run: model.impute(run, 10**12), "would not fit in memory"),
        (lambda model, run: model.impute([run, run]), "of one run, not 2"),
        (lambda model, run: model.durations(0), "rows"),
        (lambda model, run: model.change_weights(9), "recur have no w"),
    ],
)
def test_bad_arguments_are_named(call, message, holed):
    with pytest.raises(SeamlineError, match=message):
        call(by_hand(), holed)
