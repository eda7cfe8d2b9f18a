"""Folders, globs, binary formats, arrays and frames, and the limits on them."""

import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, Series, read
from seamline.data import is_single

VALUES = np.random.default_rng(0).normal(size=(12, 2)).round(4)
TIMES = pd.date_range("2024-01-01", periods=12, freq="6h")
FRAME = pd.DataFrame(VALUES, columns=["a", "b"], index=TIMES)


def check(runs):
    (series,) = runs
    assert series.columns == ["a", "b"]
    assert_array_equal(series.values, VALUES)
    assert_array_equal(series.time, TIMES.to_numpy())


def test_a_folder_is_read_in_natural_order_and_speaks_once(write, tmp_path, caplog):
    for number in (10, 2, 1):
        write(f"a,note\n{number},x\n5,y\n", f"runs [é]/run{number}.csv")
    for other in ("README.txt", ".hidden.csv", "~$lock.xlsx"):
        write("words", f"runs [é]/{other}")
    for source in ("runs [é]", "runs [é]/*.csv", "runs [é]/*", "**/run*.csv"):
        caplog.clear()
        assert [run.name for run in read(tmp_path / source)] == ["run1", "run2", "run10"]
        assert len(caplog.records) == 1 and "(and 2 more): left out 'note'" in caplog.text
        assert not is_single(tmp_path / source)
    assert is_single(tmp_path / "runs [é]/run1.csv")


def test_names_are_unique(write):
    paths = [write("1\n5\n", f"{day}/run.csv") for day in ("mon", "tue", "tue")]
    assert [run.name for run in read(paths)] == ["mon/run", "tue/run", "tue/run (2)"]


@pytest.mark.parametrize(
    ("source", "message"),
    [("ru.csv", "Did you mean 'run.csv'"), ("*.tsv", "no file matches"), ("sub", "no data files")],
)
def test_paths_that_lead_nowhere(write, tmp_path, source, message):
    write("1\n2\n")
    write("", "sub/picture.png")
    with pytest.raises(SeamlineError, match=message):
        read(tmp_path / source)


def test_frames():
    check(read(FRAME))
    check(read(FRAME.iloc[::-1].reset_index(names="when").convert_dtypes()))
    check(read(FRAME.tz_localize("Asia/Tokyo")))
    check(read(FRAME.to_period("h")))
    check(read(FRAME.astype(str)))
    assert read(FRAME["a"])[0].columns == ["a"]
    assert_array_equal(read(pd.Series(VALUES[:, 0], TIMES))[0].time, TIMES.to_numpy())
    long = pd.concat({"p": FRAME, "q": FRAME}, names=["pump", "time"])
    check(read(long, id="pump")[1:])


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"when": TIMES.to_numpy(), "a": VALUES[:, 0], "b": VALUES[:, 1]})
    check(read(frame))
    check(read(frame.lazy()))
    check(read(frame.with_columns(pl.col("when").dt.replace_time_zone("Asia/Tokyo"))))
    assert_array_equal(read(pl.Series("a", [1, None, 3]))[0].values[:, 0], [1, np.nan, 3])


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "a.parquet")
    check(read(tmp_path / "a.parquet"))
    with pytest.raises(SeamlineError, match="max_rows"):
        read(tmp_path / "a.parquet", max_rows=5)


def test_excel(tmp_path, caplog):
    pytest.importorskip("python_calamine")
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["pump 7"]}).to_excel(book, sheet_name="Cover")
        FRAME.to_excel(book, sheet_name="Log", startrow=3, startcol=2)
        (-FRAME).to_excel(book, sheet_name="Other")
    check(read(path))
    assert "data.sheet" in caplog.text
    assert_array_equal(read(path, sheet="other")[0].values, -VALUES)
    with pytest.raises(SeamlineError, match="max_bytes"):
        read(path, max_bytes=path.stat().st_size + 1)


def test_a_missing_extra_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(SeamlineError, match=r"seamline\[parquet\]"):
        read(write(b"PAR1", "a.parquet"))


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    assert_array_equal(read(tmp_path / "a.npy")[0].values, VALUES)
    np.savez(tmp_path / "table.npz", time=TIMES.to_numpy(), a=VALUES[:, 0], b=VALUES[:, 1], hz=4)
    check(read(tmp_path / "table.npz"))
    np.savez_compressed(tmp_path / "runs.npz", p=VALUES, q=VALUES[:5])
    assert {run.name: len(run) for run in read(tmp_path / "runs.npz")} == {
        "runs/p": 12,
        "runs/q": 5,
    }


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_pickles_are_never_loaded(tmp_path, save, name):
    save(tmp_path / name, np.array([1, {}], dtype=object))
    with pytest.raises(SeamlineError, match="pickled"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("source", "shapes", "single"),
    [
        ([1, 2, None], [(3, 1)], True),
        ([[1, 2], [3, 4], [5, 6]], [(3, 2)], True),
        ([[1, 2, 3], [4, 5]], [(3, 1), (2, 1)], False),
        (np.arange(9), [(9, 1)], True),
        (pd.DataFrame(np.c_[np.arange(12), VALUES]), [(12, 3)], True),
        ([VALUES], [(12, 2)], False),
        ((VALUES, FRAME[:4]), [(12, 2), (4, 2)], False),
        (np.ones((2, 5, 3)), [(5, 3)] * 2, False),
    ],
)
def test_shapes(source, shapes, single):
    assert [run.values.shape for run in read(source)] == shapes
    assert is_single(source) is single


def test_arrays_are_not_copied_and_need_no_pandas():
    for array in (VALUES, VALUES.astype(np.float32), VALUES[:, 0], VALUES.reshape(2, 6, 2)):
        assert np.shares_memory(read(array)[0].values, array)
    code = "import seamline, sys; seamline.read([1, 2, 3]); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_tensors_and_masks():
    import torch

    tensor = torch.tensor([1.0, 2.5], dtype=torch.bfloat16, requires_grad=True)
    assert read(tensor)[0].values.tolist() == [[1.0], [2.5]]
    assert_array_equal(read(np.ma.masked_equal([1, 2, 3], 2))[0].values[:, 0], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        ([], {}, "empty"),
        (None, {}, "NoneType"),
        ({"a": [1, 2]}, {}, "DataFrame"),
        (np.ones((1, 5)), {}, "only one row"),
        (np.ones((2, 2, 2, 2)), {}, "shape"),
        (np.array([1j, 2]), {}, "complex"),
        (np.array([1, "x"], dtype=object), {}, "row 1, column 0: 'x'"),
        (np.r_[np.ones(700), -np.inf, np.ones(700)], {}, "row 700.*infinite"),
        (np.full(4, np.nan), {}, "missing"),
        (Series(VALUES, "mine", ["a"]), {}, "mine.*columns"),
        ([VALUES, VALUES[:, 0]], {}, "same channels"),
        (VALUES, {"max_rows": 11}, "max_rows"),
        (FRAME, {"max_channels": 1}, "max_channels"),
        (np.ones((3, 20_000)), {}, "Transpose"),
        (VALUES, {"max_rows": "many"}, "max_rows must be"),
        (VALUES, {"encoding": "klingon"}, "encoding must be"),
    ],
)
def test_refusals(source, settings, message):
    with pytest.raises(SeamlineError, match=message):
        read(source, **settings)


def test_limits_hold_for_what_a_file_unpacks_to(write):
    path = write(gzip.compress(b"1,5\n" * 50_000), "a.csv.gz")
    for limit in ({"max_bytes": 100_000}, {"max_rows": 49_999}, {"max_channels": 1}):
        with pytest.raises(SeamlineError, match=f"raise data.{next(iter(limit))}"):
            read(path, **limit)
    assert len(read(path, max_rows=50_000)[0]) == 50_000


def test_an_array_is_refused_by_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(SeamlineError, match="max_rows"):
        read(tmp_path / "a.npy")
