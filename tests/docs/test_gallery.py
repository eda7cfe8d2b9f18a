"""The gallery's own blocks run, and find what was planted in their data."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from seamline.scores import adjusted_rand, label_changepoints

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "scripts/gallery_pictures.py"))
EXAMPLES = SCRIPT["examples"]()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where a block would find no file to read
    return lambda name: SCRIPT["run"](EXAMPLES[f"pictures/gallery-{name}.png"], tmp_path / "a.png")


def assert_recovers(result, truth, margin):
    changes = label_changepoints(truth)
    assert len(result.changepoints) == len(changes)
    assert np.abs(np.subtract(result.changepoints, changes)).max() <= margin
    assert adjusted_rand(result.regimes, truth) > 0.95
    assert not result.warnings


def test_every_block_is_one_of_those_tested_here_and_has_ten_lines_at_most():
    assert (ROOT / "docs/gallery.md").read_text().count("```python") == len(EXAMPLES) == 4
    for code in EXAMPLES.values():
        assert len([line for line in code.splitlines() if line]) <= 10


def test_the_stages_of_unseen_cycles(run):
    block = run("machine")
    assert_recovers(block["result"], block["stage"][2000:], margin=2)


def test_the_three_activities_of_a_wearer(run):
    block = run("wearable")
    assert len(block["result"].names) == 3
    assert_recovers(block["result"], block["activity"], margin=15)


def test_the_drop_under_a_season(run):
    block = run("monthly")
    result, planted = block["result"], 15 * np.sin(2 * np.pi * block["month"] / 12)
    assert list(result.to_frame()["start_time"][1:]) == [pd.Timestamp("2019-07")]
    assert np.abs(result.season[:, 0] - planted).max() < 2


def test_the_coal_counts_print_what_their_comments_say(run, capsys):
    block = run("counts")
    said = re.findall(r"# [^\[\n]*(\[.*\])", EXAMPLES["pictures/gallery-counts.png"])
    assert capsys.readouterr().out.splitlines() == said
    before, after = np.split(block["disasters"].values, [1892 - 1851])
    rates = [segment["rate"] for segment in block["result"].parameters]
    assert rates == pytest.approx([before.mean(), after.mean()], abs=0.05)
