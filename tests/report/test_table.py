import csv

import numpy as np
import pandas as pd
import pytest
from report.made_up import result

from seamline.report import write_report

COLUMNS = ["series", "segment", "regime", "start", "end", "start_low", "start_high"]
LAST = ["name", "strength", "change"]


def written(results, folder):
    with write_report(results, folder)[1].open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_one_row_a_segment():
    table = result(kinds=[1, 0, 1]).to_frame()
    assert list(table) == [*COLUMNS, *LAST]
    assert table.iloc[:, :-2].to_numpy().tolist() == [
        ["run", 0, 1, 0, 40, 0, 0, "1"],
        ["run", 1, 0, 40, 70, 39, 41, "0"],
        ["run", 2, 1, 70, 100, 69, 71, "1"],
    ]


def test_times_are_those_of_the_first_and_last_row():
    table = result(time=np.datetime64("2024-01-01") + np.arange(100)).to_frame()
    assert list(table) == [*COLUMNS, "start_time", "end_time", *LAST]
    assert table.start_time[1] == pd.Timestamp("2024-02-10")
    assert table.end_time.iloc[[0, 2]].tolist() == list(
        pd.to_datetime(["2024-02-09", "2024-04-09"])
    )


def test_a_series_without_times_leaves_the_others_times_as_they_are(tmp_path):
    rows = written([result([], time=np.arange(1851, 1951)), result([])], tmp_path)
    assert [(row["start_time"], row["end_time"]) for row in rows] == [("1851", "1950"), ("", "")]
    assert list(rows[0]) == [*COLUMNS, "start_time", "end_time", *LAST]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("@sum", "'@sum"),
        (" -a", "' -a"),
        ("a;+b", "a;'+b"),
        ("-12", "-12"),
        ("007", "007"),
        ("a\nb\x00", "a\nb\x00"),
        ('pump-3, "é"', 'pump-3, "é"'),
    ],
)
def test_no_name_acts_as_a_formula(tmp_path, name, cell):
    found = result([], name=name, columns=["flow"], names=[name])
    (row,) = written([found], tmp_path)
    assert (row["series"], row["regime"], row["name"]) == (cell, "0", cell)
    assert found.to_frame().loc[0, ["series", "name"]].tolist() == [name, name]


def test_a_change_is_told_on_the_segment_that_it_starts(tmp_path):
    values = np.repeat([1.0, 4, 2], [40, 30, 30])[:, None]
    ranked = result(values=values, columns=["=flow"], strengths=np.array([7.5, 90]))
    assert ranked.to_frame().nlargest(1, "strength").change.item() == "=flow: level 4.0 → 2.0"
    rows = written([ranked, result()], tmp_path)
    assert [row["strength"] for row in rows] == ["", "7.5", "90.0", "", "", ""]
    assert [row["change"] for row in rows[:2]] == ["", "'=flow: level 1.0 → 4.0"]
