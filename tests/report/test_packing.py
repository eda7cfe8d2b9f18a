"""What the page carries of large results. The browser tests read it as the page does."""

import base64
import json
import re
import zlib

import numpy as np
import pytest
from report.made_up import trained

from seamline.report import write_report
from seamline.report.explorer import recordings
from seamline.report.explorer.packing import quantised

pytestmark = pytest.mark.filterwarnings("error")


def restored(block, exponents, centres, codes):
    codes, at = codes.astype(np.int64), np.arange(len(codes)) // block
    counts = centres[at] + np.where(codes % 2, 1, -1) * (codes // 2)
    return np.where(codes, counts * 10.0 ** exponents[at].astype(float), np.nan)


def unpacked(text):
    whole = zlib.decompress(base64.b64decode(text))
    offset = 4 + int.from_bytes(whole[:4], "little")

    def array(named):
        nonlocal offset
        if "array" not in named:
            return named
        size = np.dtype(named["array"]).itemsize
        planes = np.frombuffer(whole, np.uint8, size * named["length"], offset).reshape(size, -1)
        offset += planes.size
        return planes.T.copy().view(named["array"]).ravel()

    return json.loads(whole[4:offset], object_hook=array)


def carried(results, folder):
    html = write_report(results, folder)[0].read_text(encoding="utf-8")
    found = re.findall(r'id="recording-(\d+)">([^<]*)<', html)
    return {int(index): unpacked(text) for index, text in found}


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1, 1e200])
@pytest.mark.parametrize("offset", [0, -1e9])
def test_values_keep_a_thousandth_of_their_local_spread(scale, offset):
    rng = np.random.default_rng(0)
    spread = np.repeat([1, 1e3, 1], 1280)
    values = scale * (offset + spread * rng.normal(size=len(spread)))
    values[[7, 3000]] += scale * 1e4
    values[rng.random(len(values)) < 0.1] = np.nan
    values[128:300] = np.nan
    found = restored(**quantised(values, 1e3))
    assert (np.isnan(found) == np.isnan(values)).all()
    assert np.nanmax(abs(found - values) / scale / spread) < 2e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_readings_with_few_decimals_come_back_as_written(dtype):
    values = np.array([*[20.13] * 200, *[0] * 200, 20.14, -3.5, 812])
    found = restored(**quantised(values.astype(dtype), 1e6))
    assert [float(f"{value:.15g}") for value in found] == values.tolist()


def test_bins_hold_their_rows_range_and_changes_keep_their_rows(tmp_path, monkeypatch):
    """Each series is cut down several times, as later ones ask for room."""
    monkeypatch.setattr(recordings, "_NUMBERS", 60_000)
    monkeypatch.setattr(recordings, "_LEAST_SHARE", 1000)
    runs = [trained([5003, 17_001 + at], 20_011, name=f"run {at}") for at in range(5)]
    runs.append(trained(name="short"))
    pages = carried(runs, tmp_path)
    assert (pages[5]["widths"] == 1).all()
    for at, run in enumerate(runs[:5]):
        widths, signal = pages[at]["widths"].astype(int), pages[at]["signals"][0]
        edges = np.append(0, widths.cumsum())
        assert edges[-1] == 20_011 and len(widths) < 6000
        for row in run.changepoints:
            assert np.isin(np.arange(row - 50, row + 51), edges).all()
        parts = np.split(run.series.values[:, 0], edges[1:-1])
        lows, highs = [part.min() for part in parts], [p.max() for p in parts if len(p) > 1]
        np.testing.assert_allclose(restored(**signal["low"]), lows, atol=5e-3)
        np.testing.assert_allclose(restored(**signal["high"]), highs, atol=5e-3)
        assert pages[at]["changeProbs"].sum() == 2e4


def test_the_doubtful_series_are_kept_where_not_all_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "MOST_SERIES", 4)
    runs = [trained(name=f"run {at}", warnings=["Odd."] * (at in (5, 8))) for at in range(9)]
    assert carried(runs, tmp_path).keys() == {0, 1, 5, 8}
