"""Plain series of the kinds that users bring, each with the changes that were put into it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import seamline

CASES = {}


class Case(NamedTuple):
    data: Any
    changes: list[int]
    within: int = 0
    inputs: list[str] | None = None

    @property
    def series(self):
        return seamline.read(self.data, inputs=self.inputs)[0]

    def is_met_by(self, found):
        errors = (abs(a - b) for a, b in zip(found, self.changes, strict=True))
        return len(found) == len(self.changes) and max(errors, default=0) <= self.within


def case(make):
    CASES[make.__name__] = make
    return make


def steps(levels, lengths):
    return np.repeat(np.array(levels, dtype=float), lengths)


def dated(values, frequency, start="2015-01-01"):
    dates = pd.date_range(start, periods=len(values), freq=frequency)
    return pd.DataFrame({"date": dates, "y": values})


@case
def steady_counts(rng):
    return Case(rng.poisson(0.4, 800), [])


@case
def steady_overdispersed_counts(rng):
    return Case(rng.negative_binomial(1, 0.2, 800), [])


@case
def rare_counts(rng):
    return Case(rng.poisson(steps([0.03, 0.6], [500, 300])), [500], 25)


@case
def large_counts(rng):
    return Case(rng.poisson(steps([40, 60, 35], 150)), [150, 300], 2)


@case
def zeros_and_ones(rng):
    return Case(rng.binomial(1, steps([0.1, 0.7], [350, 250])), [350], 12)


@case
def mostly_dry_days(rng):
    wet = rng.random(900) < steps([0.1, 0.6], [500, 400])
    return Case(wet * rng.exponential(5, 900).round(1), [500], 20)


@case
def coarse_sensor(rng):
    return Case((steps([20.1, 21.2], [300, 400]) + 0.25 * rng.normal(size=700)).round(), [300], 2)


@case
def steady_heavy_tails(rng):
    return Case(rng.standard_t(1.5, 700), [])


@case
def steps_in_heavy_tails(rng):
    return Case(steps([0, 5, 1], 250) + rng.standard_cauchy(750), [250, 500], 6)


@case
def one_line(rng):
    return Case(0.02 * np.arange(600) + rng.normal(size=600), [])


@case
def rise_and_fall(rng):
    line = steps([0.05, -0.04, 0.02], [250, 300, 250]).cumsum()
    return Case(line + rng.normal(size=800), [250, 550], 35)


@case
def jump_on_a_slope(rng):
    return Case(0.1 * np.arange(400) + steps([0, 6], [150, 250]) + rng.normal(size=400), [150], 1)


@case
def two_dozen_rows(rng):
    return Case(steps([3, 14, -6], [7, 9, 8]) + 0.7 * rng.normal(size=24), [7, 16])


@case
def staircase_without_noise(rng):
    lengths = rng.integers(6, 14, 8)
    return Case(steps(rng.uniform(0.5, 2, 8).cumsum(), lengths), lengths.cumsum()[:-1].tolist())


@case
def one_step_without_noise(rng):
    row = int(rng.integers(8, 40))
    return Case(steps([5, 2], [row, 50 - row]), [row])


@case
def brief_segments(rng):
    lengths = rng.integers(5, 14, 50)
    levels = 10 * (rng.integers(1, 3, 50).cumsum() % 3)
    values = steps(levels, lengths) + rng.normal(size=lengths.sum())
    return Case(values, lengths.cumsum()[:-1].tolist())


@case
def regular_switching(rng):
    rows = int(rng.integers(7, 16))
    values = steps(10 * (np.arange(40) % 2), rows) + rng.normal(size=40 * rows)
    return Case(values, list(range(rows, 40 * rows, rows)))


@case
def change_in_the_last_rows(rng):
    return Case(steps([0, 14], [146, 4]) + rng.normal(size=150), [146])


@case
def change_in_the_first_rows(rng):
    return Case(steps([15, 0], [3, 150]) + rng.normal(size=153), [3])


@case
def brief_whole_steps_without_noise(rng):
    lengths = rng.integers(4, 7, 6)
    return Case(steps(range(6), lengths), lengths.cumsum()[:-1].tolist())


def _shift_under_a_season(rng, period, rows):
    pattern = np.resize(6 * rng.normal(size=period), rows)
    row = int(0.6 * rows)
    return Case(pattern + steps([0, 5], [row, rows - row]) + rng.normal(size=rows), [row], 1)


@case
def season_of_four(rng):
    return _shift_under_a_season(rng, 4, 80)


@case
def season_of_seven(rng):
    return _shift_under_a_season(rng, 7, 280)


@case
def season_of_twelve(rng):
    return _shift_under_a_season(rng, 12, 144)


@case
def sharp_season_without_dates(rng):
    return _shift_under_a_season(rng, int(rng.integers(20, 53)), 600)


@case
def season_alone(rng):
    return Case(8 * np.sin(np.arange(600) / 7.3) + rng.normal(size=600), [])


@case
def growing_season(rng):
    level = np.linspace(100, 400, 180) * steps([1, 0.8], [110, 70])
    season = np.resize(1 + 0.15 * rng.normal(size=12), 180)
    return Case(dated(level * season + 4 * rng.normal(size=180), "MS"), [110], 1)


@case
def week_and_year(rng):
    days = np.arange(1100)
    seasons = 10 * np.cos(2 * np.pi * days / 365.25) + 6 * (days % 7 > 4)
    return Case(dated(seasons + steps([50, 45], [650, 450]) + rng.normal(size=1100), "D"), [650], 1)


@case
def counts_by_the_hour(rng):
    daily = 20 + 15 * np.sin(2 * np.pi * np.arange(720) / 24)
    return Case(dated(rng.poisson(daily * steps([1, 1.8], [400, 320])), "h"), [400], 8)


@case
def few_of_many_channels(rng):
    values = rng.normal(size=(200, 60))
    values[120:, :2] += 3
    return Case(values, [120], 1)


@case
def few_of_channels_that_share_noise(rng):
    values = rng.normal(size=(240, 20)) + rng.normal(size=(240, 1))
    values[140:, :2] += 3
    return Case(values, [140], 3)


@case
def slopes_in_correlated_channels(rng):
    line = steps([0.05, -0.05], 300).cumsum()[:, None] * [1, 0.5, 0]
    return Case(line + rng.normal(size=(600, 1)) + 0.6 * rng.normal(size=(600, 3)), [300], 25)


@case
def line_read_unevenly(rng):
    time = np.r_[np.arange(0, 600, 12), 600 + np.arange(80), 900 + np.arange(40)]
    return Case(pd.DataFrame({"time": time, "y": 0.1 * time + rng.normal(size=len(time))}), [])


@case
def step_between_gaps(rng):
    time = rng.exponential(size=400).cumsum() + steps([0, 150], [100, 300])
    values = 0.05 * time + steps([0, -6], [260, 140]) + rng.normal(size=400)
    return Case(pd.DataFrame({"time": time, "y": values}), [260], 1)


@case
def random_walk(rng):
    return Case(rng.normal(size=500).cumsum(), [])


@case
def step_in_slow_noise(rng):
    return Case(lfilter([1], [1, -0.9], rng.normal(size=600)) + steps([0, 12], 300), [300])


def _explained(rng, effects):
    x = 5 + lfilter([1], [1, -0.98], rng.normal(size=600))
    z = rng.normal(size=600)
    return pd.DataFrame({"x": x, "z": z, "y": 2 * x + effects * z + 0.5 * rng.normal(size=600)})


@case
def wandering_inputs(rng):
    return Case(_explained(rng, 1.0), [], inputs=["x", "z"])


@case
def effect_of_an_input(rng):
    return Case(_explained(rng, steps([1, -1], [350, 250])), [350], 5, ["x", "z"])


@case
def categories(rng):
    shares = [0.7, 0.2, 0.1], [0.1, 0.2, 0.7]
    words = np.concatenate([rng.choice(["idle", "run", "stop"], 200, p=each) for each in shares])
    return Case(pd.DataFrame({"state": words}), [200], 12)


@case
def many_rare_categories(rng):
    letters = list("abcdefghijklmnopqrst")
    words = np.r_[rng.choice(letters, 200), rng.choice(letters[:4], 200)]
    return Case(pd.DataFrame({"code": words}), [200], 10)


@case
def steady_categories(rng):
    return Case(pd.DataFrame({"state": rng.choice(list("abcde"), 400)}), [])
