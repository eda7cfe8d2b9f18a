"""Stacked headers, confidences, and columns that only tell the time."""

import numpy as np
import pandas as pd
import pytest

import seamline
from seamline import SeamlineError

RNG = np.random.default_rng(0)


def poses(*levels, scorer="net"):
    names = ["scorer", *["individuals", "bodyparts"][-len(levels) :], "coords"]
    header = pd.MultiIndex.from_product([[scorer], *levels, ["x", "y", "likelihood"]], names=names)
    frame = pd.DataFrame(RNG.normal(100, 9, (40, len(header))).round(2), columns=header)
    frame.iloc[:, 2::3] = 0.9
    frame.iloc[10:15, -1] = 0.3
    return frame


def test_channels_name_their_body_part_and_doubtful_points_are_missing(write):
    frame = poses(["nose", "tail"])
    (run,) = seamline.read(path := write(frame.to_csv()))
    assert run.columns == ["nose x", "nose y", "tail x", "tail y"]
    expected = frame.to_numpy()[:, [0, 1, 3, 4]]
    assert seamline.read(path, min_confidence=0.2)[0].values.tolist() == expected.tolist()
    expected[10:15, 2:] = np.nan
    np.testing.assert_array_equal(run.values, expected)
    np.testing.assert_array_equal(seamline.read(path, "tail y")[0].values, expected[:, 3:])


def test_body_parts_are_matched_by_name_whatever_the_order_and_the_scorer(write):
    frame = poses(["nose", "tail"])
    turned = frame.iloc[:, [3, 4, 5, 0, 1, 2]].rename(columns={"net": "other"})
    one, other = seamline.read(
        [write(frame.to_csv(), "a.csv"), write(turned.to_csv().replace("\n", "\n\n", 2), "b.csv")]
    )
    np.testing.assert_array_equal(one.values, other.values)


def test_one_body_part_or_several_animals_in_one_header(write):
    (run,) = seamline.read(write(poses(["ann", "bo"], ["nose", "tail"]).to_csv()))
    assert seamline.read(write(poses(["nose"]).to_csv()))[0].columns == ["nose x", "nose y"]
    assert run.columns[::2] == ["ann nose x", "ann tail x", "bo nose x", "bo tail x"]


def test_the_names_of_the_last_line_still_find_their_columns(write):
    frame = poses(["nose", "tail"])
    (run,) = seamline.read(write(frame.to_csv()), ["x (2)", "y (2)", "likelihood (2)"])
    assert run.values.tolist() == frame.to_numpy()[:, 3:].tolist()


@pytest.mark.parametrize("units", ["", "s,mm,mm,mm,mm\n"])
def test_merged_cells_above_the_names(write, units):
    rows = "".join(f"{at / 2},{at % 3},{at % 4},{at % 5},{at % 7}\n" for at in range(20))
    (run,) = seamline.read(write(f"Trial 3\n,hip,,knee,\ntime,X,Y,X,Y\n{units}{rows}"))
    assert (run.columns, run.time[1]) == (["hip X", "hip Y", "knee X", "knee Y"], 0.5)


@pytest.mark.parametrize(
    "names", [["nose.x", "nose.y", "nose.score"], ["x_0", "y_0", "c_0"], ["X", "Y", "confidence"]]
)
def test_other_spellings_of_a_confidence(names):
    frame = pd.DataFrame(np.c_[RNG.normal(size=(9, 2)), np.arange(9) % 2], columns=names)
    (run,) = seamline.read(frame)
    assert run.columns == names[:2]
    assert np.isnan(run.values).all(1).tolist() == [True, False] * 4 + [True]


def test_a_score_that_is_no_confidence_stays():
    frame = pd.DataFrame(
        RNG.uniform(size=(9, 6)), columns=[*"xy", "score", "a x", "a y", "a score"]
    )
    frame["a score"] *= 100
    assert seamline.read(frame)[0].columns == list(frame)


def test_two_animals_are_two_series_on_the_clock_of_the_frames():
    frame = pd.DataFrame({"track": ["a", "b"] * 50, "frame_idx": np.arange(100) // 2})
    frame[["x", "y"]] = RNG.normal(size=(100, 2)) + 50 * (frame.track == "b").to_numpy()[:, None]
    frame = frame.drop([10, 31])
    for table in frame, frame.drop(columns="frame_idx"):
        with pytest.raises(SeamlineError, match=r"Set data.id=track"):
            seamline.read(table)
    first, _ = seamline.read(frame, id="track")
    assert (first.columns, first.time.tolist()) == (["x", "y"], np.delete(range(50), 5).tolist())


ROWS = np.delete(np.arange(330), RNG.choice(330, 30, replace=False))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("FrameNumber", ROWS),
        ("pkt", ROWS + 7),
        ("host_ms", 1e5 + 100 * ROWS + RNG.normal(0, 150, 300)),
        ("lsl", 5e4 + ROWS / 10 + RNG.normal(0, 0.005, 300)),
    ],
)
def test_a_counter_with_gaps_or_a_second_clock_is_no_channel(name, values):
    frame = pd.DataFrame({"time": ROWS / 10, name: values, "x": RNG.normal(size=300)})
    assert seamline.read(frame)[0].columns == ["x"]


def test_a_measurement_that_only_ever_rises_is_a_channel():
    frame = pd.DataFrame({"time": np.arange(300), "x": RNG.normal(size=300)})
    frame["distance"] = np.cumsum(np.repeat([1.0, 1.05], 150))
    frame["parts"] = np.cumsum(RNG.poisson(2, 300))
    assert seamline.read(frame)[0].columns == ["x", "distance", "parts"]
