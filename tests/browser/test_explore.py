import io

import numpy as np
import pandas as pd
import pytest
from browser.driver import PLOT
from PIL import Image
from playwright.sync_api import expect
from report.made_up import result, trained

from seamline.report import write_report


def number(text):
    return float(text.replace("−", "-"))


def ink(report):
    """Where the first panel is nearly black on the screen, from left to right and top to bottom."""
    report.page.mouse.move(0, 0)
    left, top = report.point(report.view[0], 64)
    width = report.point(report.view[1])[0] - left
    height = report.page.locator("#texts .caption").nth(1).bounding_box()["y"] - top
    report.page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    shot = report.page.screenshot(clip={"x": left, "y": top, "width": width, "height": height})
    down, across = np.nonzero(np.asarray(Image.open(io.BytesIO(shot)).convert("L")) < 170)
    return across / width, down / height


def test_zooming_and_panning_move_every_panel_together(report_of):
    report = report_of(trained([4000, 7000], 10_000))
    assert report.view == [0, 10_000]
    assert [caption.split()[0] for caption in report.captions] == [
        *("flow", "noise", "fit", "probability", "probability")
    ]

    report.page.mouse.move(*report.point(8000, 90))
    report.page.mouse.wheel(0, -100)
    report.page.wait_for_function(f"() => {PLOT}.x_range.start > 0")
    start, end = report.view
    assert (8000 - start) / (end - start) == pytest.approx(0.8, abs=0.01)

    report.press("a", "+", "+")
    assert report.view == [3750, 6250]
    report.drag(4000, 5000, down=90)
    assert report.view == pytest.approx([2750, 5250], abs=5)
    assert report.ribbon == ["0", "1"]
    report.press(*["Shift+ArrowRight"] * 6)
    assert report.view == pytest.approx([7500, 10_000])
    assert report.ribbon == ["2"]
    report.page.locator("#overview").click(position={"x": 70, "y": 10})
    assert report.view == pytest.approx([0, 2500])


def test_a_row_is_drawn_under_its_place_in_the_ribbon(report_of):
    values = np.zeros((100_000, 1))
    values[90_030] = 1
    report = report_of(result([90_000], 100_000, values=values, columns=["spike"]))
    for keys in ([], ["ArrowRight", "Escape"], ["+", "+"]):
        report.press(*keys)
        (across, down), (start, end) = ink(report), report.view
        assert across[down < 0.3].mean() == pytest.approx(
            (90_030.5 - start) / (end - start), abs=2e-3
        )


def test_the_keyboard_steps_from_change_to_change(report_of):
    report = report_of(result([4000, 4100, 9000], 10_000))
    for key, change, row in [
        ("ArrowRight", 1, 4000),
        ("ArrowRight", 2, 4100),
        ("ArrowRight", 3, 9000),
        ("ArrowRight", 3, 9000),
        ("ArrowLeft", 2, 4100),
    ]:
        report.press(key)
        interval = f"{row - 1:,} to {row + 1:,}"
        assert f"Change {change} of 3, at row {row:,}, 90% interval {interval}" in report.status
        assert report.view == [row - 200, row + 200]
    assert "flow: level" in report.status


def test_hovering_gives_a_rows_own_values_and_time(report_of):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 4)).round(3) * [1, 1, 1e-12, 0] + [0, 1e9, 0, 0]
    values[:, 3] = np.arange(100) % 3
    values[41, 0], values[42, 0] = -9999, np.nan
    report = report_of(
        trained(
            values=values,
            columns=["spiky", "offset", "tiny", "gear"],
            categories={"gear": ["low", "mid", "high"]},
            inputs={"valve": np.arange(100) / 8},
            time=pd.date_range("1969-12-31 23:59:50", periods=100, freq="250ms").to_numpy(),
        )
    )
    seen = report.hover(40)
    assert (seen["row"], seen["time"]) == ("40", "1970-01-01 00:00:00.000")
    assert [number(seen[name]) for name in ("spiky", "offset", "tiny")] == pytest.approx(
        values[40, :3], rel=1e-14, abs=0
    )
    assert [seen[name] for name in ("gear", "valve", "regime", "P(1)", "P(change)")] == [
        *("mid", "5", "1", "100%", "60%")
    ]
    assert report.hover(39)["time"] == "1969-12-31 23:59:59.750"
    assert [report.hover(row)["spiky"] for row in (41, 42)] == ["−9999", "missing"]


@pytest.mark.parametrize(
    ("time", "shown"),
    [
        (np.arange(1851, 1951), {"time": "1861"}),
        (np.arange("2001-01", "2009-05", dtype="M8[M]"), {"time": "2001-11-01"}),
        (np.arange(100) * np.timedelta64(1500, "ms"), {"seconds": "15"}),
        (
            pd.date_range("2024-01-01", periods=100, freq="h", tz="Europe/Paris").to_numpy(),
            {"CET": "2024-01-01 10:00:00"},
        ),
    ],
)
def test_every_kind_of_time_is_shown(report_of, time, shown):
    assert shown.items() <= report_of(result(time=time)).hover(10).items()


def test_the_channels_that_change_show_first_and_a_choice_holds_for_every_series(report_of):
    values = np.random.default_rng(0).normal(size=(100, 12))
    values[40:, 11] += 8
    runs = [trained([40], values=values, columns="abcdefghijkl", name=name) for name in "xy"]
    report = report_of(runs)
    assert "l" in report.captions and 4 + 3 <= len(report.captions) <= 8 + 3
    report.page.get_by_text("Channels", exact=True).click()
    report.button("None")
    report.page.get_by_label("k", exact=True).check()
    report.show("y")
    assert report.captions[:-2] == ["k"]


def test_a_million_rows_fit_the_page_with_every_row_near_a_change(visit, tmp_path):
    rows, changes = 1_000_000, list(range(9_973, 1_000_000, 9_973))
    values = np.random.default_rng(0).normal(size=(rows, 12))
    values[505_000, 0] = 77
    found = trained(changes, rows, kinds=np.arange(101) % 3, values=values, columns="abcdefghijkl")
    page = write_report(found, tmp_path)[0]
    assert page.stat().st_size < 20e6
    report = visit(page)
    across, down = ink(report)
    assert across[down < 0.3] == pytest.approx(0.505, abs=0.005) and down.min() < 0.3
    assert "only the range" in report.page.text_content("#detail")
    low, high = map(number, report.hover(505_000)["a"].split(" to "))
    assert low < 0 < high

    for key, change in (("ArrowRight", changes[0]), ("ArrowLeft", changes[-1])):
        report.press("Escape", "0", key)
        assert report.page.text_content("#detail") == ""
        for row in (change - 190, change, change + 190):
            seen = report.hover(row)
            assert seen["row"] == f"{row:,}"
            assert number(seen["a"]) == pytest.approx(values[row, 0], abs=2e-3)


def test_without_scripts_the_pictures_stand(report_of):
    page = report_of(result(), scripts=False).page
    expect(page.locator("img")).to_be_visible()
    assert page.locator("img").bounding_box()["height"] > 200
    expect(page.locator("#queries li").first).to_be_visible()
    expect(page.locator("#save")).to_be_hidden()


def test_the_tables_lead_into_the_chart(report_of):
    report = report_of([trained([300 * at, 2000], 5000, name=f"run{at}") for at in (1, 2, 3)])
    report.page.locator("#series-2 tr[data-row='900']").click()
    expect(report.page.locator("#status")).to_contain_text("Change 1 of 2, at row 900")
    report.page.locator("tr[data-series='1'] .strip").click()
    expect(report.page.locator("#series")).to_have_value("1")
    assert report.hover(700)["regime"] == "1"


@pytest.mark.parametrize("rows", [1, 2])
def test_the_shortest_series_open(report_of, rows):
    report = report_of(result([], rows, values=np.full((rows, 2), [3.0, np.nan])))
    report.press("ArrowRight", "+", ".")
    assert {"row": "0", "flow": "3", "noise": "missing"}.items() <= report.hover(0).items()
