"""`fit` on plain series: the exact engine's start, and the model that holds it."""

import numpy as np
import pandas as pd
import pytest
from ordinary import CASES, dated, steps

import seamline
from seamline import SeamlineError
from seamline.init.plain import check

BRIEF = ["trainer.max_steps=10"]


def made(name, seed=2):
    return CASES[name](np.random.default_rng(seed))


def switching(rng, segments, effects=False):
    """Three states at random; with `effects`, as three ways in which y follows a wandering x."""
    states = np.repeat(rng.integers(1, 3, segments).cumsum() % 3, rng.integers(25, 45, segments))
    x = 2 * rng.normal(size=len(states)) + 0.1 * rng.normal(size=len(states)).cumsum()
    y = ((states - 1) * 2 * x if effects else 10 * states) + 0.3 * rng.normal(size=len(states))
    return seamline.read(pd.DataFrame({"x": x, "y": y}), inputs=["x"])[0], states


@pytest.mark.parametrize("name", CASES)
def test_each_ordinary_kind_is_right(name):
    case = made(name)
    result = seamline.fit(case.series, overrides=BRIEF).segment(case.series)
    assert case.is_met_by(result.changepoints), result.changepoints
    assert not result.warnings


@pytest.mark.parametrize("name", ["week_and_year", "effect_of_an_input", "categories"])
def test_a_saved_model_segments_new_data_of_its_kind(name, tmp_path):
    seamline.fit(made(name).series).save(tmp_path / "model.ckpt")
    new = made(name, seed=3)
    result = seamline.load(tmp_path / "model.ckpt").segment(new.data)
    assert new.is_met_by(result.changepoints)
    assert result.series.columns == new.series.columns


def test_a_season_follows_the_dates_of_new_data():
    def shifted(row, start):
        week = 8.0 * (pd.date_range(start, periods=210).day_of_week > 4)
        noise = np.random.default_rng(row).normal(size=210)
        return dated(week + steps([0, 5], [row, 210 - row]) + noise, "D", start), week

    model = seamline.fit(shifted(120, "2021-03-01")[0], periods="week", overrides=BRIEF)
    new, week = shifted(60, "2022-06-16")
    result = model.segment(new)
    assert result.changepoints == [60]
    np.testing.assert_allclose(result.season[:, 0], week - week.mean(), atol=1)
    with pytest.raises(SeamlineError, match="follows a time column"):
        model.segment(new["y"].to_numpy())


@pytest.mark.parametrize("regimes", [3, "auto"])
def test_brief_regimes_recur(regimes):
    case = made("brief_segments")
    model = seamline.fit(case.series, regimes=regimes, overrides=BRIEF)
    result = model.segment(case.series)
    assert (model.regimes, result.changepoints, result.warnings) == (3, case.changes, [])


def test_runs_of_counts_share_their_regimes():
    rng, changes = np.random.default_rng(0), [[120], [60], [200], [150]]
    runs = [rng.poisson(steps([0.05, 1.5], [row, 300 - row])) for (row,) in changes]
    model = seamline.fit(runs, overrides=BRIEF)
    assert model.initialiser.name == "exact"
    np.testing.assert_allclose([own.changepoints for own in model.segment(runs)], changes, atol=6)


def test_the_number_and_the_least_length_are_obeyed():
    values = steps([0, 9, 0, 3], [80, 8, 80, 80]) + np.random.default_rng(0).normal(size=248)

    def found(**settings):
        model = seamline.fit(values, overrides=[*BRIEF, "model.start=exact"], **settings)
        return model.segment(values).changepoints

    assert found() == pytest.approx([80, 88, 168], abs=1)
    assert len(found(segments=2)) == 1
    assert len(found(segments=6)) == 5
    assert np.diff([0, *found(min_length=20), 248]).min() >= 20


def test_a_rhythm_that_changes_shape_is_no_season():
    angles = np.arange(2400) * 2 * np.pi / 40
    overtone = np.where(np.arange(2400) < 1300, np.sin(3 * angles), np.sin(2 * angles))
    values = np.sin(angles) + 0.5 * overtone + 0.1 * np.random.default_rng(0).normal(size=2400)
    model = seamline.fit(values, overrides=BRIEF)
    assert model.initialiser.name != "exact"
    assert model.segment(values).changepoints == pytest.approx([1300], abs=25)


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_regimes_differ_only_in_how_they_follow_an_input(model):
    """Two of them have the same distribution of y, so the model must use x."""
    rng = np.random.default_rng(0)
    run, _ = switching(rng, 30, effects=True)
    trained = seamline.fit(run, regimes=3, model=model, overrides=["trainer.max_steps=300"])
    new, states = switching(rng, 30, effects=True)
    assert trained.inputs == ["x"]
    assert seamline.scores.adjusted_rand(trained.segment(new).regimes, states) > 0.85


def test_a_model_with_labels_takes_inputs():
    rng = np.random.default_rng(0)
    run, states = switching(rng, 60, effects=True)
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    ends = [*firsts[1:], len(states)]
    known = pd.DataFrame(
        {"series": run.name, "regime": states[firsts], "start": firsts, "end": ends}
    )
    model = seamline.fit(run, known=known, overrides=["trainer.max_steps=400"])
    new, states = switching(rng, 30, effects=True)
    assert seamline.scores.adjusted_rand(model.segment(new).regimes, states) > 0.8


def test_regimes_that_the_inputs_explain_away_get_a_warning():
    series = made("wandering_inputs").series
    result = seamline.fit(series, regimes=2, overrides=BRIEF).segment(series)
    assert "explains no more than one regime" in result.warnings[0]


@pytest.mark.parametrize(("creep", "is_season"), [(0, True), (0.01, False)])
def test_a_long_rhythm_goes_whole_to_the_exact_start_only_if_it_keeps_time(
    creep, is_season, monkeypatch
):
    rng, tried, start = np.random.default_rng(0), [], check.ExactStart
    phase = np.cumsum(rng.normal(0.2, creep, 16_000))
    values = np.sin(phase) + 0.5 * np.sin(3 * phase) + 0.2 * rng.normal(size=len(phase))

    def noted(problem):
        tried.append(len(problem.runs[0]))
        return start(problem)

    monkeypatch.setattr(check, "ExactStart", noted)
    seamline.fit(values, overrides=BRIEF)
    assert len(tried) > 1
    assert (len(values) in tried) == is_season


def test_a_missing_input_hides_only_its_row():
    case = made("effect_of_an_input")
    case.data.loc[::17, "z"] = np.nan
    model = seamline.fit(case.series, overrides=BRIEF)
    assert case.is_met_by(model.segment(case.series).changepoints)
    with pytest.raises(SeamlineError, match="'z'"):
        model.segment(case.data.drop(columns="z"))


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("season_of_four", {"periods": 4, "model": "dynamics"}, "only model=shapes has seasons"),
        ("season_of_four", {"periods": "week"}, "needs a column of dates"),
        ("wandering_inputs", {"regimes": 2, "model": "self_taught"}, "cannot use inputs"),
        ("one_line", {"regimes": 400, "overrides": ["model.start=exact"]}, "too few segments"),
    ],
)
def test_refusals(name, settings, cause):
    with pytest.raises(SeamlineError, match=cause):
        seamline.fit(made(name).series, **settings)
