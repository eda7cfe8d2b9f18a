"""What is said of a change, against what was put there."""

import re

import numpy as np
import pandas as pd
import pytest
from report.made_up import result
from scipy.signal import lfilter

pytestmark = pytest.mark.filterwarnings("error")

ROW = np.arange(1000)
AFTER = ROW >= 500
NOTHING = "no clear difference in level, slope, spread, period or correlation"
NUMBER = r"(-?\d[\d,]*(?:\.\d+)?(?:e[+-]\d+)?)"


def told(channels, changes=(500,), **more):
    values = np.column_stack(list(channels.values())).astype(float)
    kinds = np.arange(len(changes) + 1) % 2
    found = result(changes, len(values), kinds=kinds, values=values, columns=channels, **more)
    return found.to_frame().change.tolist()[1:]


def says(text, form, *truth, within):
    match = re.fullmatch(re.escape(form).replace(r"\#", NUMBER), text)
    assert match, text
    numbers = [float(number.replace(",", "")) for number in match.groups()]
    assert numbers == pytest.approx(truth, abs=within), text


def noise(seed=0, rho=0.0, rows=1000):
    white = np.random.default_rng(seed).normal(size=rows)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], white)


def cycle(before, after):
    return np.sin(2 * np.pi * np.cumsum(1 / np.where(AFTER, after, before)))


# How to make the channel from a generator, what is said, the true figures, and their tolerance.
KINDS = {
    "level": (lambda g: g.normal(20 + 4 * AFTER), "level # → #", 20, 24, 0.2),
    "offset": (lambda g: g.normal(1e9 + 4 * AFTER), "level # → #", 1e9, 1e9 + 4, 0.2),
    "tiny": (lambda g: g.normal(4 * AFTER) * 1e-9, "level # → #", 0, 4e-9, 2e-10),
    "Cauchy": (lambda g: g.standard_cauchy(1000) + 4 * AFTER, "level # → #", 0, 4, 0.5),
    "rounded": (lambda g: g.normal(20 + 2 * AFTER, 0.3).round(), "level # → #", 20, 22, 0.1),
    "under a cycle": (lambda g: g.normal(cycle(25, 25) + AFTER, 0.2), "level # → #", 0, 1, 0.1),
    "spread": (lambda g: g.normal(0, 0.2 + 0.9 * AFTER), "spread # → #", 0.2, 1.1, 0.11),
    "rate": (lambda g: g.poisson(0.05 + 0.45 * AFTER), "rate # → #", 0.05, 0.5, 0.1),
    "events": (lambda g: g.random(1000) < 0.1 * AFTER, "rate # → #", 0, 0.1, 0.05),
    "bend": (lambda g: g.normal(np.cumsum(0.1 + 0.4 * AFTER)), "slope # → # a row", 0.1, 0.5, 0.01),
    "drop": (lambda g: g.normal(0.1 * ROW - 8 * AFTER), "jump # → #", 50, 42, 0.4),
    "period": (lambda g: g.normal(cycle(40, 25), 0.3), "period # → # rows", 40, 25, 1),
    "halved": (lambda g: g.normal(cycle(24, 12), 0.3), "period # → # rows", 24, 12, 0.5),
    "clean cycle": (lambda g: cycle(40, 25), "period # → # rows", 40, 25, 0.5),
    "memory": (
        lambda g: np.where(AFTER, noise(g, 0.8), noise(g)), "autocorrelation # → #", 0, 0.8, 0.15
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_change_is_named_and_the_steady_channel_is_not(kind):
    make, form, *truth, within = KINDS[kind]
    for seed in range(3):
        (text,) = told({"idle": noise(9, 0.7), "a": make(np.random.default_rng(seed))})
        says(text, f"a: {form}", *truth, within=within)


@pytest.mark.parametrize(
    "make",
    [
        lambda g, rows: noise(g, 0, rows),
        lambda g, rows: noise(g, 0.9, rows),
        lambda g, rows: noise(g, -0.8, rows),
        lambda g, rows: noise(g, 0, rows).cumsum(),
        lambda g, rows: g.standard_cauchy(rows),
        lambda g, rows: g.poisson(0.2, rows),
        lambda g, rows: g.normal(np.sin(np.arange(rows) / 3), 0.3),
        lambda g, rows: g.normal(np.arange(rows) / 10),
        lambda g, rows: np.arange(rows) / 10,
        lambda g, rows: np.where(g.random(rows) < 0.4, np.nan, noise(g, 0.8, rows)),
    ],
)
def test_steady_channels_are_seldom_named(make):
    texts = told({"a": make(np.random.default_rng(0), 30_000)}, range(300, 30_000, 300))
    assert sum(text.startswith("no clear difference") for text in texts) >= 93
    assert texts.count(NOTHING) >= 85


def test_a_faint_difference_is_offered_as_a_guess():
    (text,) = told({"a": np.tile([1, 1, -1, -1], 250) + 0.2 * AFTER})
    says(text, "no clear difference; perhaps a: level # → #", 0, 0.2, within=0.01)


def test_a_wandering_channel_can_still_jump():
    walk = noise().cumsum() + 30 * AFTER
    says(told({"a": walk})[0], "a: jump # → #", walk[499], walk[500], within=4)


def test_a_cycle_that_stops():
    (text,) = told({"a": np.where(AFTER, noise() * 0.7, cycle(20, 20))})
    assert text == "a: period 20 rows → none"


def test_a_period_that_comes_round_only_four_times():
    row = np.arange(200)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        phase = rng.uniform(0, 7) + 2 * np.pi * np.cumsum(1 / np.where(row < 100, 25, 11))
        (text,) = told({"a": rng.normal(np.sin(phase), 0.25)}, [100])
        says(text, "a: period # → # rows", 25, 11, within=2)


def test_a_correlation_alone():
    second = np.where(AFTER, 0.8 * noise() + 0.6 * noise(1), noise(1))
    (text,) = told({"a": noise(), "idle": noise(2), "b": second})
    says(text, "a and b: correlation # → #", 0, 0.8, within=0.1)


def test_of_many_channels_the_strongest_are_named_and_the_rest_counted():
    channels = {f"c{index}": noise(index) for index in range(300)}
    for index, step in ((7, 2), (50, 9), (51, 3), (120, 6), (299, 2)):
        channels[f"c{index}"] += step * AFTER
    form = "5 of 300 channels: c50: level # → #; c120: level # → #; c51: level # → #; and 2 more"
    says(told(channels)[0], form, 0, 9, 0, 6, 0, 3, within=0.2)


@pytest.mark.parametrize(
    ("time", "per"),
    [
        (np.datetime64("2024-01-01") + ROW, "a day"),
        (np.datetime64("2024-01") + ROW, "a month"),
        (ROW.astype("m8[s]"), "a second"),
        (
            pd.date_range("2024-10-26", periods=1000, freq="h", tz="Europe/Paris").to_numpy(),
            "an hour",
        ),
        (ROW + 1000, "per unit of time"),
        (np.zeros(1000), "a row"),
        (np.array([f"step {row}" for row in ROW]), "a row"),
    ],
)
def test_slopes_are_in_the_times_own_unit(time, per):
    (text,) = told({"a": np.cumsum(0.1 + 0.4 * AFTER) + noise() / 5}, time=time)
    assert text == f"a: slope 0.10 → 0.50 {per}"


def test_a_line_is_steady_where_only_its_sampling_changes():
    time = np.cumsum(np.where(AFTER, 1, 10))
    assert told({"a": 0.1 * time + noise()}, time=time) == [NOTHING]


def test_the_season_is_taken_out():
    season = 20 * np.sin(ROW / 100)
    channels = {"a": season + noise() + 2 * AFTER, "b": season + noise(1)}
    (text,) = told(channels, season=np.column_stack([season, season]))
    says(text, "a: level # → #", 0, 2, within=0.2)


def test_inputs_explain_the_channels():
    x = 10 + noise(5).cumsum() / 5 + 5 * AFTER
    inputs = {"fixed": np.ones(1000), "x": np.where(ROW % 50, x, np.nan)}
    channels = {"y": (1 + AFTER / 2) * x + noise() / 2, "follower": 3 * x + noise(1)}
    says(told(channels, inputs=inputs)[0], "y per x: # → #", 1, 1.5, within=0.06)
    (text,) = told({"y": 2 * x + noise() / 2 + 9 * AFTER}, inputs=inputs)
    before, after = map(float, re.fullmatch(f"y: level {NUMBER} → {NUMBER}", text).groups())
    assert after - before == pytest.approx(9, abs=0.5)


def test_an_input_that_steps_with_its_channel_explains_the_step():
    assert told({"y": noise() + 9 * AFTER}, inputs={"valve": 1.0 * AFTER}) == [NOTHING]


@pytest.mark.parametrize(
    ("before", "after", "text"),
    [
        ([7, 2, 1], [1, 1, 8], "c: mostly red (70%) → mostly blue (80%)"),
        ([10, 0, 0], [0, 10, 0], "c: red → green"),
        ([7, 3, 0], [6, 2, 2], "c: share of blue 0% → 20%"),
        ([7, 2, 1], [7, 2, 1], NOTHING),
    ],
)
def test_categories_are_told_as_shares(before, after, text):
    rng = np.random.default_rng(0)
    sides = [rng.permutation(np.repeat(range(3), 50 * np.array(n))) for n in (before, after)]
    categories = {"c": ["red", "green", "blue"]}
    assert told({"c": np.concatenate(sides)}, categories=categories) == [text]


def test_noiseless_steps_down_to_one_row():
    steps = np.repeat([0, 1, 2, 0.1], [10, 1, 1, 10])
    assert told({"a": steps, "flat": np.full(22, 0.1)}, [10, 11, 12]) == [
        "a: level 0.0 → 1.0",
        "a: level 1.0 → 2.0",
        "a: level 2.0 → 0.1",
    ]


def test_brief_segments_borrow_the_noise_of_the_rest():
    texts = told({"a": noise() + 10 * (ROW // 2 % 2), "idle": noise(1)}, range(2, 1000, 2))
    assert np.mean([text.startswith("a: level") for text in texts]) > 0.95
    assert np.mean(["idle" in text for text in texts]) < 0.02


def test_missing_values():
    holed = np.where(ROW % 2, np.nan, noise() + 4 * AFTER)
    (text,) = told({"empty": np.full(1000, np.nan), "a": holed})
    says(text, "a: level # → #", 0, 4, within=0.2)
    lost = np.where(AFTER, np.nan, noise())
    assert told({"a": lost}) == ["a: missing 0% → 100%"]


def test_a_long_series_is_read_in_stretches_from_end_to_end(monkeypatch):
    monkeypatch.setattr("seamline.report.estimates._CELLS", 10_000)
    slopes = np.repeat([0.001, 0.003], 50_000)
    (text,) = told({"a": slopes.cumsum() + noise(rows=100_000)}, [50_000])
    assert text == "a: slope 0.0010 → 0.0030 a row"
