"""Regimes' names and the held-out table, from a result to the page, picture and terminal."""

import base64
import io
from itertools import combinations

import numpy as np
import pytest
from PIL import Image
from report.made_up import result, trained
from report.test_page import Page

from seamline import exact
from seamline.report import plot_segmentation
from seamline.report.page import Report
from seamline.report.style import data_uri, regime_colour
from seamline.result import HeldOut

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["rest", "open window", "2"]


def ribbon_and_legend(found):
    figure = plot_segmentation(found, pyplot=False)
    figure.savefig(io.BytesIO(), dpi=100)
    ribbon = figure.axes[-1]
    labels = [text for text in ribbon.texts if text.get_color() == "white"]
    return labels, [text for axes in ribbon.child_axes for text in axes.texts]


def said(texts):
    return [text.get_text() for text in texts]


def test_regimes_without_names_are_called_by_their_numbers():
    assert result(kinds=[0, 3, 0]).names == ["0", "1", "2", "3"]
    labels, legend = ribbon_and_legend(result())
    assert (said(labels), legend) == (["0", "1", "2"], [])


def test_exact_names_its_regimes_without_working_out_their_probabilities():
    found = exact.segment(np.repeat([0, 9], 30) + np.random.default_rng(0).normal(size=60))
    assert found.names == ["0", "1"]
    assert "regime_probs" not in vars(found)
    assert found.regime_probs.shape[1] == 2


def test_the_page_and_the_terminal_show_names(tmp_path):
    runs = [trained(names=NAMES), trained([50], names=NAMES)]
    text = Page(runs, tmp_path).text
    assert "same regime in every series. rest open window 2 series" in text
    assert "open window 40% of the rows" in text and "Regime 2 15% of the rows" in text
    assert "1 open window 40 70" in text
    report = Report("", open_ended=True)
    for run in runs:
        report.add(run)
    assert [line for line in report.summary() if line.startswith("run")] == [
        "run: 3 segments (rest, open window, 2), changes at rows 40, 70; ends in regime 2 (100%)",
        "run: 2 segments (rest, open window), a change at row 50; ends in open window (100%)",
    ]


def test_regimes_with_different_names_are_not_pooled(tmp_path):
    runs = [trained(names=names, columns=["flow"]) for names in (NAMES, NAMES[::-1])]
    assert "a colour means nothing across them" in Page(runs, tmp_path).text


def test_names_stay_text(tmp_path):
    names = ['"><b id="x">{{ 7*7 }} 泵', "a\x1b[2J\n\x00b", "long" * 999]
    found = trained(names=names, held_out=HeldOut(np.eye(3, dtype=int), names[0]))
    page = Page([found, found], tmp_path)
    assert page.text.count(names[0]) >= 7
    assert all(attrs.get("id") != "x" for _, attrs in page.tags)
    report = Report("", open_ended=True)
    report.add(found)
    for text in (page.text, *report.summary()):
        assert text.isprintable() and "long" * 20 not in text


def test_a_picture_takes_no_name_for_mathematics_or_for_a_hidden_one():
    ribbon_and_legend(result(names=["", "\n", "\u0301"]))
    names = [r"$\nonsense{$", "_low", "crème"]
    assert [said(texts) for texts in ribbon_and_legend(result(names=names))] == [names, names]


def test_many_names_and_brief_segments_never_overlap():
    names = [f"open window {index}" for index in range(60)]
    changes = [*range(5, 600, 5), 660]
    found = result(changes, 1000, kinds=np.arange(121) % 60, names=names, columns=["flow"])
    labels, legend = ribbon_and_legend(found)
    assert said(labels) == ["open…", "open window 0"]
    *shown, rest = said(legend)
    assert shown == names[: len(shown)] and rest == f"and {60 - len(shown)} more"
    boxes = [text.get_window_extent() for text in labels + legend]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert max(box.x1 for box in boxes) < legend[0].figure.bbox.x1
    assert len({regime_colour(regime) for regime in range(24)}) == 24


def test_the_pages_picture_keeps_every_regimes_shade():
    figure = plot_segmentation(result(range(50, 600, 50), 600), pyplot=False)
    png = Image.open(io.BytesIO(base64.b64decode(data_uri(figure).partition(",")[2])))
    x, y = figure.axes[0].transAxes.transform([(k / 12 + 0.04, 0.99) for k in range(12)]).T
    places = (png.height - y).astype(int), x.astype(int)
    drawn = np.asarray(figure.canvas.buffer_rgba())[places][:, :3]
    assert np.asarray(png.convert("RGB"))[places].tolist() == drawn.tolist()


def test_the_held_out_table_is_shown_once_without_its_empty_lines(tmp_path):
    def runs():
        for _ in range(2):
            held = HeldOut(np.array([[1500, 300, 200], [0, 0, 0], [50, 0, 0]]), "song002")
            yield trained(names=NAMES, held_out=held, columns=["flow"])

    text = Page(runs(), tmp_path).text
    assert text.count("Held-out accuracy: 73.2% These labels (song002)") == 1
    assert "right rest open window 2 rest 2,000 75% 1,500 300 200 2 50 0% 50 0 Cells" in text


def test_without_held_out_rows_there_is_no_accuracy(tmp_path):
    empty = HeldOut(np.zeros((3, 3), dtype=int), "nothing")
    assert np.isnan(empty.accuracy)
    assert "Held-out" not in Page([trained(held_out=empty), trained()], tmp_path).text
