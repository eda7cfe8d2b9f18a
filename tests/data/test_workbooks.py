"""A workbook gives the series that the same cells give as CSV."""

import zipfile
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, read
from seamline.data import with_known

openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("python_calamine")

NAN = np.nan
ROWS = [["a", "b"], [1.5, 2], [3, 1], [7, 2]]


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def save(tmp_path):
    def save(book):
        book.save(tmp_path / "run.xlsx")
        return tmp_path / "run.xlsx"

    return save


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
@pytest.mark.parametrize("at", [1, 2, 4])
def test_a_row_of_errors_keeps_its_place(save, write, error, at):
    rows = [*ROWS[:at], [error, error], *ROWS[at:]]
    for path in (save(book_of(rows)), write(as_csv(rows))):
        assert_array_equal(read(path)[0].values, np.insert(ROWS[1:], at - 1, NAN, axis=0))


def test_a_blank_row_is_still_skipped(save):
    assert_array_equal(read(save(book_of([*ROWS[:2], [], *ROWS[2:]])))[0].values, ROWS[1:])


@pytest.mark.parametrize("stored", ['"string" office:string-value=""', '"float" office:value="0"'])
def test_errors_in_an_open_document(tmp_path, stored):
    error = f'{stored} calcext:value-type="error"><text:p>#N/A</text:p>'
    cells = ['"float" office:value="5">', error, '"float" office:value="3">']
    cell = "<table:table-cell office:value-type={}</table:table-cell>"
    row = f"<table:table-row>{cell}</table:table-row>"
    with zipfile.ZipFile(tmp_path / "run.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        rows = "".join(map(row.format, cells))
        book.writestr("content.xml", f'<table:table table:name="log">{rows}</table:table>')
    assert_array_equal(read(tmp_path / "run.ods")[0].values, [[5], [NAN], [3]])


def test_a_failed_lookup_names_no_regime(save, write):
    rows = [["x", "stage"], [1.5, "rest"], [3, "#N/A"], [7, "lift"]]
    for path in (save(book_of(rows)), write(as_csv(rows))):
        (run,) = read(path, known="stage", labels="stage")
        assert [stretch.name for stretch in run.known] == ["rest", "lift"]
        assert run.labels.tolist() == [0, -1, 1]
    table = [["regime", "start"], ["#N/A", "#N/A"], ["rest", 1]]
    for path in (save(book_of(table)), write(as_csv(table))):
        assert with_known(read([1, 5, 2]), path)[0].known[0][:3] == (1, 2, "rest")


def test_a_far_cell_counts_only_if_it_has_a_value(save):
    book = book_of(ROWS)
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    assert_array_equal(read(save(book))[0].values, ROWS[1:])
    book.active["XFD1048576"] = 1
    with pytest.raises(SeamlineError, match=r"furthest value.*max_bytes"):
        read(save(book))


def test_a_chart_sheet_is_passed_over(save):
    book = book_of(ROWS)
    book.create_chartsheet("Plot", 0).add_chart(openpyxl.chart.LineChart())
    path = save(book)
    for sheet in (None, 1):
        assert_array_equal(read(path, sheet=sheet)[0].values, ROWS[1:])
    with pytest.raises(SeamlineError, match=r"no sheet 'Plot' with cells.*one of 'Sheet'"):
        read(path, sheet="Plot")


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm"])
@pytest.mark.parametrize("name", ["time", "clock"])
def test_a_clock_runs_past_24_hours(save, form, name):
    hours = [0, 12, 23.5, 24, 25, 47, 48.5]
    book = book_of([[name, "x"], *([hour / 24, hour % 7] for hour in hours)])
    for cell in book.active["A"]:
        cell.number_format = form
    (run,) = read(save(book))
    assert run.time.tolist() == [timedelta(hours=hour) for hour in hours]


def test_dates_in_1900_stay_dates(save):
    days = pd.date_range("1900-01-01", periods=3)
    book = book_of([["date", "x"], *zip(days.to_pydatetime(), [1, 5, 2], strict=True)])
    assert_array_equal(read(save(book))[0].time, days.to_numpy())


def test_a_date_on_which_calamine_panics_is_a_damaged_file(save):
    book = book_of([*ROWS, [-1e17, 1]])
    book.active["A5"].number_format = "yyyy-mm-dd"
    with pytest.raises(SeamlineError, match=r"cannot read .*damaged"):
        read(save(book))
