"""What can be pushed, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from stream.pushing import Whole, kept, pushed

import seamline
from seamline import SeamlineError

FORMS = {
    "frame": lambda frame, row: frame.iloc[row : row + 1],
    "polars": lambda frame, row: pl.DataFrame(frame.iloc[row : row + 1].to_dict("list")),
    "row of a frame": lambda frame, row: frame.iloc[row],
    "mapping": lambda frame, row: frame.iloc[row].to_dict(),
    "list": lambda frame, row: frame.iloc[row][["a", "B"]].tolist(),
    "numbered frame": lambda frame, row: pd.DataFrame([frame.iloc[row][["a", "B"]].tolist()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_row_is_matched_by_its_names_in_any_form(form):
    model, values = kept("format-6-known")
    frame = pd.DataFrame({"note": "fine", "B": values[:, 1], "a": values[:, 0]})
    stream = model.stream()
    found = Whole([*(stream.push(FORMS[form](frame, row)) for row in frame.index), stream.close()])
    assert found.regimes == pushed(model.stream(), values).regimes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.ones((4, 3)), "3 channels where 2"),
        (np.ones((2, 2, 2)), "has shape"),
        ([1, np.inf], "column 'b': the value is infinite"),
        ({"a": 1}, "no column 'b'"),
        ({"a": [1, 2], "b": 1}, "unequal length"),
        ({"a": [1, "off"], "b": [1, 2]}, "row 1, column 'a': 'off' is not a number"),
        (pd.DataFrame([[1, 2, 3]], columns=["a", "a", "b"]), "two columns of one name"),
        ("run.csv", "seamline.read"),
        (None, "seamline.read"),
    ],
)
def test_a_refused_push_says_why_and_loses_nothing(rows, message):
    model, values = kept("format-6-known")
    stream = model.stream()
    first = stream.push(values[:50])
    with pytest.raises(SeamlineError, match=message):
        stream.push(rows)
    found = Whole([first, *pushed(stream, values[50:]).updates])
    assert found.regimes == pushed(model.stream(), values).regimes


@pytest.fixture(scope="module")
def shop():
    """Hourly, with a trend, a daily season, an input, a category, and a week without rows."""
    rng = np.random.default_rng(0)
    hours = np.r_[0:200, 370:770]
    later, price = hours >= 500, rng.normal(size=len(hours))
    sales = 0.01 * hours + 3 * np.sin(hours * np.pi / 12) + 2 * price + 4 * later
    frame = pd.DataFrame(
        {
            "time": pd.Timestamp("2024-01-01 05:00") + pd.to_timedelta(hours, "h"),
            "sales": sales + rng.normal(0, 0.3, len(hours)),
            "price": price,
            "till": np.where(rng.random(len(hours)) < 0.2 + 0.6 * later, "card", "cash"),
        }
    )
    overrides = ["data.inputs=[price]", "data.columns=[sales,till]", "trainer.max_steps=2"]
    model = seamline.fit(frame, 2, periods=["day"], overrides=overrides)
    assert model._network.architecture.covariates.dated and model._categories
    return model, frame


def test_seasons_trends_inputs_and_categories_are_those_of_the_whole_run(shop):
    model, frame = shop
    (expected,) = model.segment(frame).changepoints
    broken = frame.copy()
    broken.loc[[0, 1, 40], "time"], broken.loc[41, "price"], broken.loc[42, "till"] = (
        None,
        None,
        "?",
    )
    zoned = frame.assign(time=frame.time.dt.tz_localize("Asia/Tokyo"))
    forms = frame.set_index("time"), zoned, zoned.astype({"time": str}), pl.from_pandas(zoned)
    for each in (frame, broken, *forms):
        found = pushed(model.stream(), each, [1, 40, 41, 200, 333])
        assert found.changepoints == [expected] and not found.warnings
        assert abs(found.updates[-1].fit) < 3
    series = seamline.read(frame, inputs=["price"], columns=["sales", "till"])[0]
    assert model.stream().push(series).changepoints == [expected]
    array = np.c_[series.values, series.inputs]
    assert model.stream().push(array, time=series.time).changepoints == [expected]


def test_a_dated_season_needs_its_times(shop):
    model, frame = shop
    with pytest.raises(SeamlineError, match="follows a time column"):
        model.stream().push(frame.drop(columns="time"))
    with pytest.raises(SeamlineError, match="time is in seconds"):
        model.stream().push(frame[:3], time=[1, 2, 3])
    with pytest.raises(SeamlineError, match="one for each of the 3 rows"):
        model.stream().push(frame[:3], time=frame.time)
    with pytest.raises(SeamlineError, match="cannot read the time"):
        model.stream().push(frame[:1], time="noon")
    with pytest.raises(SeamlineError, match="none of the categories"):
        model.stream().push([1.0, 7, 0], time=frame.time[0])
