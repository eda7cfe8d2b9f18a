"""What `fit` finds, on series whose changes are known."""

import logging
import os
import random
import signal
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter, sawtooth

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.metrics import adjusted_rand

BRIEF = ["trainer.max_steps=10"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def steps(levels, lengths, seed=0):
    return np.repeat(levels, lengths) + noise(sum(lengths), seed=seed)


def found(values, *arguments, **settings):
    return seamline.fit(values, *arguments, **{"overrides": BRIEF} | settings).segment(values)


def share_right(model, runs):
    return np.mean(np.concatenate([r.regimes == r.series.labels for r in model.segment(runs)]))


@pytest.fixture(scope="module")
def demo():
    return seamline.fit(simulate.runs("demo", 10), segments=3)


def test_unseen_runs_are_segmented(demo):
    assert share_right(demo, simulate.runs("demo", 8, seed=1)) > 0.98


def test_a_result_is_consistent_with_its_samples(demo):
    result = demo.segment(simulate.runs("demo", 1, seed=2)[0])
    draws = np.array(result.sample(4000, seed=0))
    counts = np.bincount(draws.ravel(), minlength=len(result.regimes))
    np.testing.assert_allclose(counts / 4000, result.change_probs, atol=0.03)
    low, high = result.intervals(0.9).T
    assert (((draws >= low) & (draws <= high)).mean(0) > 0.88).all()
    assert result.to_frame().start.tolist() == [0, *result.changepoints]


def test_sharp_changes_are_counted_and_dated_to_the_row():
    result = found(steps([0, 12, -7, 5], [1013, 37, 1482, 771]))
    assert result.changepoints == [1013, 1050, 2532]
    assert np.ptp(result.intervals(0.9), axis=1).max() <= 1
    assert max(result.count_scores, key=result.count_scores.get) == 4


def test_a_change_of_pitch_is_dated_to_the_row():
    phase = np.cumsum(np.repeat([0.3, 0.9], [617, 500]))
    (change,) = found(np.sin(phase) + 0.01 * noise(1117)).changepoints
    assert abs(change - 617) <= 1


def test_a_change_of_shape_alone_is_found():
    # Each wave is the other played backwards, so the two have one spectrum.
    phase = np.arange(2000) * 2 * np.pi / 31.7
    values = np.where(np.arange(2000) < 1200, sawtooth(phase, 0.1), sawtooth(phase, 0.9))
    (change,) = found(values + 0.1 * noise(2000)).changepoints
    assert abs(change - 1200) < 20


@pytest.mark.parametrize(
    "values",
    [
        noise(1000),
        lfilter([1], [1, -0.9], noise(1000)),
        np.sin(np.arange(1000) / 9) + 0.3 * noise(1000),
    ],
    ids=["white", "ar", "sine"],
)
def test_no_change_is_found_in_stationary_series(values):
    result = found(values)
    assert result.changepoints == [] and result.intervals().shape == (0, 2)


def test_units_do_not_matter():
    values = np.column_stack([steps([0, 1], [200, 150]), noise(350, seed=1)])
    plain, converted = found(values), found(values * [1e6, -1e-4] + [-3e8, 7])
    assert len(plain.changepoints) == 1 and converted.changepoints == plain.changepoints
    np.testing.assert_allclose(converted.change_probs, plain.change_probs, atol=1e-3)


def test_channels_that_copy_each_other_hide_nothing():
    values = steps([0, 3], [200, 200])
    assert found(np.column_stack([values, values, 2 * values])).changepoints == [200]


def test_outliers_do_not_become_segments():
    values = steps([0, 3], [400, 400])
    values[[50, 51, 333, 600, 799]] += [80, 60, -1e6, 25, 300]
    (change,) = found(values).changepoints
    assert abs(change - 400) <= 2


def test_spikes_are_set_aside_with_a_note_unless_they_are_kept(caplog):
    values = steps([0, 3], [200, 200])
    values[[70, 333]] += 25
    usual = found(values, 2).row_scores
    assert "as missing in 2 of the rows, first in row 70 of series; outliers=None" in caplog.text
    caplog.clear()
    for settings in {"outliers": None}, {"overrides": [*BRIEF, "outliers=40"]}:
        assert (found(values, 2, **settings).row_scores - usual)[[70, 333]].max() < -10
    assert "as missing" not in caplog.text


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_missing_cells_are_not_read_as_zeros(model):
    values = 50 + np.column_stack([steps([0, 4], [300, 300]), noise(600, seed=1)])
    values[80:160] = values[400:520, 1] = np.nan
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    result = found(values, model=model, overrides=["trainer.max_steps=60"])
    assert len(result.changepoints) == 1 and abs(result.changepoints[0] - 300) <= 3
    assert np.isfinite(result.row_scores).all()


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_flat_and_tiny_series_are_ordinary(model):
    assert found(np.full(200, 3.0), model=model).changepoints == []
    assert found(np.array([1.0, 2.0, 4.0]), 3, model=model).changepoints == [1, 2]
    result = found(
        np.r_[noise(200), np.zeros(150), noise(200, seed=1)],
        model=model,
        overrides=["trainer.max_steps=200"],
    )
    np.testing.assert_allclose(result.changepoints, [200, 350], atol=3)
    assert np.isfinite(result.regime_probs).all()


def test_sensitivity_asks_for_more_or_fewer():
    values = steps([0, 0.7, 0.3, 2], [200] * 4)
    fewer, usual, more = (
        len(found(values, sensitivity=each).changepoints) for each in (0.02, 1, 8)
    )
    assert fewer < usual < more


def test_min_length_holds_in_the_answer_and_its_samples():
    result = found(steps([0, 9, 0], [100, 10, 100]), 3, min_length=30)
    for changes in [result.changepoints, *result.sample(50, seed=0)]:
        assert np.diff([0, *changes, 210]).min() >= 30


def test_regimes_that_are_squeezed_or_lost_are_reported(demo, caplog):
    run = simulate.runs("demo", 1, seed=4)[0]
    assert any("may not occur" in each for each in demo.segment(run.values[:80]).warnings)
    assert "lost most" not in caplog.text
    found(
        steps([0, 9, 0], [10, 380, 10]), 3, model="independent", overrides=["trainer.max_steps=0"]
    )
    assert "regime 1 lost most" in caplog.text


def test_w_learns_where_changes_fall_unless_it_is_fixed():
    runs = [steps([0, 1.5], [70 + seed % 11, 30 - seed % 11], seed) for seed in range(48)]
    position = torch.linspace(0, 1, 101)
    learned = seamline.fit(runs, 2)._network.prior.log_w(position)
    assert 65 <= learned.argmax() <= 85
    fixed = seamline.fit(runs, 2, overrides=[*BRIEF, "model.learn_w=false"])._network.prior
    assert not fixed.log_w(position).any()


def test_labels_do_not_reach_training_and_a_seed_repeats():
    runs = simulate.runs("demo", 3)
    unlabelled = [replace(run, labels=None) for run in runs]
    first, same, other = (
        seamline.fit(data, 3, seed=seed, overrides=BRIEF).segment(runs[0]).row_scores
        for data, seed in ((runs, 1), (unlabelled, 1), (runs, 2))
    )
    assert (first == same).all() and (first != other).any()


def test_columns_are_matched_by_name(demo):
    run = simulate.runs("demo", 1, seed=3)[0]
    frame = pd.DataFrame(run.values, columns=run.columns)
    assert demo.segment(frame[run.columns[::-1]]).changepoints == demo.segment(run).changepoints
    with pytest.raises(SeamlineError, match="vibration"):
        demo.segment(frame[["pressure"]])


def test_partial_runs_show_only_their_own_changes(demo):
    run = simulate.runs("demo", 1, seed=4)[0]
    first, second = np.flatnonzero(np.diff(run.labels)) + 1
    early = demo.segment(run.values[: first - 10], partial=True)
    assert early.changepoints == [] and early.regime_probs[-1, 0] > 0.9
    late = demo.segment(run.values[first + 10 :], partial=True)
    assert late.regimes[0] == 1 and late.changepoints == [pytest.approx(second - first - 10, abs=4)]


def test_training_takes_partial_runs():
    cuts = [slice(None), slice(0, 150), slice(230, None), slice(0, 80)] * 3
    runs = [run.values[cut] for run, cut in zip(simulate.runs("demo", 12), cuts, strict=True)]
    model = seamline.fit(runs, 3, partial=True, overrides=BRIEF)
    assert share_right(model, simulate.runs("demo", 4, seed=1)) > 0.95


def test_unlike_runs_and_stretches_stand_out(demo, caplog):
    usual = demo.segment(simulate.runs("demo", 8, seed=5))
    assert not any(result.warnings for result in usual)
    values = usual[0].series.values.copy()
    values[usual[0].changepoints[1] :, 1] *= 4
    result = demo.segment(values)
    assert result.segment_scores[2] < -3 < result.segment_scores[0]
    assert "unlike what training saw" in result.warnings[0] and "unlike" in caplog.text


@pytest.mark.parametrize("regimes", [3, "auto"])
def test_recurring_regimes_keep_their_numbers(regimes):
    def run(order, seed):
        labels = np.repeat(order, np.random.default_rng(seed).integers(60, 140, len(order)))
        return np.array([0, 4, 0])[labels] + np.array([1, 1, 4])[labels] * noise(
            len(labels), seed=seed
        ), labels

    runs, labels = zip(
        run([0, 1, 0, 2, 1, 2, 0], 0), run([2, 0, 1, 0], 1), run([1, 2, 1], 2), strict=True
    )
    model = seamline.fit(list(runs[:2]), regimes=regimes, overrides=BRIEF)
    results = model.segment(list(runs))
    assert model.regimes == 3 and [len(each.changepoints) for each in results] == [6, 3, 2]
    assert (
        adjusted_rand(np.concatenate([each.regimes for each in results]), np.concatenate(labels))
        > 0.95
    )


def test_dynamics_segments_smooths_and_simulates():
    model = seamline.fit(
        simulate.runs("rotation", 24), 3, model="dynamics", overrides=["trainer.max_steps=100"]
    )
    unseen = simulate.runs("rotation", 16, seed=1)
    assert share_right(model, unseen) > 0.95
    result = model.segment(unseen[0])
    assert result.states.shape == (len(unseen[0]), 2)
    assert (result.reconstruction - unseen[0].values).std() < 0.4 * unseen[0].values.std()
    simulated = model.simulate(180, count=16, seed=0)
    assert share_right(model, simulated) > 0.85
    spreads = [np.concatenate([run.values for run in runs]).std() for runs in (simulated, unseen)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.3)


@pytest.mark.parametrize("emission", ["poisson", "bernoulli", "student_t"])
def test_other_emissions(emission):
    rng, late = np.random.default_rng(0), np.arange(400) >= 240
    values = {
        "poisson": rng.poisson(np.where(late, 9, 3)),
        "bernoulli": rng.random(400) < np.where(late, 0.9, 0.1),
        "student_t": rng.standard_t(3, 400) + 4 * late,
    }[emission].astype(float)
    result = found(
        values,
        2,
        model="dynamics",
        overrides=[f"model.emission={emission}", "trainer.max_steps=200"],
    )
    assert abs(result.changepoints[0] - 240) <= 5
    assert result.reconstruction[late].mean() == pytest.approx(values[late].mean(), rel=0.15)


def test_fit_leaves_no_trace(tmp_path, monkeypatch, capfd):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_num_threads(),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            (logging.getLogger().handlers[:], logging.getLogger("pytorch_lightning").level),
            warnings.filters[:],
            dict(os.environ),
        )

    monkeypatch.chdir(tmp_path)
    seamline.fit(noise(60), overrides=BRIEF)  # libraries set themselves up at their first import
    before = state()
    seamline.fit(noise(60), overrides=BRIEF)
    assert state() == before and not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"segments": 51}, "50 rows, too few for 51"),
        ({"segments": 2.5}, "segments must be a whole number"),
        ({"segments": 2, "regimes": 2}, "not both"),
        ({"segments": 3, "min_length": 20}, "min_length=20"),
        ({"sensitivity": 0}, "sensitivity must be"),
        ({"model": "shape"}, "no model 'shape'"),
        ({"overrides": ["trainer.max_step=5"]}, "trainer.max_steps"),
        ({"overrides": ["trainer.accelerator=abacus"]}, "abacus"),
        ({"overrides": ["model.emission=poisson"]}, "model=dynamics"),
        ({"model": "dynamics", "overrides": ["model.emission=poisson"]}, "negative"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(SeamlineError, match=message):
        seamline.fit(noise(50), **settings)
