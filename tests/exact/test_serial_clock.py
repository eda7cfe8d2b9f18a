"""A clock counts a spreadsheet's serial dates alike as numbers and as dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from seamline import Series, read
from seamline.exact.clock import Clock


@pytest.mark.parametrize("trained_on", [0, 1])
def test_serial_dates_fit_a_clock_of_either_kind(trained_on):
    days = 45361.5 + np.arange(30) / 24
    (dated,) = read(pd.DataFrame({"timestamp": days, "x": np.sin(days)}))
    runs = [Series(dated.values, "numbers", ["x"], days), dated]
    clock = Clock.of(runs[trained_on])
    assert all(map(clock.reads, runs))
    assert_allclose(clock(runs[0]), clock(runs[1]), rtol=0, atol=1e-6)


def test_serial_dates_in_single_precision_fall_in_their_months():
    dates = np.arange("2024-01-01", "2025-01-01", dtype="M8[D]")
    days = (45292 + np.arange(len(dates))).astype(np.float32)
    months = Clock("months")(Series(np.zeros((len(days), 1)), "days", ["x"], days))
    assert months.tolist() == dates.astype("M8[M]").astype(int).tolist()
