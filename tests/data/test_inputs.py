"""Inputs are kept apart from the channels, and stay in step with their rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, Series, read
from seamline.data import drop_constant, match_columns, read_lazily

VALUES = np.random.default_rng(0).normal(size=(40, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["valve", "flow", "speed"])


def check(runs, columns, inputs):
    for run in runs:
        assert_array_equal(run.values, VALUES[:, columns])
        assert_array_equal(run.inputs, VALUES[:, inputs])


@pytest.mark.parametrize("inputs", [["speed", "valve"], [2, 0], "speed,valve", ["SPEED", -3]])
def test_named_inputs_are_no_channels(write, inputs):
    for source in (FRAME, write(FRAME.to_csv(index=False)), read(FRAME), FRAME.to_records(False)):
        for columns in (None, "flow"):
            (run,) = runs = read(source, columns, inputs=inputs)
            assert (run.columns, run.input_columns) == (["flow"], ["speed", "valve"])
            check(runs, [1], [2, 0])


def test_arrays_take_positions():
    for source in (VALUES, np.stack([VALUES] * 2), [VALUES, FRAME], VALUES.tolist()):
        check(read(source, inputs=0), [1, 2], [0])
        check(read(source, columns=[2], inputs=[1]), [2], [1])
    assert read(VALUES, inputs=[])[0].inputs is None


def test_inputs_follow_their_rows_into_runs_and_time_order(write):
    long = pd.concat([FRAME.assign(run=name, time=np.arange(40)) for name in "ab"])
    runs = read(write(long.sample(frac=1, random_state=0).to_csv()), id="run", inputs="valve")
    assert len(runs) == 2
    check(runs, [1, 2], [0])


def test_inputs_outlast_the_cache_and_the_choice_of_channels(write, tmp_path, monkeypatch):
    monkeypatch.setattr("seamline.data.cache.BUDGET", 100)
    for at, frame in enumerate([FRAME, FRAME.iloc[:, ::-1].rename(columns=str.upper)] * 2):
        write(frame.assign(still=1).to_csv(index=False), f"runs/{at}.csv")
    runs = drop_constant(read_lazily(tmp_path / "runs", inputs="valve"))
    assert {id(run.inputs.base) for run in runs} == {id(runs[0].values.base)}
    assert [run.input_columns for run in runs] == [["valve"]] * 4
    check(runs, [1, 2], [0])
    check(read(runs, columns="speed"), [2], [0])


def test_runs_that_were_read_apart_are_aligned():
    runs = read(FRAME, inputs=["valve", "speed"]) + read(FRAME, inputs=["speed", "valve"])
    check(read(runs), [1], [0, 2])
    with pytest.raises(SeamlineError, match="has the inputs"):
        read([*runs, FRAME[["flow"]]])


def test_a_checkpoint_finds_its_inputs(write):
    shuffled = FRAME.iloc[:, ::-1].assign(extra=1).rename(columns=str.upper)
    for source in (shuffled, read(FRAME), read(FRAME, inputs="flow"), VALUES[:, [1, 2, 0]]):
        (run,) = runs = match_columns(source, ["flow", "speed"], inputs=["valve"])
        assert (run.columns, run.input_columns) == (["flow", "speed"], ["valve"])
        check(runs, [1, 2], [0])
    (run,) = read(VALUES, inputs=1)
    for source in (VALUES, FRAME, write(FRAME.to_csv(header=False, index=False)), run):
        check(match_columns(source, run.columns, inputs=run.input_columns), [0, 2], [1])
    assert match_columns(read(FRAME, inputs="valve"), ["flow"])[0].inputs is None
    with pytest.raises(SeamlineError, match="no column 'valve'"):
        match_columns(FRAME[["flow"]], ["flow"], inputs=["valve"])


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (FRAME, {"inputs": "valv"}, "no column 'valv'.*Did you mean 'valve'"),
        (VALUES, {"inputs": 3}, "no column '3'"),
        (FRAME, {"inputs": [1.5]}, "data.inputs must be"),
        (FRAME, {"inputs": "valve", "columns": ["Valve", "flow"]}, "one role"),
        (VALUES, {"inputs": 0, "columns": [0, 1]}, "one role"),
        (FRAME, {"inputs": "valve", "time": "valve"}, "one role"),
        (FRAME, {"inputs": "valve", "id": "valve"}, "one role"),
        (FRAME, {"inputs": [0, 1, 2]}, "no channel left"),
        (VALUES, {"inputs": [0, 1, 2]}, "no channel left"),
        (FRAME.assign(time=range(40), n=range(40)), {"inputs": [0, 1, 2]}, "no channel left"),
        (FRAME.assign(mode="on"), {"inputs": "mode"}, "'mode' is in data.inputs.*numbers"),
        (FRAME.assign(valve=np.nan), {"inputs": "valve"}, "input 'valve' is missing"),
        (FRAME.assign(valve=np.inf), {"inputs": "valve"}, "'valve'.*infinite"),
        (VALUES * [np.inf, 1, 1], {"inputs": 0}, "infinite"),
        (Series(VALUES, "mine", list("abc"), inputs=VALUES[:5]), {}, "inputs of length 5"),
        (Series(VALUES, "mine", list("abc"), inputs=VALUES), {}, "input_columns"),
    ],
)
def test_refusals(source, settings, message):
    with pytest.raises(SeamlineError, match=message):
        read(source, **settings)
