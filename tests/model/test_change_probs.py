"""The probabilities that a result shows, and its intervals."""

from types import SimpleNamespace

import numpy as np
import pytest
from stream.pushing import kept

from seamline.model.change_probs import shown_change_probs


def widened(probs, changes, sharpness):
    posterior = SimpleNamespace(change_probs=probs, regime_probs=None, sharpness=sharpness)
    return shown_change_probs(posterior, changes, {})


def test_a_peak_is_blurred_by_a_laplace_kernel_and_keeps_its_mass():
    probs, rows = np.zeros(2001), np.arange(2001)
    probs[490:510], probs[1500] = 0.8 / 20, 1
    found = widened(probs, [500, 1500], sharpness=0.5)
    kernel = 0.5 ** (2 * np.abs(rows - 1000) / np.sqrt((10**2 - 0.25) * 3))
    expected = np.convolve(probs * (rows < 1000), kernel / kernel.sum(), "same") + (rows == 1500)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_no_mass_is_lost_where_peaks_crowd():
    probs = np.append(0, np.random.default_rng(0).random(29) / 10)
    found = widened(probs, [5, 12, 25], sharpness=0.25)
    assert found[0] == 0 and found.std() < probs.std()
    np.testing.assert_allclose(*(np.add.reduceat(each, [0, 9, 19]) for each in (found, probs)))


@pytest.mark.parametrize("sharpness", [0.25, 0.55])
def test_many_unlikely_rows_do_not_outweigh_a_peak(sharpness):
    probs = np.append(0, np.full(599, 0.005 / 600))
    probs[298:303] = 0.199
    found = widened(probs, [300], sharpness)
    assert found[280:321].sum() > 0.9


@pytest.mark.parametrize("name", ["format-3-known", "format-3-order", "format-6-known"])
def test_an_interval_is_read_from_the_probabilities_that_are_shown(name):
    model, values = kept(name)
    result = model.segment(values)
    assert model.network.prior.sharpness < 1
    for low, high in result.intervals(0.9):
        assert result.change_probs[low + 1 : high].sum() < 0.91
        assert result.change_probs[low : high + 1].sum() > 0.89
