import errno
import os
import re
import weakref
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from report.made_up import result, trained

from seamline import SeamlineError
from seamline.report import write_report
from seamline.report.page import Report

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, results, folder, **options):
        super().__init__()
        self.tags, self.text = [], ""
        html = write_report(results, folder, **options)[0].read_text(encoding="utf-8")
        self.feed(re.sub(r"<(style|script)\b.*?</\1>", "", html, flags=re.DOTALL))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f" {data}"

    def all(self, name):
        return [attrs for tag, attrs in self.tags if tag == name]


def test_the_page_needs_no_other_file_and_keeps_text_as_text(tmp_path):
    text = '<b id="x">{{ 7*7 }} & 泵</b>'
    runs = [trained(name=text, columns=[text], warnings=[text]) for _ in range(2)]
    page = Page(runs, tmp_path, title=text)
    assert page.text.count(text) > 6
    assert all(attrs.get("id") != "x" for _, attrs in page.tags)
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert {link[:8] for link in links} == {"data:ima", "#series-"}


def test_scores_counts_and_unlike_segments(tmp_path):
    found = trained(
        [50],
        labels=np.repeat([7, 3], [60, 40]),
        segment_scores=np.array([0.3, -5.2]),
        count_scores={1: -90.0, 2: -12.5, 3: -np.inf},
    )
    text = Page(found, tmp_path).text
    assert f"covering {0.6 * 50 / 60 + 0.4 * 40 / 50:.3f} F1 0.500" in text
    assert text.index("Segment 1 is unlike what training saw") < text.index(
        "2 segments in 100 rows"
    )
    assert "unlike -5.2" in text
    assert "-90 1 -12.5 2" in text


def test_a_regime_is_described_by_the_channels_that_set_it_apart(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 4))
    values[:, 0] = 1e9 + np.repeat([0, 10], [3000, 1000])
    values[3000:, 1] *= 5
    values[3000:, 2] = np.sqrt(2) * np.sin(np.arange(1000) / 10)
    found = result([3000], 4000, values=values, columns=["level", "spread", "speed", "idle"])
    card = Page(found, tmp_path).text.partition("Regime 1")[2]
    assert card.startswith(" 25% of the rows 1 segment, lasting 1,000 rows")
    assert "level is higher: mean 1,000,000,010, elsewhere 1,000,000,000" in card
    assert f"spread varies more: sd {values[3000:, 1].std():.3g}" in card
    assert "speed moves more slowly" in card
    assert "idle" not in card


def test_a_faster_cycle_is_seen_through_noise(tmp_path):
    phase = np.cumsum(np.repeat([0.05, 0.15], 1000))
    values = (np.sin(phase) + np.random.default_rng(0).normal(0, 0.2, 2000))[:, None]
    text = Page(result([1000], 2000, values=values, columns=["hum"]), tmp_path).text
    assert "hum moves faster" in text.partition("Regime 1")[2]


def test_a_change_of_correlation_alone_is_named(tmp_path):
    values = np.random.default_rng(0).normal(size=(1000, 3))
    values[500:, 2] = 0.8 * values[500:, 0] + 0.6 * values[500:, 2]
    here, there = (np.corrcoef(part.T)[0, 2] for part in (values[500:], values[:500]))
    text = Page(result([500], 1000, values=values, columns="abc"), tmp_path).text
    assert f"a and c have correlation {here:.2f}, elsewhere {there:.2f}" in text
    assert "a and b" not in text


def test_regimes_are_pooled_only_where_they_are_shared(tmp_path):
    runs = [trained([row], columns=["flow"]) for row in (20, 40)]
    pooled = Page(runs, tmp_path).text
    assert pooled.count("Regime 0") == 1
    assert "30% of the rows 2 segments, typically 30 rows (20 to 40)" in pooled
    assert Page(runs, tmp_path, shared_regimes=False).text.count("Regime 0") == 2


def test_of_many_series_the_doubtful_are_drawn_first_and_none_is_kept(tmp_path):
    alive = weakref.WeakSet()

    def runs():
        for index in range(300):
            found = trained(
                name=f"run {index}", columns=["flow"], warnings=["Odd."] * (index == 290)
            )
            alive.add(found)
            assert len(alive) <= 2
            yield found

    page = Page(runs(), tmp_path)
    assert len(page.all("img")) == 12
    assert page.all("img")[0]["alt"].startswith("run 290:")
    assert len(pd.read_csv(tmp_path / "segments.csv")) == 900


def test_thousands_of_segments_are_cut_short_on_the_page_alone(tmp_path):
    changes = range(5, 20_000, 5)
    page = Page(result(changes, 20_000, kinds=np.arange(4000) % 3), tmp_path)
    assert "100 of 4,000 segments are listed" in page.text
    assert pd.read_csv(tmp_path / "segments.csv").start.tolist() == [0, *changes]


def test_the_exact_engines_extras(tmp_path):
    edges = ~np.eye(2, dtype=bool)
    found = result(
        [50],
        log_evidence=-176.5377,
        count_probs=np.array([0, 0.1, 0.6, 0.3]),
        segment_models=["constant", "linear"],
        parameters=[{"mean": 1.25}, {"slope": np.array([0.5, 2])}],
        graphs=[edges, ~edges & edges],
        edge_probs=[edges * 0.9, edges * 0.2],
    )
    page = Page(found, tmp_path)
    for part in ("log evidence -176.54", "10% 1 60% 2 30% 3", "linear slope [0.5, 2]"):
        assert part in page.text
    assert page.all("img")[1]["alt"] == "The graph of each segment"


def test_the_samplers_extras(tmp_path):
    names = [f"mean[{index}]" for index in range(60)]
    table = pd.DataFrame(
        {"mean": 2.0, "sd": 0.5, "r_hat": 1.0, "ess_bulk": 900.0, "mcse_mean": 0.01}, names
    )
    table.loc["mean[59]", "r_hat"] = 1.7
    traces = {name: np.random.default_rng(0).normal(size=(2, 50)) for name in names}
    page = Page(result(traces=traces, diagnostics=table, divergences=3), tmp_path)
    assert "mean[59] 2 0.5 1.700 900 0.01" in page.text
    assert "3 divergences" in page.text
    assert page.all("tr").count({"class": "doubt"}) == 1


def test_a_single_row_is_reported(tmp_path):
    assert "No change found in 1 row" in Page(result([], 1), tmp_path).text


@pytest.mark.parametrize("failing", [0, 1])
def test_a_full_disk_leaves_both_earlier_files(tmp_path, monkeypatch, failing):
    write_report(result([], columns=["flow"]), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    calls = iter(range(9))

    def fsync(descriptor):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(SeamlineError, match="No space left"):
        write_report(result(columns=["flow"]), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_changes_are_told_and_ranked_and_the_strongest_are_never_cut(tmp_path):
    strengths = np.arange(199.0)
    strengths[3] = np.nan
    values = (np.arange(2000.0) // 10 % 2 * 30)[:, None]
    found = result(
        range(10, 2000, 10),
        2000,
        kinds=np.arange(200) % 2,
        values=values,
        columns=["<i>"],
        strengths=strengths,
    )
    text = Page(found, tmp_path).text
    assert "strongest changes row 1990 : <i>: level 0 → 30 row 1980 : <i>: level 30 → 0" in text
    assert "10 2 197 nats <i>: level 30 → 0" in text
    report = Report("")
    report.add(found)
    assert report.summary()[-2:] == [
        "  row 1990 (rank 1): <i>: level 0 → 30",
        "  ... and 191 more changes in segments.csv",
    ]


def test_without_strengths_nothing_is_ranked(tmp_path):
    text = Page(result(range(10, 100, 10)), tmp_path).text
    assert "flow: level" in text and "rank" not in text and "strongest" not in text


def test_a_regime_is_described_by_its_category_and_not_by_the_codes(tmp_path):
    values = np.repeat([0.0, 1, 1, 2], [40, 10, 10, 40])[:, None]
    found = result([50], values=values, columns="c", categories={"c": ["red", "grey", "blue"]})
    assert "c is blue in 80% of rows, elsewhere 0%" in Page(found, tmp_path).text
