"""Arrow's types are read like pandas' own, from a frame, its index, Parquet or Polars."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, read
from seamline.data import with_known

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

X = [5.0, 3.5, 8.0, 1.5]
DAYS = pd.date_range("2024-01-01", periods=4)
HOURS = pd.to_timedelta([0, 5, 10, 15], unit="h")
TIMES = {
    "date32": (pa.array(DAYS.date), DAYS),
    "date64": (pa.array(DAYS.date, pa.date64()), DAYS),
    "timestamp": (pa.array(DAYS), DAYS),
    "zone": (pa.array(DAYS.tz_localize("Asia/Tokyo")), DAYS),
    "dictionary": (pa.array(DAYS.date).dictionary_encode(), DAYS),
    "duration": (pa.array(3 * HOURS), 3 * HOURS),
    "time": (pa.array((DAYS[0] + HOURS).time), HOURS),
    "decimal": (pa.array([Decimal(at) / 4 for at in range(4)]), np.arange(4) / 4),
}


def backed(**columns):
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.fixture
def forms(tmp_path):
    def forms(index, **columns):
        frame = backed(**columns)
        frame.to_parquet(tmp_path / "columns.parquet")
        yield from (frame, tmp_path / "columns.parquet", pl.from_arrow(pa.table(columns)))
        frame.set_index(index).to_parquet(tmp_path / "index.parquet")
        yield from (frame.set_index(index), tmp_path / "index.parquet")

    return forms


@pytest.mark.parametrize("kind", TIMES)
def test_times_with_a_null_row(forms, kind):
    cells, times = TIMES[kind]
    cells = pa.concat_arrays([cells, pa.nulls(1, cells.type)])
    for source in forms("time", time=cells, x=[*X, None], nothing=pa.nulls(5)):
        (run,) = read(source)
        assert_array_equal(run.time, np.asarray(times))
        assert_array_equal(run.values, np.c_[X])


@pytest.mark.parametrize("kind", TIMES)
def test_times_in_a_table_of_known_regimes(forms, kind):
    cells, times = TIMES[kind]
    runs = read(pd.DataFrame({"time": times, "x": X}))
    names = pa.array(["rest", "lift"]).dictionary_encode()
    columns = {"regime": names, "start_time": cells.take([0, 2]), "end_time": cells.take([1, None])}
    for source in forms("start_time", **columns):
        (run,) = with_known(runs, source)
        assert [stretch[:3] for stretch in run.known] == [(0, 2, "rest"), (2, 3, "lift")]


def test_a_dictionary_keeps_its_zone_and_an_index_needs_no_name():
    frame = backed(when=TIMES["zone"][0].dictionary_encode(), x=X)
    assert_array_equal(read(frame.set_index("when").rename_axis(None))[0].time, DAYS.to_numpy())


@pytest.mark.parametrize("cell", [[1, 2], {"a": 1, "b": 2}])
def test_nested_cells_are_left_out_or_refused(forms, cell):
    for source in forms("time", time=DAYS, x=X, extra=[cell] * 4):
        assert read(source)[0].columns == ["x"]
        for role in ("id", "labels", "known"):
            with pytest.raises(SeamlineError, match="'extra' holds lists"):
                read(source, **{role: "extra"})
