"""Rows without data, and sensors that go silent: in a stream, and in `segment`."""

from dataclasses import replace

import numpy as np
import pytest
from stream.pushing import FOLDER, KEPT, kept, pushed

import seamline
from seamline.model.ranges import ChannelRanges
from seamline.report.queries import candidates, most_useful

# A trend would go on through the gap. The other is too unsure of its regimes to find them again.
PAUSED = [name for name in KEPT if name not in ("format-5-trends", "format-2-dynamics")]


def with_gap(values, first, stop, rows):
    return np.concatenate([values[:first], np.full((rows, values.shape[1]), np.nan), values[stop:]])


@pytest.mark.parametrize("rows", [40, 5000])
@pytest.mark.parametrize("name", PAUSED)
def test_an_outage_within_a_segment_changes_nothing_and_is_told(name, rows):
    model, values = kept(name)
    whole = model.segment(values)
    edges = [0, *whole.changepoints]
    first = sum(edges[(longest := np.diff(edges).argmax()) : longest + 2]) // 2
    gappy, stop = with_gap(values, first, first, rows), first + rows
    result, found = model.segment(gappy), pushed(model.stream(), gappy, range(97, len(gappy), 97))
    expected = [row + rows * (row >= first) for row in whole.changepoints]
    assert result.changepoints == pytest.approx(expected, abs=3)
    assert found.changepoints == pytest.approx(expected, abs=3)
    assert all(high < first or low >= stop for low, high in result.intervals())
    assert result.change_probs[first:stop].sum() < 0.2
    assert result.warnings[0].startswith(f"Rows {first} to {stop - 1} have no data")
    assert [alert.row for alert in found.warnings] == [first, stop]
    assert f"Rows {first} to {stop - 1} were an outage" in found.warnings[1].text


@pytest.mark.parametrize(
    ("name", "earlier", "hidden"),
    [
        *(("format-2-shapes", 0, 1), ("format-2-shapes", 0, 2), ("format-3-order", 1, 2)),
        *(("format-3-known", 3, 1), ("format-3-known", 3, 2), ("format-4-cycle", 6, 2)),
    ],
)
def test_changes_within_an_outage_become_one_at_its_end(name, earlier, hidden):
    model, values = kept(name)
    whole = model.segment(values)
    changes = whole.changepoints[earlier:]
    first, resumed = changes[0] - 4, changes[hidden - 1] + 2
    gappy, stop = with_gap(values, first, resumed, 400), first + 400
    result, found = model.segment(gappy), pushed(model.stream(), gappy)
    later = [row - resumed + stop for row in changes[hidden:]]
    for own, (low, high) in (
        (result, result.intervals(0.99)[earlier]),
        (found, found.intervals[earlier]),
    ):
        assert own.changepoints[earlier] == stop
        assert own.changepoints[earlier + 1 :] == pytest.approx(later, abs=3)
        assert (own.regimes[stop - 1], own.regimes[stop]) == tuple(whole.regimes[[first, resumed]])
        assert (low, high) == pytest.approx((first, stop), abs=10)


@pytest.mark.parametrize("name", ["format-2-shapes", "format-8-tied", "format-6-known"])
def test_an_outage_at_either_end_has_no_change(name):
    model, values = kept(name)
    changes = model.segment(values).changepoints
    inner = values[changes[0] + 2 : changes[1] - 2]
    gappy = np.pad(inner, ((500, 500), (0, 0)), constant_values=np.nan)
    found = pushed(model.stream(partial=True), gappy, [10, 700])
    assert found.changepoints == model.segment(gappy).changepoints == []
    assert [alert.row for alert in found.warnings] == [0, 500, len(gappy) - 500, len(gappy) - 1]


def test_an_outage_is_told_while_it_lasts_and_a_brief_gap_is_none():
    model, values = kept("format-6-known")
    stream = model.stream()
    assert not stream.push(gappy := with_gap(values, 30, 45, 15)).warnings
    assert not model.segment(gappy).warnings
    told = [stream.push([np.nan, np.nan]).warnings for _ in range(100)]
    assert [at for at, alerts in enumerate(told) if alerts] == [15]


def test_segment_gives_an_outage_s_times():
    model, values = kept("format-6-known")
    time = np.datetime64("2024-03-01T10:00") + np.arange(len(values)).astype("m8[m]")
    run = seamline.Series(with_gap(values, 30, 60, 30), "run", model.columns, time)
    assert "(2024-03-01 10:30:00 to 2024-03-01 10:59:00)" in model.segment(run).warnings[0]


@pytest.mark.parametrize(("fault", "rows"), [(np.nan, 64), (0.25, 32)])
@pytest.mark.parametrize("first", [10, 500, 900])
def test_a_sensor_that_goes_silent_is_told_soon_and_once_each_time(fault, rows, first):
    model, values = kept("format-6-known")
    values = np.tile(values, (30, 1))[: first + 1400]
    values[first : first + 1100, 1] = values[-70:, 1] = fault
    found = pushed(model.stream(), values, [first + rows - 1, first + rows])
    told = [
        [it.row for it in each.warnings if "No signal in 'b'" in it.text] for each in found.updates
    ]
    assert told == [[], [first], [len(values) - 70], []]
    assert any(
        "No signal in 'b'" in text for text in model.segment(values[first + 1200 :]).warnings
    )


def test_a_sensor_is_blank_only_for_far_longer_than_in_training():
    values = np.random.default_rng(0).normal(size=(2000, 3))
    values[:, 2] = np.arange(2000) // 1000  # a setpoint
    values[100:200, 0] = values[1200:1900] = np.nan
    ranges = ChannelRanges.of([values])
    assert ranges.blank_rows.tolist() == [400, 64, 64]
    assert replace(ranges, longest_blank=None).blank_rows[2] == np.inf


def test_a_stream_of_format_1_goes_on():
    model, values = kept("format-6-known")
    values = with_gap(np.tile(values, (4, 1)), 320, 360, 40)
    whole = pushed(model.stream(), values, [300])
    resumed = pushed(model.stream(resume=FOLDER / "format-6-known.stream"), values[300:])
    start = resumed.updates[0].start
    assert start and resumed.regimes == whole.regimes[start:] and resumed.warnings == whole.warnings


def test_the_report_asks_for_no_label_in_an_outage():
    model, values = kept("format-3-known")
    result = model.segment(with_gap(values, 150, 150, 900))
    asked = [query for _, query in most_useful([candidates(result, [])])]
    assert asked and not [it for it in asked if 150 <= it.start < it.end <= 1050]
