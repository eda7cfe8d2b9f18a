"""A model reads new data as it read its own: at its rate, under its settings, by its channels."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from training.driving import command_here

import seamline
from seamline import SeamlineError
from seamline.cli.retraining import as_read

BRIEF = ["trainer.max_steps=100", "model.hidden=16", "model.batch_steps=768"]
GAITS = ["walking", "running"]


def filmed(rate, seed, change=10.0):
    """A stride a second and then two, for 20 s. Only the pace tells them apart."""
    rng, seconds = np.random.default_rng(seed), np.arange(round(20 * rate)) / rate
    phase = 2 * np.pi * (seconds + (seconds - change).clip(0)) + rng.uniform(0, 6)
    swings = np.sin(phase[:, None] + np.arange(4)) + rng.normal(0, 0.05, (len(seconds), 4))
    frame = pd.DataFrame(swings, columns=["hip", "knee", "foot", "arm"])
    return frame.assign(time=seconds, gait=np.array(GAITS)[1 * (seconds >= change)])


@cache
def model():
    runs = [filmed(rate, seed, 8 + seed) for seed, rate in enumerate([30, 30, 30, 90])]
    return seamline.fit(seamline.read(runs, known="gait"), overrides=BRIEF)


def right(result, frame):
    return np.mean(np.array(result.names)[result.regimes] == frame.gait)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("rate", [15, 60, 100])
def test_another_rate_is_resampled_and_answered_in_its_own_rows(caplog, rate):
    model().save("gait.ckpt")
    result = seamline.load("gait.ckpt").segment(frame := filmed(rate, 9))
    assert right(result, frame) > 0.95
    assert f"has {rate} rows a second, and the model has 30 rows a second" in caplog.text
    ((low, high),) = result.intervals() / rate
    assert [low, high] == pytest.approx(model().segment(filmed(30, 9)).intervals()[0] / 30, abs=0.5)
    assert result.change_probs.sum() == pytest.approx(1, abs=0.3)
    assert len(result.states) == len(result.row_scores) == len(frame)
    draws = pickle.loads(pickle.dumps(result)).sample(9, seed=0)
    assert np.median([draw[0] for draw in draws]) / rate == pytest.approx(10, abs=1)


def test_its_own_rate_and_data_without_a_clock_pass_without_a_word(caplog):
    trained = model()
    caplog.clear()
    trained.segment([filmed(29.97, 9), filmed(30, 9).drop(columns="time")])
    assert "second" not in caplog.text


def test_rows_can_be_taken_as_they_are_and_are_if_the_unit_is_in_doubt(caplog):
    frame = filmed(60, 9)
    untimed = model().segment(frame.drop(columns="time"))
    assert right(untimed, frame) < 0.7
    assert model().segment(frame, resample=False).changepoints == untimed.changepoints
    in_ms = model().segment(frame.assign(time=1000 * frame.time))
    assert in_ms.changepoints == untimed.changepoints
    assert "Check the unit of its time" in caplog.text


def test_watch_names_both_rates():
    model().save("gait.ckpt")
    command = [sys.executable, "-c", "from seamline.cli import main; main()", "watch"]
    log = filmed(60, 9).to_csv(index=False)
    done = subprocess.run(
        [*command, "checkpoint=gait.ckpt", "data.path=-"], input=log, capture_output=True, text=True
    )
    assert "has 60 rows a second, and the model has 30 rows a second" in done.stderr


@pytest.mark.parametrize("lacking", [{"arm": np.nan}, {}])
def test_a_lacking_channel_is_refused_with_a_way_that_works(tmp_path, caplog, lacking):
    frame = filmed(30, 9).drop(columns="arm").assign(**lacking)
    with pytest.raises(SeamlineError, match="'arm'") as refused:
        model().segment(frame)
    way = str(refused.value).split("'")[-2]
    assert way == "data.columns=[hip,knee,foot]"
    result = model().segment(frame, columns=["foot", "hip", "knee"])
    assert right(result, frame) > 0.9 and "went on without 'arm'" in caplog.text
    model().save("gait.ckpt")
    frame.to_csv("new.csv", index=False)
    command_here(
        "segment", tmp_path, "checkpoint=gait.ckpt", "data.path=new.csv", way, "output=out"
    )
    assert pd.read_csv("out/segments.csv").start.tolist() == [0, *result.changepoints]


def tags(seed):
    rng, seconds = np.random.default_rng(seed), np.arange(0, 3000, 5)
    tag = np.arange(len(seconds)) % 3
    values = 50 * tag + 9 * (seconds > 1500) + rng.normal(size=len(seconds))
    return pd.DataFrame({"time (s)": seconds, "tag": np.array(list("abc"))[tag], "value": values})


def test_a_checkpoint_remembers_how_its_runs_were_read(tmp_path):
    runs = seamline.read([tags(0), tags(1)], pivot="tag", resample="30s")
    seamline.fit(runs, 2, overrides=["trainer.max_steps=2"]).save("tags.ckpt")
    trained = seamline.load("tags.ckpt")
    (expected,) = seamline.read(tags(2), pivot="tag", resample="30s")
    wide = pd.DataFrame(expected.values, columns=expected.columns)
    for new in tags(2), expected, wide, expected.values:
        result = trained.segment(new)
        np.testing.assert_array_equal(result.series.values, expected.values)
        assert result.changepoints == pytest.approx([51], abs=1)
    tags(2).to_csv("new.csv", index=False)
    command_here("segment", tmp_path, "checkpoint=tags.ckpt", "data.path=new.csv", "output=out")
    assert pd.read_csv("out/segments.csv").end.iloc[-1] == len(expected)
    assert as_read(trained.segment("new.csv").series) == {
        "data.pivot": "tag",
        "data.resample": 1 / 30,
    }
    again = seamline.fit("new.csv", overrides=["init_from=tags.ckpt", "trainer.max_steps=1"])
    assert again.columns == ["a", "b", "c"]


def test_it_remembers_a_rate_and_the_column_that_tells_series_apart(caplog):
    frame = pd.concat([filmed(30, seed).assign(track=f"t{seed}") for seed in (0, 1)])
    frame = frame.drop(columns=["time", "gait"])
    runs = seamline.read(frame, id="track", rate=30)
    trained = seamline.fit(runs, 2, overrides=["trainer.max_steps=1"])
    first, second = trained.segment(frame)
    assert (second.series.name, first.series.time[30]) == ("t1", 1)
    assert "took the model's 30 frames a second" in caplog.text
    assert trained.segment(frame, rate=60)[0].series.time[30] == 0.5
    assert "has 60 rows a second" in caplog.text
