"""The contest of the starts: its terms against closed forms, and who wins on made-up runs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from init.processes import batches, labelled
from scipy.stats import multivariate_normal
from scipy.stats import t as student
from training.brief import LEVELS, brief_runs, rand_of

import seamline
from seamline import SeamlineError
from seamline.config import MODELS, TaskConfig
from seamline.data import simulate
from seamline.init.blocks.autoregression import early_doubt
from seamline.init.build import initial_segmentation, posed
from seamline.init.contest.score import WEIGHTS, features
from seamline.init.contest.terms import Referee, Terms
from seamline.init.excerpts import sampled_rows
from seamline.init.gaussians import Correlated
from seamline.init.prediction import Prediction
from seamline.model.architecture import Architecture
from seamline.model.dynamics.linear import CorrelatedTransition
from seamline.scores import adjusted_rand
from seamline.training.disagreement import disagreement

UNTRAINED = ["trainer.max_steps=0"]
KINDS = {"autoregression", "windows", "exact", "rows", "clusters", "latent"}


def terms_of(runs, paths, **task):
    referee = Referee(posed(runs, TaskConfig(**task), MODELS["shapes"]))
    return referee.terms(referee.scored(paths))


def test_a_regime_gains_what_its_variance_tells():
    rng, path = np.random.default_rng(0), np.repeat([0, 1], 20_000)
    spread = np.where(path, 1, 0.1)
    values = spread * rng.standard_t(5, len(path))
    gains = Prediction([values[:, None]], memory=False).gains(path, rng.random(len(path)) < 0.5)
    one = student.logpdf(values, *student.fit(values, fdf=5))
    expected = np.mean(student.logpdf(values, 5, scale=spread) - one)
    assert gains.mean() == pytest.approx(expected, rel=0.15)


def test_true_regimes_of_few_rows_and_many_channels_are_not_overfitted_into_a_loss():
    rng, path = np.random.default_rng(0), np.repeat(np.arange(12), 160)
    mixing = np.eye(8) + 0.4 * rng.normal(size=(12, 8, 8))
    values = np.einsum("tij,tj->ti", mixing[path], rng.normal(size=(len(path), 8)))
    gains = Prediction([values], memory=True).gains(path, np.arange(len(path)) // 20 % 2 == 0)
    assert gains.mean() > 0


def test_regimes_that_mean_nothing_gain_nothing_on_rows_that_they_have_not_seen():
    rng = np.random.default_rng(0)
    values, path = rng.normal(size=(2000, 4)), np.repeat(np.arange(20), 100)
    for memory in (True, False):
        assert Prediction([values], memory).gains(path, np.arange(2000) % 2 == 0).mean() < 0


def test_slices_of_a_rhythm_describe_its_rows_and_do_not_help_to_predict_them():
    wave = np.sin(np.arange(3000) / 7)
    run = seamline.read(wave + 0.1 * np.random.default_rng(0).normal(size=3000))
    terms = terms_of(run, [1 * (wave > 0)], regimes=2)
    assert terms.prediction < 0 < 3 < terms.description and terms.recognition == 0


def test_the_weights_are_in_the_order_of_the_features():
    terms = Terms(*range(2, 9))
    found = dict(zip(WEIGHTS, features("rows", terms, 0.5), strict=True))
    assert found == dict.fromkeys(WEIGHTS, 0) | terms._asdict() | {"whiteness": 0.5, "rows": 1}


def test_a_part_of_one_run_rules_out_an_autoregression_only_if_it_is_untrue():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=10_000)
    level = np.repeat(np.arange(50) % 2, 200)
    swell = np.exp(np.sin(np.arange(10_000) / 5))
    true, untrue = (
        posed(seamline.read(values), TaskConfig(regimes=2), MODELS["shapes"])
        for values in (noise + 3 * level, noise * swell)
    )
    assert early_doubt(true) is None and "bursts" in early_doubt(untrue)


def test_a_sample_of_a_long_run_reaches_both_of_its_ends():
    ((index, rows),) = sampled_rows([1_000_000], 60_000)
    assert index == 0 and 50_000 < len(rows) <= 60_000 and (np.diff(rows) > 0).all()
    assert np.diff([0, *rows, 1_000_000]).max() < 100_000
    assert [rows.tolist() for _, rows in sampled_rows([3, 700], 1000)] == [[0, 1, 2], [*range(700)]]


def test_a_sample_of_many_runs_keeps_them_whole():
    lengths = np.random.default_rng(0).integers(500, 1500, 40).tolist()
    found = sampled_rows(lengths, 12_000)
    assert 8 < len(found) < 16 and all(len(rows) == lengths[index] for index, rows in found)


def test_full_covariances_agree_with_scipy_in_the_start_and_in_the_network():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 500)
    points = np.einsum("tij,tj->ti", rng.normal(size=(2, 3, 3))[labels], rng.normal(size=(1000, 3)))
    points += labels[:, None]
    fit = Correlated.of(points, np.eye(2)[labels])
    floor = np.diag(1e-3 * points.var(0) + 1e-6)
    laws = [
        multivariate_normal(own.mean(0), np.cov(own.T, bias=True) + floor)
        for own in np.split(points, 2)
    ]
    expected = np.stack([each.logpdf(points) for each in laws], 1)
    np.testing.assert_allclose(fit.log_lik(points) - 1.5 * np.log(2 * np.pi), expected, rtol=1e-4)

    sizes = {"channels": 3, "state": 3, "regimes": 2, "hidden": 1, "history": 0, "min_length": 1}
    parts = {"encoder": "local", "transition": "correlated", "emission": "linear"}
    part = CorrelatedTransition(
        Architecture(family="dynamics", prior="recurring", learn_w=False, **parts, **sizes)
    )
    part.load_state_dict(
        {"centre": torch.tensor(fit.mean), "whitening": torch.tensor(fit.whitening)}
    )
    with torch.no_grad():
        np.testing.assert_allclose(
            part(torch.tensor(points)[None])[0], expected, rtol=1e-3, atol=1e-3
        )
        drawn = part.draw(torch.zeros(1, 1, 3), torch.tensor(rng.normal(size=(50_000, 3))).float())
    np.testing.assert_allclose(np.cov(drawn[:, 1].T), laws[1].cov, atol=0.15)


def test_stages_that_switch_channels_off_are_not_passed_over_for_half_of_a_long_one():
    runs = batches(10)
    model, windows = (
        seamline.fit(runs, 4, overrides=[*UNTRAINED, *more])
        for more in ([], ["model.start=windows"])
    )
    assert rand_of(model, batches(4, seed=1)) > 0.85 > rand_of(windows, batches(4, seed=1))
    assert not any("disagree" in line for line in model.segment(runs[0]).warnings)


@pytest.mark.parametrize("start", ["rows", "jumps"])
def test_uneven_stages_of_four_levels_are_found(start):
    rng = np.random.default_rng(0)
    lengths = rng.integers([20, 20, 150, 30], [40, 40, 220, 60], (6, 4))
    paths = [np.repeat(range(4), own) for own in lengths]
    runs = [
        labelled(2 * LEVELS[path] + rng.normal(size=(len(path), 2)), path, index)
        for index, path in enumerate(paths)
    ]
    problem = posed(runs, TaskConfig(segments=4), replace(MODELS["shapes"], start=start))
    truth = np.concatenate([run.labels for run in runs])
    assert adjusted_rand(np.concatenate(initial_segmentation(problem).paths), truth) > 0.95


def test_a_mixture_of_the_rows_becomes_a_model_that_segments_and_simulates(tmp_path):
    settings = [*UNTRAINED, "model.start=rows", f"checkpoint={tmp_path}/model.ckpt"]
    seamline.fit(brief_runs(4), regimes=4, model="self_taught", overrides=settings)
    model = seamline.load(tmp_path / "model.ckpt")
    assert model._network.architecture.transition == "correlated"
    assert rand_of(model, brief_runs(2, seed=1)) > 0.98
    assert rand_of(model, model.simulate(500, 2)) > 0.95


@pytest.mark.parametrize("task", [{"segments": 3}, {"regimes": 3}])
def test_every_kind_is_listed_with_its_score_or_a_reason(task, tmp_path):
    seamline.fit(simulate.runs("demo", 4), **task, overrides=UNTRAINED).save(tmp_path / "m.ckpt")
    model = seamline.load(tmp_path / "m.ckpt")
    assert {kind.name for kind in model.contest} == KINDS | (
        {"jumps"} if "segments" in task else set()
    )
    scores = [kind.score for kind in model.contest if kind.score is not None]
    assert len(scores) > 3 and scores[1:] == sorted(scores[1:], reverse=True)
    assert model.contest[0].name == model.initialiser.name
    assert all(1 < kind.length < 200 for kind in model.contest if kind.score is not None)
    assert all(kind.note for kind in model.contest if kind.score is None)


def test_a_model_or_a_start_that_is_named_narrows_the_contest():
    runs = brief_runs(2)
    named = seamline.fit(runs, regimes=4, model="shapes", overrides=UNTRAINED)
    ruled_out = {kind.name for kind in named.contest if "rule out" in kind.note}
    assert ruled_out == {"rows", "clusters", "latent"}
    assert (
        seamline.fit(runs, regimes=4, overrides=[*UNTRAINED, "model.start=windows"]).contest == []
    )


@pytest.mark.parametrize(
    ("start", "task"), [("jumps", {}), ("jumps", {"regimes": 2}), ("rows", {}), ("clusters", {})]
)
def test_a_start_names_the_task_that_it_needs(start, task):
    with pytest.raises(SeamlineError, match=f"'{start}' needs.*segments"):
        seamline.fit(batches(2), **task, overrides=[f"model.start={start}"])


@pytest.mark.parametrize(("signs", "odd"), [([-1, 1, -1], "'run1'"), ([1, 1, 1], None)])
def test_runs_that_step_in_opposite_ways_are_said_to_disagree(signs, odd, caplog):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [150, 110])
    runs = [
        labelled(10.0**at * (40 + 12 * sign * labels + rng.normal(size=260))[:, None], labels, at)
        for at, sign in enumerate(signs)
    ]
    result = seamline.fit(runs, overrides=UNTRAINED).segment(runs[0])
    said = [line for line in result.warnings if "disagree" in line]
    if odd:
        assert odd in said[0] and "Fit each run by itself" in caplog.text
    else:
        assert not said and result.changepoints == [150]


def test_a_run_disagrees_even_if_its_change_is_put_far_from_its_step():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [180, 120])
    runs = [
        labelled((10 * sign * labels + rng.normal(size=300))[:, None], labels, at)
        for at, sign in enumerate([-1, 1, -1])
    ]
    assert "'run1' move" in disagreement(runs, [labels, 1 * (np.arange(300) >= 280), labels])
