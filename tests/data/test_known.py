"""Known regimes: from a column, from a table, and against an order."""

import gzip
import os
import pickle
import subprocess
import sys
import time
from itertools import combinations, pairwise, product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from seamline import SeamlineError, Series, read
from seamline.data import (
    Stretch,
    check_order,
    drop_constant,
    match_columns,
    read_lazily,
    regime_names,
    with_known,
)
from seamline.data.cache import CachedRuns
from seamline.report.table import as_csv, segment_table

HEADER = "series,regime,start,end\n"


def run_of(name="a", rows=2000, time=None, known=()):
    rows = rows if time is None else len(time)
    stretches = tuple(Stretch(*entry, f"line {at}") for at, entry in enumerate(known))
    return Series(np.zeros((rows, 1)), name, ["x"], time, known=stretches)


def spans(run):
    return [stretch[:3] for stretch in run.known]


def refusal(call, *arguments, **settings):
    with pytest.raises(SeamlineError) as caught:
        call(*arguments, **settings)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_a_column_follows_its_rows_and_keeps_its_text(write):
    text = "id,time,x,Stage\np,3,.1,007\nq,1,.2,None\np,1,.5,NA\np,2,.3,NA\nq,2,.9,\np,4,.7,\n"
    path = write(text)
    p, q = read(path, id="id", time="time", known="stage")
    assert p.columns == ["x"]
    assert p.known == (
        Stretch(0, 2, "NA", f"{path}, line 4"),
        Stretch(2, 3, "007", f"{path}, line 2"),
    )
    assert spans(q) == [(0, 1, "None")]


@pytest.mark.parametrize("form", ["frame", "csv", "npz", "array"])
def test_a_column_of_whole_numbers(form, write, tmp_path):
    frame = pd.DataFrame({"x": [0.3, 0.1, 0.4, 0.1, 0.5], "label": [1, 1, -1, np.nan, 0]})
    np.savez(tmp_path / "run.npz", **frame)
    source = {
        "frame": frame,
        "csv": write(frame.to_csv(index=False)),
        "npz": tmp_path / "run.npz",
        "array": frame.to_numpy(),
    }[form]
    column = 1 if form == "array" else "label"
    (run,) = read(source, labels=column, known=column)
    assert spans(run) == [(0, 2, "1"), (4, 5, "0")]
    assert run.labels.tolist() == [1, 1, -1, -1, 0]
    assert run.values.shape == (5, 1)


@pytest.mark.parametrize("labels", [None, "Stage"])
def test_files_without_names_are_unlabelled(labels, write, caplog):
    write("x,Stage,y\n.1,,.5\n.2,,.4\n", "1.csv")
    write("x,y\n.1,.5\n.2,.4\n", "2.csv")
    folder = write("x,y,Stage\n.1,.5,rest\n.2,.4,rest \n", "3.csv").parent
    runs = read(folder, labels=labels, known="Stage")
    assert [spans(run) for run in runs] == [[], [], [(0, 2, "rest")]]
    assert [run.columns for run in runs] == [["x", "y"]] * 3
    assert len(caplog.records) == 1 and "'rest ' as 'rest'" in caplog.text


def test_names_keep_their_joiners():
    names = ["می\u200cرود", "a\u00a0b", "a b\n"]
    (run,) = read(pd.DataFrame({"x": [0.3, 0.1, 0.4], "s": names}), known="s")
    assert spans(run) == [(0, 1, names[0]), (1, 3, "a b")]


def test_a_column_that_names_nothing_is_refused(write):
    path = write("x,Stage\n.1,\n.2,\n")
    assert "Did you mean 'Stage'?" in refusal(read, path, known="Stgae")
    assert "names no row's regime" in refusal(read, path, known="Stage")
    assert "one role" in refusal(read, path, columns=["x"], known="x")
    assert "no column 'Stage'" in refusal(read, run_of(), known="Stage")


def test_stretches_survive_the_reader_and_the_cache(write, monkeypatch):
    monkeypatch.setattr("seamline.data.cache.BUDGET", 0)
    write("x,c,y,s\n.1,1,.5,up\n.2,1,.4,\n", "a.csv")
    folder = write("y,x,c\n.1,.5,1\n.2,.4,1\n", "b.csv").parent
    cached = read_lazily(folder, known="s")
    added = with_known(cached, pd.DataFrame({"series": ["a"], "regime": ["down"], "start": [1]}))
    assert isinstance(added, CachedRuns) and np.shares_memory(added[0].values, cached[0].values)
    assert spans(cached[0]) == [(0, 1, "up")]
    for runs in (
        added,
        read(added, known="s"),
        drop_constant(added),
        match_columns(added, ["y"]),
        pickle.loads(pickle.dumps(added)),
    ):
        assert [spans(run) for run in runs] == [[(0, 1, "up"), (1, 2, "down")], []]


def test_a_series_built_by_hand_is_checked():
    (run,) = read(run_of(known=[(5, 9, "b"), (0, 3, "a"), (2, 4, "a")]))
    assert spans(run) == [(0, 4, "a"), (5, 9, "b")]
    assert "past the end" in refusal(read, run_of(rows=4, known=[(0, 5, "a")]))
    for known in (None, "Stage", np.zeros(4), [(0, 1, "a")], [Stretch(0, 1.5, "a", "")]):
        assert "Stretch(" in refusal(read, Series(np.zeros((4, 1)), "a", ["x"], known=known))


PLAIN = HEADER + "a,NA,0,12\na,ö b,12,1707\nb,max,5,\n"
TABLES = {
    "plain": PLAIN,
    "no last break": PLAIN.removesuffix(",\n"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "bom": PLAIN.encode("utf-8-sig"),
    "code page": PLAIN.replace(",", ";").replace("1707", "1.707").encode("cp1252"),
    "packed": gzip.compress(PLAIN.encode(), mtime=0),
    "declared": "sep=:\n" + PLAIN.replace(",", ":"),
    "padded": PLAIN.replace(",", ", "),
    "spaces": 'series regime start end\na NA 0 12\na "ö b" 12 1707\nb max 5\n',
    "numbers": HEADER + 'a,NA,0.0,12.0\na,ö b,12,"1,707"\nb,max,5,NA\n',
    "decorated": "Labels, May\n\n" + PLAIN.replace("\nb", "\n,,,\n# 2\nb") + "Total,,17,\nBy me\n",
    "other columns": ' END ,Note,Start,Regime,Series\n12,"x\ny",0,NA,A.csv\n'
    "1707,,12,ö b,runs/a.csv.gz\n,,5,max,b\n",
    "name decides": "series,regime,name,start,end\na,0,NA,0,12\na,ö b,,12,1707\nb,1,max,5,6\n",
    "overlapping": PLAIN + "a,NA,3,7\n" + HEADER + "a,ö b,100,1707\n",
}


def check_plain(table):
    a, b, c = with_known([run_of("a"), run_of("b"), run_of("c")], table)
    assert spans(a) == [(0, 12, "NA"), (12, 1707, "ö b")]
    assert (spans(b), spans(c)) == ([(5, 6, "max")], [])


@pytest.mark.parametrize("form", TABLES)
def test_a_table_as_people_save_it(form, write):
    check_plain(write(TABLES[form]))


@pytest.mark.parametrize("form", ["pandas", "indexed", "polars", "xlsx"])
def test_frames_and_workbooks(form, tmp_path, caplog):
    columns = {
        "series": ["a", "a", "b"],
        "regime": [" NA", "ö b", "max"],
        "start": [0, 12, 5],
        "end": [12, 1707, None],
    }
    table = pd.DataFrame(columns)
    if form == "indexed":
        table = table.set_index("series")
    elif form == "polars":
        table = pytest.importorskip("polars").DataFrame(columns)
    elif form == "xlsx":
        pytest.importorskip("python_calamine")
        pytest.importorskip("openpyxl")
        table.to_excel(tmp_path / "known.xlsx", startrow=2, startcol=1)
        table = tmp_path / "known.xlsx"
    check_plain(table)
    assert len(caplog.records) == 1 and "' NA' as 'NA'" in caplog.text


def test_series_as_a_user_would_mean_them(write, caplog):
    (run,) = with_known([run_of()], write("regime,start,stop\nrest,3,9"))
    assert spans(run) == [(3, 4, "rest")] and "'stop'" in caplog.text
    runs = [run_of(name) for name in ("007", "x", "X", "p/r", "q/r", "s")]
    found = with_known(runs, write(HEADER + "7,a,0,1\nX,b,0,1\ndata\\q\\r.csv,c,0,1\n"))
    assert [len(run.known) for run in found] == [1, 0, 1, 0, 1, 0]
    assert "any of 'p/r', 'q/r'" in refusal(with_known, runs, write(HEADER + "r,a,0,1\n"))
    two_folders = write(HEADER + "p/s,a,0,1\nq/s,a,1,2\n")
    assert "line 3: there is no series" in refusal(with_known, runs, two_folders)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("run_b2,up,0,5", "line 4: there is no series 'run_b2' .* mean 'run_b'"),
        (",up,0,5", "line 4 names no series"),
        ("run_a,up,90,101", "line 4: end 101 is past the end of 'run_a', which has 100 rows"),
        ("run_a,up,100", "line 4: start 100 is past the end"),
        ("run_a,up,-1,5", "line 4: start -1 is negative"),
        ("run_a,up,20.5,30", "line 4, column 'start': '20.5' is not a whole number"),
        ("run_a,up,20,30 s", "line 4, column 'end': '30 s' is not a whole number"),
        ("run_a,up,soon,", "line 4, column 'start': 'soon' is not a whole number"),
        ("run_a,up,20,20", "line 4: end 20 is not after start 20"),
        ("run_a,,20,30", "line 4: the regime has no name"),
        ("run_a,up,,30", "line 4: the start is blank"),
        ("run_a,up,20,1,707", "line 4 has more than the 4 cells"),
        ('run_a,"up,20,30\nrun_a,up,40,50', "line 4: a quote is never closed"),
        ("run_a,rest,5,15\nrun_a,up,12,20", "line 5: row 12 .* 'up' here, but 'rest' in .*line 4"),
    ],
)
def test_a_wrong_line_is_named(lines, expected, write):
    runs = [run_of("run_a", 100), run_of("run_b", 100)]
    with pytest.raises(SeamlineError, match=expected):
        with_known(runs, write(f"{HEADER}run_a,rest,0,10\n\n{lines}"))


def test_a_wrong_table_is_refused(write, tmp_path):
    for table, expected in (
        (write("", "1.csv"), "is empty"),
        (write(HEADER, "2.csv"), "a header and nothing else"),
        (write("series,regimes,start\na,b,1\n", "3.csv"), "Did you mean 'regimes'?"),
        (write("series;regime;from\na;b;1\n", "4.csv"), "no column 'start'"),
        (write("regime,start,start\nb,1,2\n", "5.csv"), "two columns 'start'"),
        (
            write("regime,start_time\nb,1\n", "6.csv"),
            "line 2, column 'start_time': 'a' has no times",
        ),
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path / "*.txt", "holds no labels"),
        ([1, 2], "Give a file or a DataFrame"),
        (pd.DataFrame({"regime": ["a", None], "start": [0, 1]}), "row 1: the regime has no name"),
    ):
        assert expected in refusal(with_known, [run_of()], table)


STEPS = np.arange(60)
TIMES = {
    "years": 1891 + STEPS,
    "float32": (STEPS / 30).astype(np.float32),
    "negative": STEPS * 0.1 - 3,
    "unix": 1_700_000_000_123_456_789 + STEPS * 1_000_000,
    "days": np.datetime64("2024-01-01", "us") + STEPS * np.timedelta64(1, "D"),
    "fine": np.datetime64("2024-01-01T23:59:59", "ns") + STEPS * np.timedelta64(33_333_333, "ns"),
    "clock": np.timedelta64(1410, "m") + STEPS * np.timedelta64(60_000_000, "us"),
}


@pytest.mark.parametrize("kinds", [*([kind] for kind in TIMES), list(TIMES)], ids="+".join)
def test_segments_csv_gives_its_segments_by_rows_and_by_times(kinds, write):
    runs = [run_of(f"={kind};-", time=TIMES[kind]) for kind in kinds]
    results = [
        SimpleNamespace(
            series=run,
            changepoints=[7, 8, 41],
            regimes=np.repeat([0, 1, 2, 0], [7, 1, 33, 19]),
            names=["0", "1", "2"],
            season=None,
            strengths=None,
            intervals=lambda level: np.zeros((3, 2), int),
        )
        for run in runs
    ]
    names = ["-5 °C", "@home", "-1", "-5 °C"]
    path = write(as_csv([segment_table(result).assign(name=names) for result in results]))
    timed = pd.read_csv(path, dtype=str).drop(columns=["start", "end"])
    for table in (path, write(timed.to_csv(index=False), "timed.csv")):
        for run in with_known(runs, table):
            assert spans(run) == list(zip([0, 7, 8, 41], [7, 8, 41, 60], names, strict=True))


def test_times_as_people_write_them(write):
    def known(lines, first="2024-02-01T23:30", time=None):
        time = np.datetime64(first, "us") + STEPS * np.timedelta64(1, "m") if time is None else time
        table = write("regime,start_time,end_time\n" + lines)
        return spans(with_known([run_of(time=time)], table)[0])

    assert known("a,23:30,23:40\nb,23:40,0:30") == [(0, 10, "a"), (10, 60, "b")]
    for day in ("01/02/2024", "2/1/2024"):
        assert known(f"a,{day} 23:31:30,{day} 23:35:30\nb,{day} 23:50,") == [
            (2, 6, "a"),
            (20, 21, "b"),
        ]
    assert "line 3, column 'start_time': '22:00' is outside" in refusal(known, "a,23:30,\nb,22:00,")
    assert "line 3, column 'start_time': 'x' is not a time" in refusal(known, "a,23:30,\nb,x,")
    assert "has no row from the start" in refusal(known, "a,23:40,23:35")
    assert "day or the month" in refusal(known, "a,01/02/2024,", time=TIMES["days"])
    back = np.array([0, 1, 2, 3, 2, 3, 4, 5])
    assert known("a,0,1\nb,4,5", time=back) == [(0, 2, "a"), (6, 8, "b")]
    assert "comes twice" in refusal(known, "a,3,", time=back)


def test_regime_names(caplog):
    def names(*given, order=None):
        return regime_names([run_of(known=[(0, 1, name)]) for name in given], order)

    assert names("up", "10", "2", "up") == ["up", "10", "2"]
    assert names("10", "2", "-3") == ["-3", "2", "10"]
    assert names("1", order=["2", "1", "2", "0"]) == ["2", "1", "0"]
    assert names() == [] and not caplog.records
    assert names("a", "A", "b c", "b  c") == ["a", "A", "b c", "b  c"]
    assert len(caplog.records) == 1 and "'a' and 'A', 'b c' and 'b  c'" in caplog.text


def every_path(order, rows, partial):
    ends = combinations(range(len(order) + 1), 2) if partial else [(0, len(order))]
    for first, last in ends:
        for cuts in combinations(range(1, rows), last - first - 1):
            yield "".join(np.repeat(list(order[first:last]), np.diff([0, *cuts, rows])))


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("order", ["a", "ab", "aba", "abc", "abab", "abaca", "abcabc"])
def test_check_order_against_every_path(order, partial):
    rows = 6
    paths = list(every_path(order, rows, partial))
    for marks in product("abc.", repeat=rows):
        cuts = [0, *(at for at in range(1, rows) if marks[at] != marks[at - 1]), rows]
        known = [(start, end, marks[start]) for start, end in pairwise(cuts) if marks[start] != "."]
        left, offender = paths, None
        for at, (start, end, name) in enumerate(known):
            left = [path for path in left if set(path[start:end]) == {name}]
            if not left:
                offender = at
                break
        arguments = [run_of(rows=rows, known=known)], list(order), partial
        if offender is None:
            check_order(*arguments)
        else:
            assert refusal(check_order, *arguments).startswith(f"line {offender}: ")


def test_a_run_shorter_than_the_order():
    assert "too few for the 3 entries" in refusal(check_order, [run_of(rows=2)], list("aba"), False)
    check_order([run_of(rows=2)], list("aba"), True)


def test_names_and_order_need_no_pandas():
    code = "import seamline.data.known, sys; sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["# 7", "```7"])
def test_a_line_that_names_a_run_is_no_comment(tmp_path, name):
    (path := tmp_path / "known.csv").write_text(f"{HEADER}{name},up,0,5\n# a,up,0,5\na,down,1,2\n")
    runs = with_known([run_of(name), run_of("a")], path)
    assert [[each[:3] for each in run.known] for run in runs] == [[(0, 5, "up")], [(1, 2, "down")]]


@pytest.mark.parametrize("name", ["known (1).csv", "known(2).csv", "known-2.csv"])
def test_a_later_download_beside_the_table_is_pointed_out(tmp_path, caplog, name):
    for path in (tmp_path / "known.csv", tmp_path / name):
        path.write_text(f"{HEADER}a,up,0,5\n")
    for seconds in (1, time.time() + 60):
        assert not caplog.messages
        os.utime(tmp_path / name, (seconds, seconds))
        with_known([run_of()], tmp_path / "known.csv")
    assert f"'{name}' beside it is newer" in caplog.text
