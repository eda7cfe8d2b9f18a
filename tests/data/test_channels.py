"""Channels across runs and checkpoints, the cache on disk, and the shared checks."""

import pickle
import tempfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, read
from seamline.data import (
    check_binary,
    check_counts,
    check_segments,
    coal,
    drop_constant,
    match_columns,
    read_lazily,
)

VALUES = np.random.default_rng(0).normal(size=(600, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["a", "Flow rate", "c"])


def test_runs_are_aligned_by_name():
    other = FRAME.iloc[:, ::-1].rename(columns=str.upper)
    for run in read([FRAME, other, VALUES]):
        assert run.columns == ["a", "Flow rate", "c"]
        assert_array_equal(run.values, VALUES)
    for runs in ([FRAME, FRAME[["a", "c"]]], [FRAME[["a", "c"]], FRAME]):
        with pytest.raises(SeamlineError, match="no channel 'Flow rate'"):
            read(runs)


def test_an_empty_channel_is_left_out_only_if_always_empty():
    dead = FRAME.assign(c=np.nan)
    assert read([dead, FRAME])[0].columns == ["a", "Flow rate", "c"]
    assert read([dead, dead])[0].columns == ["a", "Flow rate"]
    with pytest.raises(SeamlineError, match="every value of 'c' is missing"):
        match_columns(dead, ["a", "c"])


def test_constant_means_over_all_runs(caplog):
    runs = read([FRAME.assign(a=1, c=1), FRAME.assign(a=1, c=2)])
    assert [run.columns for run in drop_constant(runs)] == [["Flow rate", "c"]] * 2
    assert caplog.text.count("'a' (constant)") == 1
    assert drop_constant(read(np.ones((5, 2))))[0].values.shape == (5, 2)


def test_a_checkpoint_finds_its_channels_by_name(write):
    path = write(FRAME.assign(c=7, extra=1, note="x").iloc[:, ::-1].to_csv())
    (series,) = match_columns(path, ["flow_rate", "c"])
    assert series.columns == ["flow_rate", "c"]
    assert_array_equal(series.values, np.c_[VALUES[:, 1], np.full(600, 7)])
    with pytest.raises(SeamlineError, match="no column 'pressure'"):
        match_columns(path, ["a", "pressure"])


def test_an_unnamed_checkpoint_remembers_positions(write):
    columns = drop_constant(read(VALUES * [1, 0, 1]))[0].columns
    headerless = write(FRAME.to_csv(header=False, index=False))
    for source in (VALUES, VALUES[:, [0, 2]], FRAME, headerless, read(VALUES)):
        assert_array_equal(match_columns(source, columns)[0].values, VALUES[:, [0, 2]])
    with pytest.raises(SeamlineError, match="4 channels where 3"):
        match_columns(np.c_[VALUES, VALUES[:, 0]], columns)


def test_a_named_checkpoint_takes_bare_arrays():
    for source in (VALUES[:, [0, 2]], VALUES * [1, 0, 1]):
        assert_array_equal(match_columns(source, ["a", "c"])[0].values, VALUES[:, [0, 2]])
    with pytest.raises(SeamlineError, match="3 channels where 2"):
        match_columns(VALUES, ["a", "c"])


def test_a_misspelt_setting_is_named():
    with pytest.raises(SeamlineError, match=r"Did you mean data\.dayfirst"):
        read_lazily(VALUES, day_first=True)


def test_a_large_folder_lives_in_one_mapped_file(write, tmp_path, monkeypatch):
    monkeypatch.setattr("seamline.data.cache.BUDGET", 1000)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    for at in range(8):
        frame = FRAME[: 50 + at].assign(c=1, empty=None, y=at)
        frame.index = pd.date_range("2024-01-01", periods=len(frame))
        write(frame.to_csv(), f"runs/{at}.csv")
    lazy = drop_constant(read_lazily(tmp_path / "runs", labels="y"))
    assert not isinstance(lazy, list) and len({id(run.values.base) for run in lazy}) == 1
    assert not list((tmp_path / "tmp").iterdir())
    for runs in (lazy, pickle.loads(pickle.dumps(lazy)), read_lazily(lazy)):
        assert len(runs) == 8
        for at, run in enumerate(runs):
            assert_array_equal(run.values, VALUES[: 50 + at, :2])
            assert run.time[1] == np.datetime64("2024-01-02") and set(run.labels) == {at}


@pytest.mark.parametrize("segments", [0, -1, 2.5, True, "3", 601])
def test_impossible_numbers_of_segments(segments):
    with pytest.raises(SeamlineError, match="segments"):
        check_segments(segments, read(VALUES))


def test_the_limit_on_segments_follows_the_data():
    with pytest.raises(SeamlineError, match=r"data\.max_segments"):
        check_segments(1001, read(np.ones(2000)))
    check_segments(np.int64(1001), drop_constant(read(read(np.ones(2000), max_segments=1001))))


def test_counts_and_flags():
    check_counts(read([0, 3, np.nan])[0])
    check_binary(read([0, 1, np.nan])[0])
    for check, bad in ((check_counts, -1), (check_counts, 0.5), (check_binary, 2)):
        with pytest.raises(SeamlineError, match=f"row 1.*{bad}"):
            check(read([0, bad, 1])[0])


def test_coal():
    series = coal()
    assert (len(series), series.values.sum()) == (112, 191)
    assert series.time[[0, -1]].tolist() == [1851, 1962]
