"""`rate`, `resample` and `pivot`, against signals whose value is known at every time."""

import numpy as np
import pandas as pd
import pytest

import seamline
from seamline import SeamlineError
from seamline.data import Series, Stretch
from seamline.data.rates import rate_of

NOON = pd.Timestamp("2024-03-01 12:00")


def timed(seconds, **channels):
    return pd.DataFrame({"time (s)": seconds, **channels})


def test_rate_gives_rows_and_frames_their_seconds():
    values = np.random.default_rng(0).normal(size=60)
    assert seamline.read(values, rate=30)[0].time == pytest.approx(np.arange(60) / 30)
    frames = np.delete(np.arange(10, 80), lost := [*range(5, 45, 5), 50, 51])
    (run,) = seamline.read(pd.DataFrame({"frame": frames, "x": values}), rate=30)
    assert run.time == pytest.approx(np.arange(10, 80) / 30)
    assert np.flatnonzero(np.isnan(run.values)).tolist() == lost
    assert run.values[frames - 10, 0] == pytest.approx(values)


def test_months_have_a_rate_and_uneven_times_have_none():
    def rate(time):
        return rate_of(Series(np.zeros((len(time), 1)), "run", ["x"], time))

    assert 1 / rate(np.arange("2020", "2024", dtype="M8[M]")) == pytest.approx(2.63e6, rel=0.01)
    assert rate(np.cumsum(np.random.default_rng(0).exponential(size=200))) is None


def test_a_files_own_clock_comes_before_rate(caplog):
    (run,) = seamline.read(timed(np.arange(9) / 4, x=np.arange(9) % 3), rate=30)
    assert run.time[1] == 0.25
    assert "4 rows a second" in caplog.text


@pytest.mark.parametrize("rate", [10, 12.5, 30, 50])
def test_what_the_grid_can_hold_is_kept_and_the_rest_leaves_no_alias(rate):
    seconds = np.arange(3000) / 100
    slow, fast = (np.sin(2 * np.pi * share * rate * seconds) for share in (0.1, 0.73))
    (run,) = seamline.read(timed(seconds, x=slow + fast), resample=rate)
    assert np.diff(run.time) == pytest.approx(1 / rate)
    expected = np.sin(2 * np.pi * 0.1 * rate * run.time)
    assert run.values[3:-3, 0] == pytest.approx(expected[3:-3], abs=0.03)


@pytest.mark.parametrize("rate", [2, 10, 40])
@pytest.mark.parametrize("jitter", [0, 0.03])
def test_a_gap_stays_missing_and_nothing_else_is(rate, jitter):
    seconds = np.arange(600) / 10
    seconds = (seconds + np.random.default_rng(0).uniform(0, jitter, 600) * (seconds > 0)).round(4)
    seconds = seconds[(seconds < 20) | (seconds >= 30)]
    (run,) = seamline.read(timed(seconds, x=np.sin(seconds / 3)), resample=rate)
    missing = np.isnan(run.values[:, 0])
    assert missing[(run.time > 20.3) & (run.time < 29.7)].all()
    assert not missing[(run.time < 19.9) | (run.time > 30.1)].any()
    assert run.values[~missing, 0] == pytest.approx(np.sin(run.time[~missing] / 3), abs=0.05)


@pytest.mark.parametrize("step", [400, 403, 405, 409])
@pytest.mark.parametrize("size", [4, 50])
def test_no_row_mixes_the_two_sides_of_a_step(step, size):
    values = np.random.default_rng(step).normal(size=8000) + size * (np.arange(8000) >= 10 * step)
    (run,) = seamline.read(values, rate=100, resample=1)
    assert np.minimum(abs(run.values), abs(run.values - size)).max() < 0.6


def test_dates_fall_on_round_times_and_carry_their_labels_and_categories():
    rows = np.arange(120)
    frame = pd.DataFrame({"time": NOON + pd.to_timedelta(rows + 3, "s"), "x": rows % 7})
    frame["mode"], frame["stage"] = np.where(rows < 60, "on", "off"), np.where(rows < 42, "a", "b")
    (run,) = seamline.read(frame, ["x", "mode"], known="stage", labels="stage", resample="10s")
    assert run.time.tolist() == list(NOON + pd.to_timedelta(np.arange(13) * 10, "s"))
    assert [stretch[:3] for stretch in run.known] == [(0, 5, "a"), (5, 13, "b")]
    assert run.labels.tolist() == [0] * 5 + [1] * 8
    assert run.values[:, 1].tolist() == [1] * 7 + [0] * 6


def test_a_single_known_row_survives_either_way():
    marks = (Stretch(33, 34, "a", ""), Stretch(71, 72, "b", ""))
    run = Series(np.sin(np.arange(100.0))[:, None], "run", ["x"], np.arange(100.0), known=marks)
    for rate, rows in (0.1, [3, 7]), (3, [99, 213]):
        assert [it[:2] for it in seamline.read(run, resample=rate)[0].known] == [
            (row, row + 1) for row in rows
        ]


@pytest.mark.parametrize(
    ("name", "first", "step"), [("time (ms)", 0, 100), ("t_us", 0, 1e5), ("timestamp", 1.7e12, 100)]
)
def test_the_unit_of_time_is_read_off_its_name_or_size(name, first, step):
    frame = pd.DataFrame({name: first + step * np.arange(101), "x": np.arange(101) % 5})
    (run,) = seamline.read(frame, resample="1s")
    assert run.time == pytest.approx(first + 10 * step * np.arange(11), rel=1e-14)


def test_rows_that_share_a_coarse_tick_are_spread_over_it():
    values = np.random.default_rng(0).normal(size=100)
    (run,) = seamline.read(timed(np.arange(100) // 10, x=values), resample=10)
    assert run.values[:, 0] == pytest.approx(values)


@pytest.mark.parametrize(
    ("how", "said"),
    [
        ({"resample": "10s"}, "no time in seconds.*data.rate"),
        ({"spectrum": 4}, "no time in seconds.*data.rate"),
        ({"rate": 1, "resample": 1e9}, "over the limit"),
        ({"rate": 1, "resample": "1h"}, "only one row"),
        ({"resample": "often"}, "data.resample must be"),
        ({"resample": -1}, "data.resample must be"),
        ({"rate": 0}, "data.rate must be"),
        ({"spectrum": 2.5}, "data.spectrum must be"),
        ({"min_confidence": 50}, "data.min_confidence must be"),
    ],
)
def test_refusals(how, said):
    with pytest.raises(SeamlineError, match=said):
        seamline.read(np.sin(np.arange(50)), **how)


def historian(seed, change=2700.0, waits=(12, 20, 31)):
    rng, parts = np.random.default_rng(seed), []
    for tag, wait, level in zip(["flow", "press", "speed"], waits, [50, 7, 900], strict=True):
        seconds = np.cumsum(rng.uniform(0.4, 1.6, 5400 // wait) * wait)
        values = level + rng.normal(size=len(seconds)) + 15 * (seconds > change)
        times = NOON + pd.to_timedelta(seconds.round(3), "s")
        parts.append(pd.DataFrame({"tag": tag, "ts": times, "value": values, "quality": 192}))
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("resample", [None, "5s", "2min"])
@pytest.mark.parametrize("seed", range(4))
def test_tags_that_are_read_in_turn_give_one_change(seed, resample):
    change = 2700 + 17 * seed
    (run,) = seamline.read(historian(seed, change), pivot="tag", resample=resample)
    assert run.columns == ["flow", "press", "speed"]
    (row,) = seamline.exact.segment(run).changepoints
    assert abs(run.time[row] - (NOON + pd.Timedelta(change, "s"))) <= pd.Timedelta("135s")


def test_a_long_table_is_refused_with_the_remedy_unless_its_channels_are_named(caplog):
    with pytest.raises(SeamlineError, match=r"'tag' alternates.*Set data.pivot=tag"):
        seamline.read(historian(0))
    assert len(seamline.read(historian(0), "value")[0]) == len(historian(0))
    assert "data.pivot=tag" in caplog.text


def test_numbered_tags_get_a_note_and_a_column_of_values_is_no_pivot(caplog):
    numbered = historian(0).assign(tag=lambda it: pd.factorize(it.tag)[0])
    seamline.read(numbered)
    assert "data.pivot=tag" in caplog.text
    with pytest.raises(SeamlineError, match="too many for tags"):
        seamline.read(numbered, pivot="value")


def test_text_that_only_describes_rows_is_no_long_table():
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=280)
    colour = rng.integers(3, size=280)
    frame = pd.DataFrame({"date": days, "weekday": days.day_name()})
    frame["colour"] = np.array(["red", "green", "blue"])[colour]
    frame["sales"], frame["weight"] = 9 * days.day_of_week + rng.normal(size=280), 9.5 * colour
    assert seamline.read(frame)[0].columns == ["sales", "weight"]


def test_tags_that_share_their_times_are_only_rearranged():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    wide["time"], wide["rig"] = np.tile(np.arange(15) ** 2, 2), np.repeat(["one", "two"], 15)
    long = wide.melt(["rig", "time"], var_name="sensor")
    one, two = seamline.read(long, id="rig", pivot="sensor")
    assert (two.name, two.time.tolist()) == ("two", (np.arange(15) ** 2).tolist())
    assert np.r_[one.values, two.values].tolist() == wide[["a", "b"]].to_numpy().tolist()
    (run, _) = seamline.read(long, "b", id="rig", pivot="sensor", inputs="a")
    assert np.c_[run.inputs, run.values].tolist() == one.values.tolist()
    (untimed,) = seamline.read(long[["sensor", "value"]], pivot="sensor")
    assert untimed.values.tolist() == wide[["a", "b"]].to_numpy().tolist()
    with pytest.raises(SeamlineError, match=r"data.pivot=sensor"):
        seamline.read(long[long.rig == "one"])
