"""A log gives the rows that `read` gives for the same bytes, however they arrive."""

import bz2
import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from data.test_text import BODY, SAVED
from numpy.testing import assert_allclose, assert_array_equal

from seamline import SeamlineError, read
from seamline.data import match_columns
from seamline.data.live import LogReader
from seamline.data.settings import Settings

NAN = np.nan
ROWS = [[row % 4 + 0.5, row % 3] for row in range(10)]
GOOD = "".join(f"{a},{b}\n" for a, b in ROWS)


def reader(columns=("a", "b"), inputs=(), categories=None, **settings):
    return LogReader("log", [*columns], [*inputs], categories or {}, Settings.of(**settings))


def encoded(content):
    return content.encode() if isinstance(content, str) else content


def followed(files, size, *model, **settings):
    """The values and times of files that follow one another, in chunks of `size` bytes."""
    log, batches = reader(*model, **settings), []
    for at, data in enumerate(map(encoded, files)):
        batches += log.read(None) if at else []
        for start in range(0, len(data), size):
            batches += [*log.read(data[start : start + size]), *log.read(b"")]
    batches += log.close(ended=True)
    times = None if batches[0].time is None else np.concatenate([rows.time for rows in batches])
    return np.concatenate([rows.values for rows in batches]), times


def however_cut(files, *model, **settings):
    files = files if isinstance(files, list) else [files]
    values, times = followed(files, 10**9, *model, **settings)
    length = sum(map(len, files))
    for size in (1, 7) if length < 200 else (length // 11,):
        cut = followed(files, size, *model, **settings)
        assert_array_equal(cut[0], values)
        assert_array_equal(cut[1], times)
    return values, times


def assert_as_read(path, **settings):
    (run,) = read(path, **settings)
    settings = {key: value for key, value in settings.items() if key not in ("columns", "inputs")}
    model = run.columns, run.input_columns, run.categories
    values, times = however_cut(path.read_bytes(), *model, **settings)
    expected = run.values if run.inputs is None else np.hstack([run.values, run.inputs])
    assert_allclose(values, expected, rtol=1e-11)
    assert_array_equal(times, run.time)


# A log cannot know that these are its last lines, so they count as missing rows.
FOOTED = ("total", "unnamed total", "footer", "cut short")


@pytest.mark.parametrize("way", [way for way in SAVED if way not in ("gzip", "bzip2", "xz")])
def test_every_way_of_saving(write, way):
    (run,) = read(write(SAVED[way]))
    values, times = however_cut(SAVED[way], run.columns)
    assert_array_equal(values[:3], run.values)
    assert_array_equal(times[:3], run.time)
    assert np.isnan(values[3:]).all() and (len(values) > 3) == (way in FOOTED)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("1\n2\n3\n4\n5\n6\n", {}),
        ("1,5\n2,7\n9,1", {}),
        ("1,5\n2,05\n9\n", {}),
        ("level\n1,5\n2,7\n", {}),
        ("level,\n15,\n27,\n", {}),
        ("1,5 2,5\n2,7 3,5\n", {}),
        (" 1.5  2\t4\n-2.5\t3 1\n", {}),
        ("Setting 1: on\n" * 700 + "a,b\n" + GOOD * 90, {}),
        ("Rate,100\nGain,2\n\n" + "1.5,2,3\n4,1,7\n" * 6, {}),
        ("Channel,a,b\nRange,10,10\nt,a,b\n" + "".join(f"{t},1,{t % 2}\n" for t in range(9)), {}),
        ("Month,x\nJan,1\nFeb,4\n", {}),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {}),
        (",0\n0,1.5\n1,3\n2,2\n3,7\n4,1\n", {}),
        ('"a" "b"\n"1" 5 6\n"2" 7 9\n"3" 1 1\n', {}),
        ("time,400,410\n0.0,5,6\n0.5,7,9\n", {}),
        ('"a\n(bar)",b\n1,2\n5,3\n', {}),
        ('a,note,b\n1,"x,\n\n""y""\nz",2\n5,12" pipe,3\n4,,1\n', {}),
        ("a,b,note\n1,2,start\n" + GOOD, {}),
        ("a,b\nTrue,2\nFalse,3\n,4\n", {}),
        ("a,b\n#DIV/0!,2\nn.a.,3\n - ,9\n1,NULL\n", {}),
        ("a,b\n-,-\n1,2\n-,-\n3,4\n", {}),
        ("nan\n1\nNaN\n2\nNA\n", {}),
        ('a\n1\n""\n\n2\n', {}),
        ("a,b\n" + GOOD + ",\n,\n5,3\n", {}),
        ("a,b\n" + GOOD + ",\n,\n,\n5,3\n,\n1,2\n", {}),
        ("a,b\n" + GOOD + "1,\n,\n5,3\n", {}),
        ('a,b\n"1,400",2\n950,3\n', {}),
        ("a;b\n1,234;2\n5,678;3\n", {}),
        ("a\tb\n" + "1,234\t2\n" * 30 + "5,6\t3\n", {}),
        ("a\tb\n" + "0\t2\n" * 30 + "5,6\t3\n1,234\t1\n", {}),
        ("time;a\n0.5;1,5\n1.125;2,125\n", {}),
        ("Температура воды\n1\n5\n".encode("cp1251"), {}),
        ("Łódź,b\n1,2\n5,3\n".encode("cp1250"), {"encoding": "cp1250"}),
        ("a;b\n1.400;2\n13.000;3\n", {"decimal": "comma"}),
        ("a,b\n1,ERR\n-999,3\n4,5\n", {"missing": [-999, "err"]}),
        ("a,b\n1,inf\n7,3\n", {"missing": "inf"}),
        ("400,410\n1,2\n7,3\n", {"header": 1}),
        ("x,y,z\n1,2,3,4\n7,3,2,1\n", {"header": 0}),
        ("a:b\n1:2\n7:3\n", {"separator": ":"}),
        ("a,b,c,d\n1,2,3,4\n7,3,2,1\n", {"columns": ["d", "a"], "inputs": ["b"]}),
        ("colour\nred\nblue\nred\n?\n red\nNone\n", {}),
        ("stage,x\nrest,1\n1,2\nlift,\n2,4\nrest,5\nlift,7\n", {"columns": ["stage", "x"]}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_small_tables(write, text, settings):
    assert_as_read(write(text), **settings)


@pytest.mark.parametrize(
    ("header", "form", "step", "settings"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S.%f+01:00", "250ms", {}),
        ("time", "%Y%m%dT%H%M%S", "1s", {}),
        ("when", "%d/%m/%Y %H:%M", "13h", {}),
        ("when", "%m/%d/%Y %I:%M %p", "13h", {}),
        ("when", "%d/%m/%Y", "1h", {"dayfirst": True}),
        ("when", "%d.%m.%y", "1D", {}),
        ("when", "%y-%m-%d", "1D", {}),
        ("when", "%d %b %Y", "1D", {}),
        ("when", "%Y~%j", "1D", {"date_format": "%Y~%j", "time": "when"}),
        ("date,clock", "%Y-%m-%d,%H:%M:%S", "5h", {}),
        ("date,hour", "%Y%m%d,%H", "5h", {}),
        ("year,month,day", "%Y,%m,%d", "1D", {}),
        ("clock", "%H:%M:%S", "59min", {}),
        ("time", "%j", "5h", {}),
        ("x", "%j.5", "1D", {}),
        ("time", "%Y-%m-%d", "1D", {"time": False}),
    ],
)
def test_times(write, header, form, step, settings):
    times = pd.date_range("2024-02-02", periods=60, freq=step).strftime(form)
    lines = [f"{time},{row % 7}.25\n" for row, time in enumerate(times)]
    assert_as_read(write("".join([f"{header},level\n", *lines])), columns="level", **settings)


@pytest.mark.parametrize(
    "cells",
    [
        45361.5 + np.arange(30) / 24,
        45361.5 + np.arange(30) / 10,
        [f"{hour}:00" for hour in range(10, 60)],
        [f"{hour % 24 + 1}:00" for hour in range(60)],
        [*(f"{hour}:00" for hour in range(10, 24)), "1900-01-01", "1900-01-01 01:00:00"],
    ],
    ids=["serial dates", "seconds", "hours", "24:00", "1900"],
)
def test_times_from_a_spreadsheet(write, cells):
    text = "time,level\n" + "".join(f"{cell},{row % 7}.25\n" for row, cell in enumerate(cells))
    (run,) = read(write(text))
    _, times = however_cut(text, ["level"])
    assert times.dtype == run.time.dtype
    assert_array_equal(times, run.time)


def test_a_weak_guess_is_noted_as_in_a_file(write, caplog):
    assert_as_read(write("时间 温度\n1\n5\n".encode("gbk")))
    assert len({said.partition(": ")[2] for said in caplog.messages}) == 1
    assert "gb18030" in caplog.messages[-1]


def test_bzip2_is_told_from_text_however_it_is_cut():
    assert_array_equal(however_cut("BZh1,b\n1,2\n", ["BZh1", "b"])[0], [[1, 2]])
    with pytest.raises(SeamlineError, match="not plain text"):
        followed([bz2.compress(b"a,b\n1,2\n", 1)], 1)


@pytest.mark.parametrize("seed", range(15))
def test_what_pandas_writes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rng.integers(30, 400), rng.integers(1, 5))) * 10.0 ** rng.integers(6)
    values[2:-1][rng.random(values[2:-1].shape) < 0.1] = NAN
    values[2] = [NAN, *values[0, 1:]]
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (";", "."), ("|", ".")][seed % 5]
    frame = pd.DataFrame(values, columns=list("abcd")[: values.shape[1]])
    header, index = bool(seed % 3), bool(seed % 2)
    frame.to_csv(tmp_path / "a.csv", sep=separator, decimal=decimal, header=header, index=index)
    assert_as_read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "columns", "inputs", "categories"),
    [
        ("B ,extra,A\n1,x,2\n3,y,4\n", ["a", "b"], [], {}),
        ("1,2,3\n4,2,9\n", ["a", "b"], [], {}),
        ("1,2,3\n4,7,9\n", ["a", "b"], ["c"], {}),
        ("time,x,y\n1,5,6\n2,8,7\n", ["column 1 of 2"], [], {}),
        ("a,b\nred,1\npink,2\nblue,3\nred,4\n", ["a", "b"], [], {"a": ["blue", "green", "red"]}),
        ("a,b\n2,1\n0,2\n1,3\n", ["a", "b"], [], {"a": ["blue", "green", "red"]}),
    ],
)
def test_columns_are_matched_as_for_a_model(write, text, columns, inputs, categories):
    (run,) = match_columns(write(text), columns, inputs=inputs, categories=categories)
    expected = np.hstack([run.values, run.inputs]) if inputs else run.values
    assert_array_equal(however_cut(text, columns, inputs, categories)[0], expected)


def test_data_columns_chooses_for_a_model_without_names():
    model = ["column 0 of 2", "column 1 of 2"]
    log = LogReader("log", model, [], {}, Settings(columns=["z", "x"]))
    (rows,) = log.read(b"x,y,z\n1,2,3\n")
    assert_array_equal(rows.values, [[3, 1]])


@pytest.mark.parametrize(
    "text",
    ["a,b\n1.5,2\n", "time;b;a;c\n2024-01-01 10:00;2;1,5;7\n", "time,a,b\ns,V,A\n0,1.5,2\n"],
)
def test_one_row_under_a_header_comes_at_once_and_half_a_line_does_not(text):
    log = reader()
    assert not list(log.read(text[:-1].encode()))
    (rows,) = log.read(b"\n3")
    assert_array_equal(rows.values, [[1.5, 2]])
    assert not list(log.close(ended=False))


BAD = {
    "few cells": b"2024-01-01,1",
    "many cells": b"2024-01-01,1,2,3",
    "text": b"2024-01-01,1,oops",
    "underscore": b"2024-01-01,1,1_0",
    "unit": b"2024-01-01,1,2 kg",
    "infinity": b"2024-01-01,-inf,2",
    "overflow": b"2024-01-01,1e999,2",
    "no date": b"2024-13-45,1,2",
    "no time": b",1,2",
    "clock": b"99999999999999999999:00,1,2",
    "zeros": b"\0\0\0",
    "binary": bytes(range(14, 256)),
    "open quote": b'2024-01-01,"1,2',
    "huge": b"2024-01-01,1,2" + b"0" * 300_000,
}


@pytest.mark.parametrize("row", [1, 20])
@pytest.mark.parametrize("way", BAD)
def test_a_bad_line_is_a_missing_row_with_a_note(caplog, way, row):
    lines = [f"2024-01-01,{at}.5,1".encode() for at in range(50)]
    lines[row] = BAD[way]
    expected = np.column_stack([np.arange(50) + 0.5, np.ones(50)])
    expected[row] = NAN
    values, times = however_cut(b"\n".join([b"time,a,b", *lines]))
    assert_array_equal(values, expected)
    assert (np.delete(times, row) == np.datetime64("2024-01-01")).all()
    (said,) = set(caplog.messages)
    assert said.startswith(f"log, line {row + 2} counts as a missing row")


@pytest.mark.parametrize("line", [b"1,oops", b"1,2,3", b"1,inf", b"\0\1\2", b'"1,2', b"7"])
def test_the_first_row_may_be_bad(line):
    values, _ = however_cut(b"a,b\n" + line + b"\n" + GOOD.encode())
    assert_array_equal(values, [[NAN, NAN], *ROWS])


@pytest.mark.parametrize(
    "second",
    [
        "a,b\n5,6\n7,8\n",
        "5,6\n7,8\n",
        "Pump 7\n\nc;b;a\n0;6;5\n0;8;7\n",
        "b,a\n6,5\n8,7\n".encode("utf-16"),
        "\0" * 200_000 + "5,6\n7,8\n",
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_new_file_may_have_a_head_of_its_own(second):
    values, _ = however_cut(["b,a\n2,1\n", "a,b\n3,4", "", "a,b\n", second])
    assert_array_equal(values, [[1, 2], [3, 4], [5, 6], [7, 8]])


def test_columns_that_were_matched_by_position_are_found_again_by_name():
    values, _ = however_cut(["x,y\n" + GOOD, "y,x\n2,1\n"], ["column 0 of 2", "column 1 of 2"])
    assert_array_equal(values, [*ROWS, [1, 2]])


@pytest.mark.parametrize("text", [b"", b"a,b\n"])
def test_a_pipe_may_end_before_its_first_row(caplog, text):
    log = reader()
    assert not [*log.read(text), *log.close(ended=True)]
    assert caplog.messages == ["log ended before its first row."]


def test_a_new_file_may_begin_with_the_rest_of_a_line():
    values, _ = however_cut(["b,c,a\n2,0,1\n", "0,9\n4,0,3\n"])
    assert_array_equal(values, [[1, 2], [NAN, NAN], [3, 4]])


def test_a_header_may_come_again_in_one_file():
    values, _ = however_cut("a,b\nV,A\n1,2\na,b\nV,A\n3,4\n\ufeffb,c,a\n6,0,5\n")
    assert_array_equal(values, [[1, 2], [3, 4], [5, 6]])


def test_rows_keep_their_order_when_the_time_goes_back(caplog):
    values, times = however_cut("time,a\n5,1\n6,2\n3,3\n4,4\n", ["a"])
    assert (values[:, 0].tolist(), times.tolist()) == ([1, 2, 3, 4], [5, 6, 3, 4])
    assert set(caplog.messages) == {
        "log, line 4: the time goes back; rows are counted as they come."
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,c\n1,2\n", "no column 'b'"),
        ("1,2,3\n4,5,6\n" * 5, "3 channels"),
        ("time,a,b\n01/02/2024,1,2\n", "data.dayfirst"),
        ("time,a,b\n01/01/2024,1,2\n", "data.dayfirst"),
        ("a\tb\n" + "1,400\t2\n" * 9, "data.decimal"),
        ("time,a,b\n" + "".join(f"{50 - row},1,2\n" for row in range(20)), "newest rows first"),
        ("just words\n" * 400, "no rows of numbers"),
        ('{"a": 1, "b": 2}\n', "JSON"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0), "not plain text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_log_that_does_not_fit_is_refused_without_waiting_for_its_end(
    monkeypatch, content, message
):
    monkeypatch.setattr("seamline.data.live.search._PATIENCE_SECONDS", 0)
    with pytest.raises(SeamlineError, match=message):
        list(reader().read(encoded(content)))


def test_a_pause_among_the_details_of_an_export_is_only_noted(monkeypatch, caplog):
    monkeypatch.setattr("seamline.data.live.search._PATIENCE_SECONDS", 0)
    assert_array_equal(however_cut("Name,Value\nRate,100\n\na,b\n1,2\n")[0], [[1, 2]])
    assert "waiting for more lines" in caplog.text


def test_a_line_without_end_takes_no_growing_memory():
    log = reader()
    assert list(log.read(b"a,b\n1,2\n"))
    tracemalloc.start()
    held = [list(log.read(b"x" * 500_000)) for _ in range(100)]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5_000_000 and not any(held)
    (rows,) = log.read(b"\n3,4\n")
    assert_array_equal(rows.values, [[NAN, NAN], [3, 4]])


def test_damaged_logs_are_read_alike_however_cut_or_refused_but_never_crash():
    rng = np.random.default_rng(0)
    texts = [text for text in SAVED.values() if isinstance(text, str) and len(text) < 500]
    outcomes = set()
    for _ in range(60):
        chars = list(rng.choice(texts) + BODY * 3)
        for at in rng.integers(len(chars), size=3):
            chars[at] = rng.choice([*',;"\n\r\t .-:#e09', ""])
        try:
            outcomes.add(however_cut("".join(chars), ["débit", "level"])[0].shape[1])
        except SeamlineError:
            outcomes.add("refused")
    assert outcomes == {2, "refused"}


@pytest.mark.parametrize("half", ["10:1", "10:16:10,", "10:16:10,1.9", "10:16:10,1.9,3"])
@pytest.mark.parametrize("header", ["time,a,b", "b,time,a", '"time","a","b"'])
def test_a_header_after_half_a_line_costs_that_line(caplog, half, header):
    frame = pd.DataFrame({"time": [f"10:16:{at:02}" for at in range(25)], "a": np.arange(25) + 0.5})
    frame["b"] = np.arange(25) % 3
    later = frame[header.replace('"', "").split(",")][11:].to_csv(index=False, header=False)
    values, _ = however_cut(f"{frame[:10].to_csv(index=False)}{half}{header}\n{later}")
    frame.loc[10, ["a", "b"]] = NAN
    assert_array_equal(values, frame[["a", "b"]])
    assert set(caplog.messages) == {
        "log, line 12 counts as a missing row: it breaks off, and the header follows."
    }


def test_a_header_with_a_further_column_in_front_is_a_new_one():
    assert_array_equal(however_cut("a,b\n1,2\nch1,a,b\n0,3,4\n")[0], [[1, 2], [3, 4]])
