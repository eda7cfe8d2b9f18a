"""The gallery's own blocks run, and find what was planted in their data."""

import io
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from training.driving import command_here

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


def song(rng, path):
    """Rising and falling whistles in noise, and their labels."""
    samples, labels = rng.normal(0, 0.003, 32_000), ""
    for at in range(6):
        first, rows, rises = 5000 * at + rng.integers(500, 1500), rng.integers(1500, 3000), at % 2
        pitch = np.geomspace(*[1000, 4000][:: 1 if rises else -1], rows)
        samples[first : first + rows] += 0.2 * np.sin(2 * np.pi * pitch.cumsum() / 16_000)
        labels += f"{first / 16_000}\t{(first + rows) / 16_000}\t{'up' if rises else 'down'}\n"
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, 16_000)
    return labels


def test_the_commands_for_birdsong(tmp_path, capsys):
    rng, songs = np.random.default_rng(0), tmp_path / "songs"
    (songs / "labels").mkdir(parents=True)
    for at in range(3):
        (songs / f"labels/song{at}.txt").write_text(song(rng, songs / f"train/song{at}.wav"))
    truth = song(rng, songs / "test/new.wav")
    (block,) = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/gallery.md").read_text(), re.DOTALL)
    train, segment = (shlex.split(line)[1:] for line in block.splitlines())
    command_here(train[0], tmp_path, *train[1:], "trainer.max_steps=100", "logger=none")
    assert re.search(r"Recall: +silence \d+%, down \d+%, up \d+%", capsys.readouterr().out)
    command_here(segment[0], tmp_path, *segment[1:])
    found, truth = (
        pd.read_csv(it, sep="\t", names=["start", "end", "name"]).query("name != 'silence'")
        for it in (tmp_path / "out/audacity/new.txt", io.StringIO(truth))
    )
    assert found.name.tolist() == truth.name.tolist()
    assert found.iloc[:, :2].to_numpy() == pytest.approx(truth.iloc[:, :2].to_numpy(), abs=0.015)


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
