"""Scaling without the future, against closed forms."""

import numpy as np
import pytest

from seamline.model.scaling import Scaling
from seamline.model.stream.scaling import CausalScaling


def learned(between, each_run=None, gains=1):
    rng, scaling = np.random.default_rng(0), Scaling(2)
    runs = [rng.normal([rng.normal() * between, 0], gains**at, (500, 2)) for at in range(10)]
    scaling.learn(runs, outliers=6.1, drift=True, each_run=each_run)
    return scaling


def streamed(scaling, values, recurs=True, partial=False):
    causal, pieces = CausalScaling(scaling, recurs, partial, 0, 1), []
    for row in range(len(values) + 1):
        scaled, seen, finished = causal.push(values[row : row + 1], last=row == len(values))
        pieces.append((scaled[:finished], seen[:finished]))
    return [np.concatenate(each) for each in zip(*pieces, strict=True)]


def test_spikes_and_short_gaps_are_treated_as_in_a_whole_run():
    scaling, values = learned(0), np.random.default_rng(1).normal(size=(400, 2))
    values[[0, 1, 70, 200, 201, 399], 0] += 40
    values[:3, 1] = values[100:104, 1] = values[-9:, 1] = np.nan
    (scaled, seen), expected = streamed(scaling, values), scaling(values)
    assert not seen[[70, 200, 201], 0].any()
    np.testing.assert_array_equal(seen, expected.seen)
    np.testing.assert_allclose(scaled, expected.values, atol=1e-6)


def test_a_long_gap_holds_its_last_value_until_its_end_is_near():
    values = np.zeros((60, 2))
    values[10:40, 0], values[40:, 0] = np.nan, 5
    scaled = streamed(Scaling(2), values)[0][:, 0]
    np.testing.assert_allclose(scaled, [0] * 36 + [1, 2, 3, 4] + [5] * 20)


def test_a_run_with_its_own_scale_goes_by_its_rows_so_far():
    scaling = learned(1000, "standardised")
    values = np.random.default_rng(1).normal([80, 0], [1.3, 1], (900, 2))
    scaled = streamed(scaling, values)[0] * np.sign(scaling.scale.numpy())
    for row in (0, 30, 49, 50, 300, 899):
        so_far = values[: max(row + 1, 50), 0]  # the first tenth of a usual run goes together
        expected = (values[row, 0] - so_far.mean()) / so_far.std()
        assert scaled[row, 0] == pytest.approx(expected, abs=0.01)
    np.testing.assert_allclose(scaled[-1], (values[-1] - values.mean(0)) / values.std(0), atol=1e-5)


def test_a_first_regime_keeps_its_level_where_runs_differ_little():
    scaling, values = learned(0, "centred"), np.full((100, 2), 1.0)
    assert abs(streamed(scaling, values)[0][0]).min() > 0.6


def test_regimes_in_order_go_by_the_first_rows():
    scaling, values = learned(100), np.random.default_rng(1).normal([80, 0], 1, (300, 2))
    values[150:, 0] += 2
    scaled, seen = streamed(scaling, values, recurs=False)
    level = np.median(values[:50, 0]) + float(scaling.rise[0])
    assert seen.all()
    expected = (values[:, 0] - level) / float(scaling.scale[0])
    np.testing.assert_allclose(scaled[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize(("partial", "gains"), [(True, 1), (False, 1.3)])
def test_they_do_without_a_channel_whose_units_the_first_rows_cannot_tell(partial, gains):
    seen = streamed(learned(100, gains=gains), np.zeros((80, 2)), False, partial)[1]
    assert seen.any(0).tolist() == [False, True]
