"""`model=dynamics` without labels, from the start `latent` to a stream."""

import logging
from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.init.latent.cells import emission_for
from seamline.model import Emission, inference, register
from seamline.model.elbo import elbo_a_row
from seamline.model.observations import Observations
from seamline.model.terms import Batch

BRIEF = ["trainer.max_steps=12", "model.hold_steps=4", "model.hidden=8"]


def fit(runs, *overrides, **task):
    return seamline.fit(runs, model="dynamics", overrides=[*BRIEF, *overrides], **task)


def share_right(model, runs, **keywords):
    found = np.concatenate([each.regimes for each in model.segment(runs, **keywords)])
    labels = np.concatenate([run.labels for run in runs])
    return max(np.mean(np.array(it)[found] == labels) for it in permutations(range(model.regimes)))


def turning(order, count, seed):
    """Runs of unequal length with gaps. An input moves the level of the one noisy channel."""
    rng, runs = np.random.default_rng(seed), []
    for _ in range(count):
        labels = np.repeat(order, rng.integers(40, 70, len(order)))
        state, seen, load = 1 + 0j, [], rng.normal(size=len(labels))
        for turn in np.exp([0.15j, 0.7j, 1.4j])[labels]:
            state = 0.98 * turn * state + 0.2 * complex(*rng.normal(size=2))
            seen.append(state.real + 0.3 * rng.normal())
        frame = pd.DataFrame({"seen": seen + 2 * load, "load": load, "label": labels})
        frame.loc[rng.random(len(frame)) < 0.05, "seen"] = frame.loc[20:25, "seen"] = np.nan
        runs += seamline.read(frame, labels="label", inputs=["load"])
    return runs


@cache
def pendulum():
    return fit(simulate.runs("pendulum", 12), regimes=3)


def test_it_finds_regimes_that_noise_hides_and_knows_how_sure_it_is():
    model, unseen = pendulum(), simulate.runs("pendulum", 10, seed=1)
    sizes = model._network.architecture
    assert (sizes.encoder, sizes.transition, sizes.emission) == ("tied", "residual", "gaussian")
    assert (model.initialiser.name, model.description, sizes.state) == ("latent", "dynamics", 2)
    right, results = share_right(model, unseen), model.segment(unseen)
    assert right > 0.85
    assert np.mean([each.regime_probs.max(1) for each in results]) == pytest.approx(right, abs=0.05)
    assert not any("no more than one regime" in text for text in results[0].warnings)


@pytest.mark.parametrize(
    ("task", "order"),
    [
        ({"segments": 3}, [0, 1, 2]),
        ({"regimes": 3}, [0, 2, 1, 2, 0, 1]),
        ({"regimes": 3, "cycle": True}, [1, 2, 0, 1, 2]),
        ({"regimes": 3, "min_length": 20}, [0, 2, 1, 2, 0, 1]),
        ({"order": ["a", "b", "a", "c"], "cycle": True}, [0, 1, 0, 2, 0, 1, 0]),
    ],
    ids=["ordered", "recurring", "cycle", "min_length", "repeats"],
)
def test_every_prior_works_with_inputs_gaps_and_unequal_lengths(task, order):
    model, unseen = fit(turning(order, 10, 0), **task), turning(order, 5, 1)
    assert model._network.architecture.tied
    assert share_right(model, unseen) > 0.88
    cut = [
        replace(run, **{key: getattr(run, key)[80:] for key in ("values", "inputs", "labels")})
        for run in unseen
    ]
    assert share_right(model, cut, partial=True) > 0.85
    for result in model.segment(unseen):
        lengths = np.diff([0, *result.changepoints, len(result.regimes)])
        assert lengths.min() >= task.get("min_length", 1)
        assert len(lengths) == task.get("segments", len(lengths))


def test_regimes_with_views_of_their_own_share_one_state():
    rng = np.random.default_rng(0)
    labels = (rng.integers(1, 3, (40, 10)).cumsum(1) % 3).repeat(20, 1)
    states = 0.15 * rng.normal(size=(*labels.shape, 2)) @ [1, 1j]
    for row in range(1, 200):
        states[:, row] += 0.99 * np.exp([0.3j, 0.6j, 1j])[labels[:, row]] * states[:, row - 1]
    seen = (np.array([1, 1j, -0.7 + 0.7j])[labels] * states).real
    runs = list(seen + 0.1 * rng.normal(size=seen.shape))
    found = np.concatenate([each.states for each in fit(runs, regimes=3).segment(runs)])
    found, truth = np.c_[found, np.ones(len(found))], states.ravel()
    assert np.var(truth - found @ np.linalg.lstsq(found, truth)[0]) < 0.1 * np.var(truth)


def test_partial_runs_train():
    orders = [0, 1, 2], [0, 1], [1, 2]
    runs = [run for seed, order in enumerate(orders) for run in turning(order, 4, seed)]
    model = fit(runs, segments=3, partial=True)
    assert share_right(model, turning([1, 2], 5, 9), partial=True) > 0.85


def test_the_number_of_regimes_is_chosen():
    model = fit(turning([0, 2, 0, 2], 10, 0), "model.state=2", regimes="auto")
    assert model.regimes == 2
    assert model.count_scores[2] > 100 > model.count_scores[3] - model.count_scores[2]


def test_counts_get_their_emission_and_a_curved_view():
    model = fit(simulate.runs("spikes", 10), "model.state=2", regimes=3)
    assert model._network.architecture.emission == "poisson"
    assert share_right(model, simulate.runs("spikes", 5, seed=1)) > 0.88


@pytest.mark.parametrize(
    ("values", "emission"),
    [
        (lambda rng: rng.poisson(2.0, (200, 2)), "poisson"),
        (lambda rng: rng.integers(2, size=(200, 2)), "bernoulli"),
        (lambda rng: rng.poisson(2.0, (200, 2)) - 1, "gaussian"),
        (lambda rng: rng.poisson(2.0, (200, 2)) / 2, "gaussian"),
        (lambda rng: rng.poisson(900.0, (200, 2)), "gaussian"),
        (lambda rng: np.arange(400).reshape(200, 2) // 40, "gaussian"),
    ],
)
def test_the_cells_decide_the_emission(values, emission):
    cells = values(np.random.default_rng(0)).astype(float)
    cells[5, 0] = np.nan
    assert emission_for(seamline.read(cells)) == emission


def one_rhythm(count, seed):
    rng = np.random.default_rng(seed)
    states = lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(count, 400)))[:, 100:]
    return list(states + 0.5 * rng.normal(size=states.shape))


def test_regimes_that_add_nothing_get_a_warning(caplog):
    model = fit(one_rhythm(12, 0), regimes=2)
    with caplog.at_level(logging.WARNING):
        result = model.segment(one_rhythm(1, 1)[0])
    assert "add no held-out likelihood" in result.warnings[0] and result.warnings[0] in caplog.text


def test_the_elbo_and_the_row_scores_come_near_the_true_likelihood():
    model, unseen = fit(one_rhythm(12, 0), regimes=1), one_rhythm(8, 1)
    network = model._network
    truth = multivariate_normal(cov=toeplitz(0.9 ** np.arange(300)) + 0.25 * np.eye(300))
    wanted = truth.logpdf(unseen).mean() / 300 + network.scaling.scale.abs().log().item()
    runs = [
        network.observe(network.scaled(run), torch.arange(300)) for run in seamline.read(unseen)
    ]
    with torch.no_grad():
        elbo = elbo_a_row(network, Batch(Observations.join(runs), torch.ones(8)), 0)[0].item()
    assert -0.02 < elbo - wanted < 0.005
    scores = np.mean([each.row_scores for each in model.segment(unseen)])
    assert scores == pytest.approx(wanted, abs=0.02)


def test_the_dynamics_bridge_a_gap_and_a_missing_cell_says_nothing():
    model, (run,) = pendulum(), simulate.runs("pendulum", 1, seed=1)
    hidden, values = np.arange(500) % 25 >= 19, run.values[:, 0]
    result = model.segment(np.where(hidden, np.nan, values))
    line = np.interp(np.arange(500), np.flatnonzero(~hidden), values[~hidden])
    ours, straight = (np.std((it - values)[hidden]) for it in (result.reconstruction[:, 0], line))
    assert ours < 0.8 * straight

    cells, seen = torch.randn(1, 4, 1), torch.zeros(1, 4, 1, dtype=torch.bool)
    assert not any(each.any() for each in model._network.encoder.potentials(cells, seen, None))


def test_chunks_and_a_resumed_stream_agree_with_the_whole_run(monkeypatch, tmp_path):
    model, (run,) = pendulum(), simulate.runs("pendulum", 1, seed=2)
    whole, stream, updates = model.segment(run.values), model.stream(), []
    for first in range(0, 500, 7):
        updates.append(stream.push(run.values[first : first + 7]))
        if first == 210:
            stream.save(tmp_path / "stream.npz")
            stream = model.stream(resume=tmp_path / "stream.npz")
    updates.append(stream.close())
    assert np.mean(np.concatenate([each.regimes for each in updates]) == whole.regimes) > 0.97
    np.testing.assert_allclose(updates[-1].regime_probs, whole.regime_probs[-1], atol=1e-3)

    monkeypatch.setattr(inference, "CHUNK", 1)
    chunked = model.segment(run.values)
    for name in ("regime_probs", "row_scores", "states"):
        np.testing.assert_allclose(getattr(chunked, name), getattr(whole, name), atol=2e-3)


def test_simulated_runs_are_like_the_real_ones():
    model = pendulum()
    drawn, real = model.simulate(500, 12), simulate.runs("pendulum", 12)
    assert share_right(model, drawn) > 0.85
    for figure in (lambda run: run.values.std()), lambda run: np.count_nonzero(np.diff(run.labels)):
        ours, theirs = (np.mean(list(map(figure, runs))) for runs in (drawn, real))
        assert ours == pytest.approx(theirs, rel=0.4)


def test_w_learns_that_an_input_brings_the_change():
    def runs(seed):
        rng = np.random.default_rng(seed)
        for pulses in rng.random((30, 120)) < 0.03:
            labels = pulses.cumsum() % 2
            columns = {"noise": (1 + labels) * rng.normal(size=120), "pulse": 1.0 * pulses}
            frame = pd.DataFrame(columns | {"label": labels})
            yield from seamline.read(frame, labels="label", inputs=["pulse"])

    learned, fixed = (
        share_right(fit([*runs(0)], "trainer.max_steps=100", own, regimes=2), [*runs(1)])
        for own in ("model.learn_w=true", "model.learn_w=false")
    )
    assert learned > 0.97 and learned > fixed + 0.03


@pytest.mark.parametrize(
    ("overrides", "parts"),
    [
        (["model.encoder=conv"], ("conv", "mlp", "gaussian")),
        (["model.history=2"], ("conv", "mlp", "gaussian")),
        (["model.emission=student_t"], ("tied", "residual", "student_t")),
        (["model.start=autoregression"], ("tied", "residual", "gaussian")),
        (["model.transition=mlp"], ("tied", "mlp", "gaussian")),
        (["model.encoder=gru", "model.transition=residual"], ("gru", "residual", "gaussian")),
    ],
)
def test_other_parts_plug_in(overrides, parts):
    model = fit(simulate.runs("rotation", 8), *overrides, segments=3)
    sizes = model._network.architecture
    assert (sizes.encoder, sizes.transition, sizes.emission) == parts
    assert share_right(model, simulate.runs("rotation", 4, 1)) > (0.9 if sizes.tied else 0.4)
    assert np.isfinite(model.simulate(60)[0].values).all()


@register("looks_back")
class LooksBack(Emission):
    reach = 2


@pytest.mark.parametrize(
    ("override", "task", "message"),
    [
        ("model.encoder=tied", {"order": ["a", "b", "c"]}, "without labels"),
        ("model.start=latent", {"order": ["a", "b", "c"]}, "takes no known regimes"),
        ("model.phases=9", {"segments": 3}, "phases up to 8"),
        ("model.encoder=tied model.emission=looks_back", {"segments": 3}, "each row by itself"),
    ],
)
def test_what_it_cannot_do_is_refused(override, task, message):
    with pytest.raises(SeamlineError, match=message):
        fit(simulate.runs("demo", 2), *override.split(), **task)
