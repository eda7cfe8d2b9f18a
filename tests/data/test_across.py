"""Tables as statistical offices publish them: time along the header, and colons for gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, read
from seamline.data import match_columns

VALUES = np.random.default_rng(0).normal(10, 1, size=(3, 12)).round(2)
NAMES = ["Chad", "Korea, Rep.", "Peru"]
YEARS = np.arange(1990, 2002)
MONTHS = pd.date_range("1995-01-01", periods=12, freq="MS")
QUARTERS = pd.period_range("1995Q1", periods=12, freq="Q")
DAYS = pd.date_range("2020-01-22", periods=12)


def wide(header=YEARS):
    labels = pd.DataFrame({"Country": NAMES, "Unit": "tonnes"})
    return pd.concat([labels, pd.DataFrame(VALUES, columns=list(header))], axis=1)


def check(runs, time=YEARS):
    assert [run.name for run in runs] == NAMES
    for run, row in zip(runs, VALUES, strict=True):
        assert_array_equal(run.values, row[:, None])
        assert_array_equal(run.time, np.asarray(time))


@pytest.mark.parametrize(
    ("header", "time"),
    [
        (YEARS, YEARS),
        (range(1900, 2020, 10), range(1900, 2020, 10)),
        ([f"{year} [YR{year}]" for year in YEARS], YEARS),
        ([f"X{year}" for year in YEARS], YEARS),
        (MONTHS, MONTHS),
        (MONTHS.strftime("%YM%m"), MONTHS),
        (MONTHS.strftime("%b %Y"), MONTHS),
        (QUARTERS, QUARTERS.to_timestamp()),
        (DAYS.strftime("%m/%d/%y"), DAYS),
    ],
)
def test_each_row_is_a_series(write, caplog, header, time):
    frame = wide(header)
    text = frame.to_csv(index=False)
    titled = '"Source","An office",\n\n"Updated","2024-03-28",\n\n' + text.replace("\n", ",\n")
    padded = "Harvests" + "," * 13 + "\n" + "," * 13 + "\n" + text
    german = frame.to_csv(sep=";", decimal=",")
    newest_first = frame.iloc[:, [0, *range(13, 1, -1)]]
    indexed = frame.set_index(pd.Index(NAMES)).iloc[:, 2:]
    files = [
        write(content, f"{at}.csv") for at, content in enumerate([text, titled, padded, german])
    ]
    for source in (frame, newest_first, indexed, frame.assign(Lat=VALUES[:, 0]), *files):
        caplog.clear()
        check(read(source), time)
        assert caplog.text.count("read each row as a series") == 1


def test_one_row_and_no_labels(write):
    (run,) = read(write(wide()[:1].to_csv(index=False)))
    assert run.name == "Chad, tonnes"
    assert_array_equal(run.values[:, 0], VALUES[0])
    runs = read(write(wide().iloc[:, 2:].to_csv(index=False)))
    assert [run.name for run in runs] == ["run 0", "run 1", "run 2"]


def test_id_names_the_rows_and_a_checkpoint_reads_them(write):
    frame = wide().assign(Code=["TD", "KR", "PE"])
    check(read(frame, id="country"))
    for columns in (read(frame)[0].columns, ["column 0"]):
        check(match_columns(write(wide().to_csv(index=False)), columns))


def test_gaps_empty_rows_and_faults(write, caplog):
    text = "geo\\time\t2003 \t2002 \t2001 \nAT\t: \t2.5 \t1.5 \nBE\t: c\t: \t: \nCZ\t6\t5\t{}\n"
    austria, czechia = read(write(text.format(4)))
    assert_array_equal(austria.values[:, 0], [1.5, 2.5, np.nan])
    assert czechia.name == "CZ" and "left out 1 row with under 2 values" in caplog.text
    with pytest.raises(SeamlineError, match="line 4, column '2001': 'oops'"):
        read(write(text.format("oops")))


def test_settings_read_the_columns_as_channels(write):
    for source in (wide(), write(wide().to_csv(index=False))):
        assert_array_equal(read(source, time=False)[0].values, VALUES)
        assert_array_equal(read(source, columns=[1990, "1992"])[0].values, VALUES[:, [0, 2]])


@pytest.mark.parametrize("header", [range(12), range(400, 520, 10), range(1000, 2800, 150)])
def test_other_numbers_in_a_header_are_names(write, header):
    assert_array_equal(read(wide(header))[0].values, VALUES)
    assert_array_equal(read(write(wide(header).to_csv(index=False)), header=1)[0].values, VALUES)


def test_years_stay_channels_where_time_runs_down(write):
    frame = pd.DataFrame(VALUES.T, columns=[2021, 2022, 2023])
    for time in ({"day": range(1, 13)}, {"when": DAYS}, {}):
        table = pd.concat([pd.DataFrame(time, index=range(12)), frame], axis=1)
        for source in (table, write(table.to_csv(index=False))):
            assert_array_equal(read(source)[0].values, VALUES.T)


def test_readings_of_around_2000_are_no_header(write):
    assert len(read(write("2000,2001,2002\n2003,1999,2001\n1998,2000,2004\n"))[0]) == 3


@pytest.mark.parametrize(
    ("written", "time"),
    [(MONTHS.strftime("%YM%m"), MONTHS), (QUARTERS.astype(str), QUARTERS.to_timestamp())],
)
def test_a_colon_is_missing(write, written, time):
    gaps = np.isin(np.arange(12), [0, 4, 11])
    frame = pd.DataFrame({"TIME": written, "Value": np.where(gaps, ":", VALUES[0].astype(str))})
    for source in (frame, write(frame.to_csv(index=False))):
        (run,) = read(source)
        assert_array_equal(run.values[:, 0], np.where(gaps, np.nan, VALUES[0]))
        assert_array_equal(run.time, time.to_numpy())
