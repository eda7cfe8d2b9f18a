"""Text as a categorical channel."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seamline import SeamlineError, Series, read
from seamline.data import drop_constant, is_single, match_columns, one_hot

RNG = np.random.default_rng(0)
LEVELS = ["blue", "green", "red"]
CODES = RNG.integers(3, size=60)
WORDS = [LEVELS[code] for code in CODES]
FRAME = pd.DataFrame({"colour": WORDS, "weight": RNG.normal(size=60).round(3)})


def words(run, name="colour"):
    codes = run.values[:, run.columns.index(name)]
    return [None if np.isnan(code) else run.categories[name][int(code)] for code in codes]


def test_text_beside_numbers_is_a_channel_only_if_named(write):
    for source in (FRAME, write(FRAME.to_csv(index=False))):
        assert read(source)[0].columns == ["weight"] and not read(source)[0].categories
        (run,) = read(source, columns=["weight", "colour"])
        assert run.categories == {"colour": LEVELS}
        assert_array_equal(run.values, np.c_[FRAME["weight"], CODES])


@pytest.mark.parametrize(
    "beside",
    [
        {},
        {"time": np.arange(60)},
        {"year": np.arange(1950, 2010)},
        {"day": np.arange(1, 61)},
        {"n": np.arange(1, 61)},
        {"date": pd.date_range("2024-01-01", periods=60)},
        {"remark": [f"seen by {a}{b}" for a in "abcdef" for b in "abcdefghij"]},
        {"label": CODES % 2},
        {"empty": None},
    ],
    ids=lambda beside: "".join(beside),
)
def test_text_is_the_data_where_there_are_no_numbers(write, beside):
    frame = pd.DataFrame({**beside, "colour": WORDS})
    for source in (frame, write(frame.to_csv(index=False)), write(frame.to_csv(sep=";"), "b.csv")):
        (run,) = read(source)
        assert run.columns == ["colour"] and words(run) == WORDS
        assert (run.time is not None) == bool(beside.keys() & {"time", "year", "day", "date"})


@pytest.mark.parametrize(
    ("levels", "header"),
    [
        *product([["light rain", "sun", "None"], ["rest", "1", "lift"], "ACG"], [True, False]),
        (["stage 1", "stage 2", "stage 3"], True),
    ],
)
def test_a_file_of_nothing_but_text(write, levels, header):
    cells = [levels[code] for code in CODES]
    (run,) = read(write("activity\n" * header + "\n".join(cells) + "\n"))
    assert words(run, "activity" if header else "column 0") == cells


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        tuple,
        np.array,
        lambda cells: np.array(cells, "S"),
        lambda cells: np.array(cells, object),
        lambda cells: [[cell] for cell in cells],
        pd.Series,
        pd.Categorical,
        lambda cells: pd.Series(cells, dtype="string"),
        lambda cells: pd.Series(pd.Categorical(cells, ["red", "unused", "green", "blue"])),
    ],
)
def test_strings_in_memory(wrap):
    (run,) = read(wrap(WORDS))
    assert run.categories == {"column 0": LEVELS} and is_single(wrap(WORDS))
    assert_array_equal(run.values[:, 0], CODES)


@pytest.mark.parametrize("title", ["Sorter,\n,\n", "# Exported: 2024-01-03\n", "Sorter 2024\n\n"])
def test_a_title_over_text(write, title):
    (run,) = read(write(title + FRAME.assign(weight=WORDS[::-1]).to_csv(index=False)))
    assert words(run) == WORDS and words(run, "weight") == WORDS[::-1]


def test_levels_that_are_spelt_nearly_alike_are_reported(caplog):
    assert read([*WORDS, "RED"])[0].categories == {"column 0": ["RED", *LEVELS]}
    assert "'RED', 'red' in 'column 0' are separate categories" in caplog.text


def test_every_column_of_an_array_is_data():
    (run,) = read(FRAME.to_numpy())
    assert_array_equal(run.values, np.c_[CODES, FRAME["weight"]])


def test_paths_that_repeat_stay_paths(write, tmp_path):
    assert len(read([str(write("1\n5\n", "log"))] * 2)) == 2
    with pytest.raises(SeamlineError, match="does not exist"):
        read([str(tmp_path / "absent.csv")] * 2)


def test_missing_cells(write):
    text = "c,x\nb,1\n,2\nNA,3\n a ,4\n?,5\nnone,6\nERR,7\nb,8\nb,\n"
    (run,) = read(write(text), columns=["c", "x"], missing="err")
    assert words(run, "c") == ["b", None, None, "a", None, "none", None, "b", "b"]
    for gap in (None, np.nan):
        assert words(read([gap, "a", "b", gap, "a"])[0], "column 0") == [None, "a", "b", None, "a"]


def test_all_runs_share_one_list(write):
    parts = [["red", "red", "green"], ["blue", "red", "blue"], [None] * 3]
    frames = [pd.DataFrame({"colour": part, "x": [0.5, 0.1, 0.7]}) for part in parts]
    files = [write(frame.to_csv(), f"{at}.csv") for at, frame in enumerate(frames)]
    long = pd.concat(frame.assign(run=at) for at, frame in enumerate(frames))
    for source, key in ((frames, None), (files, None), (long, "run")):
        runs = read(source, columns=["colour", "x"], id=key)
        assert [run.categories for run in runs] == [{"colour": LEVELS}] * 3
        assert [words(run) for run in runs] == parts
    assert [words(run, "column 0") for run in read([*parts[:2], WORDS])] == [*parts[:2], WORDS]


def test_a_run_may_hold_only_the_levels_that_are_numbers():
    stages = [["rest", "1", "lift", "rest"] * 3, [2, 1, 1, 2]]
    runs = read([pd.DataFrame({"stage": part}) for part in stages], columns="stage")
    assert [words(run, "stage") for run in runs] == [stages[0], ["2", "1", "1", "2"]]
    with pytest.raises(SeamlineError, match="holds numbers, but other series have text"):
        read([FRAME, FRAME.assign(colour=0.5)], columns="colour")


def test_categories_go_with_their_channel():
    runs = read(FRAME.assign(site="north"), columns=["site", "colour", "weight"])
    assert drop_constant(runs)[0].categories == {"colour": LEVELS}
    assert read(runs, columns="weight")[0].categories == {}
    with pytest.raises(SeamlineError, match=r"'colour' is in data\.inputs"):
        read(runs, inputs="colour")


@pytest.mark.parametrize("bad", [2, 50])
def test_numbers_with_bad_cells_are_no_categories(bad):
    frame = pd.DataFrame({"x": ["ERR"] * bad + FRAME["weight"].astype(str).tolist()[bad:]})
    with pytest.raises(SeamlineError, match="'ERR' is not a number like the others"):
        read(frame, columns="x")


def test_free_text_is_refused():
    frame = pd.DataFrame({"remark": [f"entry no{at}" for at in range(60)]})
    with pytest.raises(SeamlineError, match="'remark' looks like free text"):
        read(frame, columns="remark")
    with pytest.raises(SeamlineError, match="repeating categories"):
        read(frame)


def test_codes_given_by_hand_are_checked():
    with pytest.raises(SeamlineError, match="row 1, column 'c': 2 is none of the categories"):
        read(Series(np.c_[[0.0, 2.0]], "mine", ["c"], categories={"c": ["a", "b"]}))


def test_a_counter_beside_one_word_is_still_the_data():
    assert read(pd.DataFrame({"site": "north", "total": range(30)}))[0].columns == ["total"]


def test_a_channel_may_hold_only_unseen_levels():
    levels = {"colour": ["pink"]}
    (run,) = match_columns(FRAME, ["colour", "weight"], categories=levels)
    assert words(run) == [None] * 60
    with pytest.raises(SeamlineError, match="none of the categories that the model"):
        match_columns(FRAME, ["colour"], categories=levels)


def test_one_hot():
    frame = FRAME.assign(x=np.cos(np.arange(60)), colour=[None, *WORDS[1:]])
    (run,) = read(frame, columns=["colour", "weight"], inputs="x")
    expected = pd.get_dummies(frame["colour"], dtype=float).to_numpy(copy=True)
    expected[0] = np.nan
    wide = one_hot(run)
    assert wide.columns == ["colour=blue", "colour=green", "colour=red", "weight"]
    assert_array_equal(wide.values, np.c_[expected, frame["weight"]])
    assert wide.inputs is run.inputs and one_hot(wide) is wide


def test_a_checkpoint_keeps_its_own_codes(write, caplog):
    levels = {"colour": ["red", "pink", "blue"]}
    frame = FRAME.rename(columns=str.upper)
    sources = [frame, write(frame.to_csv()), read(frame, columns=[0, 1]), frame.to_numpy()]
    for source in sources:
        caplog.clear()
        (run,) = match_columns(source, ["colour", "weight"], categories=levels)
        assert run.categories == levels
        assert_array_equal(run.values[:, 0], np.array([2, np.nan, 0])[CODES])
        assert caplog.text.count("read 'green' in 'colour' as missing") == 1
        with pytest.raises(SeamlineError, match=r"not a number|holds text"):
            match_columns(source, ["colour", "weight"])
    (run,) = match_columns(CODES, ["colour"], categories={"colour": LEVELS})
    assert words(run) == WORDS
