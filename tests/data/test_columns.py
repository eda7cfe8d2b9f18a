"""Times, counters, ids and labels are found, and kept out of the channels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seamline import SeamlineError, read
from seamline.data import with_known

X = [5.0, 3.5, 8.0, 1.5, 9.0, 2.0]


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+05:30",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%y %H:%M",
        "%y-%m-%d %H:%M",
        "%d-%b-%Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y %I:%M %p",
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_spellings_of_times(write, form):
    times = pd.date_range("2024-01-11 00:30", periods=6, freq="18h")
    (series,) = read(write(table(when=times.strftime(form), x=X)))
    assert_array_equal(series.time, times.to_numpy())
    assert series.columns == ["x"]


@pytest.mark.parametrize(
    ("form", "step"),
    [("%b-%y", "MS"), ("%Y-%m", "MS"), ("%m/%Y", "MS"), ("%B %Y", "MS"), ("%Y%m%d", "D")],
)
def test_spellings_of_dates_across_the_two_digit_pivot(write, form, step):
    times = pd.date_range("1968-10-01", periods=6, freq=step)
    assert_array_equal(read(write(table(date=times.strftime(form), x=X)))[0].time, times.to_numpy())


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("q,x\n2020Q4,1\n2021Q1,5\n", ["2020-10-01", "2021-01-01"]),
        ("w,x\n2021-W01,1\n2021-W02,5\n", ["2021-01-04", "2021-01-11"]),
        ("year,month,x\n2020,12,1\n2021,1,5\n", ["2020-12-01", "2021-01-01"]),
        ("Time,Date,x\n23:00,1.2.2024,1\n01:00,2.2.2024,5\n", ["2024-02-01T23", "2024-02-02T01"]),
        ("day,hour,x\n2024-02-01,23,1\n2024-02-02,1,5\n", ["2024-02-01T23", "2024-02-02T01"]),
        ("2024-02-01 23:00 1\n2024-02-02 01:00 5\n", ["2024-02-01T23", "2024-02-02T01"]),
    ],
)
def test_times_in_pieces(write, text, times):
    (series,) = read(write(text))
    assert_array_equal(series.time, np.array(times, "M8[s]"))
    assert_array_equal(series.values, [[1], [5]])


def test_day_or_month_first_is_asked(write):
    path = write("day,x\n01/02/2024,1\n01/03/2024,5\n")
    with pytest.raises(SeamlineError, match=r"line 2.*data\.dayfirst"):
        read(path)
    assert read(path, dayfirst=True)[0].time[1] == np.datetime64("2024-03-01")
    assert read(path, dayfirst=False)[0].time[1] == np.datetime64("2024-01-03")
    assert read(path, date_format="%d/%m/%Y")[0].time[1] == np.datetime64("2024-03-01")


def test_days_without_a_year_are_not_taken_for_years(write):
    days = pd.date_range("2023-01-28", periods=6).strftime("%b-%d")
    with pytest.raises(SeamlineError, match="date_format"):
        read(write(table(date=days, x=X)))


@pytest.mark.parametrize("cell", ["2024-02-30", "soon", ""])
def test_a_bad_time_is_named(write, cell):
    path = write(f"time,x\n2024-01-01,1\n{cell},5\n2024-01-03,2\n2024-01-04,2\n")
    with pytest.raises(SeamlineError, match="line 3, column 'time'"):
        read(path)
    (series,) = read(path, time=False)
    assert series.time is None and series.values.shape == (4, 1)


@pytest.mark.parametrize("order", [[5, 4, 3, 2, 1, 0], [2, 0, 5, 1, 4, 3]])
def test_rows_and_labels_are_put_in_time_order(write, caplog, order):
    frame = pd.DataFrame({"Time (s)": np.arange(6) / 2, "x": X, "y": [0, 0, 0, 1, 1, 2]})
    (series,) = read(write(frame.iloc[order].to_csv()), labels="y")
    assert_array_equal(series.values, np.c_[X])
    assert series.labels.tolist() == [0, 0, 0, 1, 1, 2]
    assert caplog.text.count("in time order") == 1


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2023-10-29 01:30", periods=6, freq="30min", tz="Europe/Berlin"),
        [f"2023-10-29 {at}" for at in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")],
        ["23:59:57", "23:59:58", "23:59:59", "00:00:00", "00:00:01", "00:00:02"],
    ],
)
def test_a_clock_that_goes_back_does_not_shuffle_rows(write, times):
    assert_array_equal(read(write(table(time=times, x=X)))[0].values[:, 0], X)
    assert_array_equal(read(pd.DataFrame({"time": times, "x": X}))[0].values[:, 0], X)


@pytest.mark.parametrize(
    "cells",
    [
        ["23:00", "24:00", "25:00", "48:00"],
        ["23:00:00", "1 day, 0:00:00", "1 day, 1:00:00", "2 days, 0:00:00"],
        ["23:00:00", "1900-01-01 00:00:00", "1900-01-01 01:00:00", "1900-01-02"],
    ],
)
def test_a_clock_runs_past_24_hours(write, cells):
    (series,) = read(write(table(time=cells, x=X[:4])))
    assert_array_equal(series.time, np.array([23, 24, 25, 48], "m8[h]"))


@pytest.mark.parametrize("midnight", ["#N/A,#N/A", "24:00,3.5"])
def test_a_clock_passes_midnight_at_a_missing_row_or_at_24(write, midnight):
    text = f"time,x\n23:57,1\n23:58,2\n23:59,3\n{midnight}\n00:01,4\n00:02,5\n00:03,6\n"
    (series,) = read(write(text))
    assert (np.diff(series.values[:, 0]) > 0).all()
    assert series.time[-1] == np.timedelta64(24 * 60 + 3, "m")


@pytest.mark.parametrize(
    ("name", "seconds", "decimals"),
    [
        ("timestamp", 3600, 10),
        ("time", 18_000, 10),
        ("timestamp", 43_200, 1),
        ("Time (UTC)", 60, 5),
        ("Zeit", 1, 10),
        ("sample date", 86_400, 1),
        ("DateTime", 4321, 10),
    ],
)
def test_serial_dates(write, caplog, name, seconds, decimals):
    days = (45361.5 + np.arange(6) * seconds / 86_400).round(decimals)
    (series,) = read(write(table(**{name: days, "x": X})))
    elapsed = (series.time - np.datetime64("2024-03-10T12:00")) / np.timedelta64(1, "s")
    assert_allclose(elapsed, np.arange(6) * seconds, atol=0.5 if decimals == 5 else 0)
    assert f"read {name!r} as a spreadsheet's serial dates" in caplog.text
    known = pd.DataFrame({"regime": ["lift"], "start_time": days[2], "end_time": days[4]})
    assert with_known([series], known)[0].known[0][:2] == (2, 5)


@pytest.mark.parametrize(
    ("name", "start", "step", "doubtful"),
    [
        ("timestamp", 45361, 1, True),
        ("timestamp", 45361, 20, True),
        ("timestamp", 45361.5, 0.1, True),
        ("time", 45361.5, 0.5, True),
        ("time", 45361.5, 0.001, True),
        ("time", 45361.5, 1 / 30, True),
        ("time (s)", 45361.5, 1 / 24, False),
        ("timestamp_ms", 45361.5, 1 / 24, False),
        ("elapsed time", 45361.5, 1 / 24, False),
        ("Date (MJD)", 45361.5, 1, False),
        ("timestamp", 0, 9000.5, False),
        ("timestamp", 1.7e9, 0.5, False),
    ],
)
def test_seconds_and_counts_are_not_serial_dates(write, caplog, name, start, step, doubtful):
    times = start + step * np.arange(6)
    assert_allclose(read(write(table(**{name: times, "x": X})))[0].time, times, rtol=1e-14)
    assert ("serial dates, call it 'date'" in caplog.text) == doubtful


def test_repeats_and_gaps_are_reported(write, caplog):
    (series,) = read(write(table(time=[0, 1, 1, 2, 3, 90], x=X)))
    assert_array_equal(series.values[:, 0], X)
    assert "time repeats" in caplog.text and "from 3 to 90" in caplog.text


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
def test_a_long_table_needs_its_id(write, caplog, order):
    frame = pd.DataFrame(
        {"Site": ["NA"] * 3 + ["007"] * 3, "Code": None, "Year": [1961, 1962, 1963] * 2, "x": X}
    )
    path = write(frame.iloc[order].to_csv(index=False))
    with pytest.raises(SeamlineError, match=r"time repeats.*data\.id"):
        read(path)
    first, second = read(path, id="site")
    assert (first.name, second.name, second.columns) == ("NA", "007", ["x"])
    assert second.time.tolist() == [1961, 1962, 1963]
    assert_array_equal(second.values[:, 0], X[3:])
    assert caplog.text.count("'Code'") == 1


@pytest.mark.parametrize(
    ("name", "cells", "kept"),
    [
        ("", [0, 1, 4, 5, 8, 9], False),
        ("n", [1, 2, 3, 4, 5, 6], False),
        ("t", [0.0, 0.1, 0.3, 0.4, 0.7, 0.8], False),
        ("ElapsedTime_ms", [0, 11, 19, 30, 42, 50], False),
        ("Messung", [0.0, 0.5, 1.0, 1.5, 2.0, 2.5], False),
        ("time to failure", [9.0, 7.5, 6.0, 4.5, 3.0, 1.5], False),
        ("stage", ["warm", "1", "1R", "2", "2R", "cool"], False),
        ("pace", ["5:30", "5:10", "6:01", "5:45", "4:59", "5:20"], False),
        ("firmware", ["1.2.3"] * 6, False),
        ("run_id", [7] * 6, False),
        ("Label", [0, 0, 1, 1, 0, 0], False),
        ("anomaly", [0.0, 0.0, 1.0, 1.0, 0.0, 0.0], False),
        ("anomaly", [0.1, -0.2, 0.4, 0.3, 0.6, 0.5], True),
        ("T", [20.1, 20.4, 21.9, 22.0, 25.0, 25.1], True),
        ("response time", [3, 1, 4, 1, 5, 9], True),
        ("distance", [0.0, 1.3, 9.4, 21.7, 29.4, 33.0], True),
        ("Marker1", [3, 1, 4, 1, 5, 9], True),
        ("heart rate", [0] * 6, True),
    ],
)
def test_which_columns_are_channels(write, name, cells, kept):
    path = write(table(**{name: cells, "x": X}))
    (series,) = read(path)
    assert series.columns == ([name, "x"] if kept else ["x"])
    assert_array_equal(series.values[:, -1], X)
    if not isinstance(cells[0], str):
        assert_array_equal(read(path, columns=[0])[0].values[:, 0], cells)


def test_a_time_in_no_order_is_asked_about(write):
    path = write(table(time=[3.1, 0.2, 9.9, 4.0, 7.5, 0.3], x=X))
    with pytest.raises(SeamlineError, match=r"data\.time.*data\.columns"):
        read(path)
    assert_array_equal(read(path, columns=["time", "x"])[0].values[:, 1], X)


def test_text_labels_have_one_numbering_across_files(write):
    paths = [
        write(table(x=X[:3], move=["jog", "None", "jog"]), "a.csv"),
        write(table(x=X[:3], move=["hop", "jog", "None"]), "b.csv"),
    ]
    assert [run.labels.tolist() for run in read(paths, labels="move")] == [[0, 1, 0], [2, 0, 1]]


def test_flags_at_changes_become_segments(write):
    path = write(table(x=X, changepoint=[0, 0, 1, 0, 1, 0]))
    assert read(path, labels="changepoint")[0].labels.tolist() == [0, 0, 1, 1, 2, 2]


def test_labels_cannot_also_be_a_channel(write):
    with pytest.raises(SeamlineError, match="one role"):
        read(write(table(x=X, y=[0] * 6)), columns=["x", "y"], labels="y")


def test_names_stay_text(write):
    names = ["${oc.env:HOME}", "<b>a, b</b>", "=1+1", "$x^2$ [°C]"]
    path = write(table(**dict.fromkeys(names, X)))
    assert read(path)[0].columns == names
    assert read(path, columns=names[1])[0].columns == [names[1]]
