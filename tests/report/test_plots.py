import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import date2num
from report.made_up import result

from seamline.report import plot_segmentation, plot_weights

pytestmark = pytest.mark.filterwarnings("error")


def drawn(found):
    figure = plot_segmentation(found, pyplot=False)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure


def captions(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


def test_only_the_results_own_plot_is_left_to_pyplot():
    settings, before = dict(matplotlib.rcParams), plt.get_fignums()
    drawn(result())
    plot_weights([0, 1], [0, 0])
    assert plt.get_fignums() == before
    figure = result().plot()
    assert plt.get_fignums() == [*before, figure.number]
    plt.close(figure)
    assert dict(matplotlib.rcParams) == settings


def test_shading_follows_the_users_times_and_colours_follow_the_regime():
    time = np.datetime64("2024-01-01T00:00") + np.arange(100) ** 2
    first = drawn(result(time=time)).axes[0].collections[0]
    starts = [path.vertices[0, 0] for path in first.get_paths()]
    assert starts == pytest.approx(date2num(time[[0, 40, 70]]), abs=1e-9)
    second = drawn(result([50], kinds=[2, 0])).axes[0].collections[0]
    colours = [list(map(to_hex, shading.get_facecolors())) for shading in (first, second)]
    assert len(set(colours[0])) == 3
    assert colours[1] == [colours[0][2], colours[0][0]]


def test_a_long_series_keeps_its_spike_and_its_change():
    found = result([100_123], 200_000, columns=["flow"])
    found.series.values[77_777] = 99
    signal, changes = drawn(found).axes[:2]
    assert len(signal.lines[0].get_xdata()) < 5000
    assert signal.get_ylim()[1] >= 99
    rows, probs = changes.lines[0].get_data()
    assert probs.sum() == pytest.approx(1)
    assert abs(rows[probs.argmax()] - 100_123) < 100


def test_of_many_channels_those_that_change_are_drawn():
    values = np.random.default_rng(1).normal(size=(600, 50))
    values[300:, 37] += 3
    values[300:, 44] *= 4
    found = result([300], 600, values=values, columns=[f"c{index}" for index in range(50)])
    shown = captions(drawn(found))
    assert {"c37", "c44", "the 8 of 50 channels that differ most"} <= set(shown)


def test_a_reconstruction_is_drawn_over_its_channel():
    rebuilt = np.arange(200.0).reshape(100, 2)
    figure = drawn(result(reconstruction=rebuilt))
    assert figure.axes[1].lines[1].get_ydata() == pytest.approx(rebuilt[:, 1])
    assert "reconstruction in orange" in captions(figure)


def test_names_are_not_mathematics():
    name = r"$\nonsense{$ _x^"
    assert captions(drawn(result(name=name, columns=[name]))).count(name) == 2


@pytest.mark.parametrize(
    "time",
    [
        np.linspace(0, 1e-3, 100),
        np.zeros(100),
        np.arange(100).astype("m8[ms]"),
        pd.date_range("2024-10-26", periods=100, freq="h", tz="Europe/Paris").to_numpy(),
        np.array([f"step {index}" for index in range(100)]),
    ],
)
def test_every_kind_of_time_with_flat_and_empty_channels(time):
    values = np.column_stack([np.ones(100), np.full(100, np.nan)])
    axes = drawn(result(values=values, time=time)).axes[0]
    rows = axes.lines[0].get_xdata()
    assert (np.diff(rows) >= 0).all()
    assert axes.get_xlim()[0] == rows[0] <= rows[-1] <= axes.get_xlim()[1]


def test_weights_are_drawn_over_their_mean():
    figure = plot_weights([0, 1], 1000 + np.log([1, 3]))
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx([0.5, 1.5])


def test_a_changed_slope_is_drawn_though_no_regimes_mean_shows_it():
    values = np.random.default_rng(1).normal(size=(600, 30)).cumsum(axis=0)
    values[:, 21] = np.abs(np.arange(600) - 300) + np.random.default_rng(2).normal(size=600)
    found = result([300], 600, values=values, columns=[f"c{index}" for index in range(30)])
    assert "c21" in captions(drawn(found))


@pytest.mark.parametrize("rows", [100, 20_000])
def test_categories_are_named_on_their_axis(rows):
    names = ["red", r"$\b{$", "blue"]
    values = np.random.default_rng(0).choice([0, 2, np.nan], size=(rows, 1))
    axes = drawn(result([50], rows, values=values, columns="c", categories={"c": names})).axes[0]
    assert [(text.get_position()[1], text.get_text()) for text in axes.texts[-3:]] == [
        *enumerate(names)
    ]
    assert set(np.nan_to_num(axes.lines[0].get_ydata())) == {0, 2}


def test_inputs_are_marked_and_leave_room_for_the_channels():
    inputs = {f"u{index}": np.arange(100.0) % (index + 2) for index in range(9)}
    shown = captions(drawn(result(inputs=inputs)))
    assert {"flow", "noise", "u0 (input)", "u5 (input)", "6 of 9 inputs"} <= set(shown)
