"""The command that a report shows must read the same runs, under the names in its labels."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seamline
from seamline.cli.compose import compose
from seamline.cli.retraining import command, lasting_settings
from seamline.config import typed


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config_of(found):
    program, name, *overrides = shlex.split(found.text)
    assert program == "seamline"
    return typed(compose(name, overrides))


def write(*paths):
    rng = np.random.default_rng(0)
    for path in map(Path, paths):
        path.parent.mkdir(exist_ok=True)
        table = {"unit": np.repeat(["A", "B c"], 10), "x": rng.normal(size=20)}
        pd.DataFrame(table).to_csv(path, index=False)


@pytest.mark.parametrize(
    "text", ["plain", 'it\'s, "a" [b]', "Öl ${x} $HOME", "null", "007", "1e3", "a\\", "a=b; c", "#"]
)
def test_awkward_settings_come_back_letter_for_letter(text):
    settings = {"data.path": text, "data.columns": [text, 3], "data.inputs": [text]}
    settings |= {"data.time": False, "data.id": text, "data.missing": [text, -999.5]}
    settings |= {"outliers": None, "logger.project": text, "logger.pictures": False}
    assert lasting_settings(config_of(command(settings, [], []))) == settings


def test_the_task_gives_way_to_the_labels_and_the_logger_stays():
    given = ["+experiment=demo", "model=shapes", "logger=none", "min_length=9", "checkpoint=a.ckpt"]
    found = command(lasting_settings(typed(compose("train", given))), [], [])
    config = config_of(found)
    assert (config.data.simulate, config.min_length, config.logger.kind) == ("demo", 9, "none")
    assert (config.segments, config.checkpoint) == (None, None) and "model" not in found.text


def test_a_column_of_labels_neither_clashes_with_the_file_nor_becomes_a_channel():
    data = config_of(command({"data.path": "runs", "data.known": "stage"}, ["x"], ["u"])).data
    assert (data.known, data.columns, data.inputs) == (None, ["x"], ["u"])


@pytest.mark.parametrize("by_id", [{}, {"id": "unit"}])
@pytest.mark.parametrize(
    ("old", "new", "files"),
    [
        ("runs", "new", 4),
        ("runs/a.csv", "new/a.csv", 2),
        ("runs", "runs/b 2.csv", 2),
        ("runs/a.csv", "runs", 2),
        ("runs", "*/a.csv", 3),
    ],
)
def test_new_runs_join_those_of_the_model_once_each(old, new, files, by_id):
    write("runs/a.csv", "runs/b 2.csv", "new/a.csv", "new/c.csv")
    reading = {f"data.{key}": value for key, value in by_id.items()}
    found = command({"data.path": new}, ["x"], [], earlier={"data.path": old} | reading)
    data = config_of(found).data
    together = {run.name: run.values for run in seamline.read(data.path, **data.reading())}
    assert len(together) == files * (2 if by_id else 1)
    for path, renamed in ((old, found.learned), (new, found.reported)):
        for run in seamline.read([path], **by_id):
            assert (together[renamed(run.name)] == run.values).all()


def test_runs_that_are_gone_are_left_out_and_the_channels_are_named():
    write("new/a.csv")
    found = command({"data.path": "new"}, ["x"], [], {"data.path": "gone", "data.id": "unit"})
    data = config_of(found).data
    assert (data.path, data.columns, data.id, found.learned) == ("new", ["x"], None, None)


def test_new_runs_need_not_have_the_old_ones_column_of_true_labels():
    write("runs/a.csv", "new/b.csv")
    pd.read_csv("runs/a.csv").assign(truth=np.arange(20) // 7).to_csv("runs/a.csv", index=False)
    found = command({"data.path": "new"}, ["x"], [], {"data.path": "runs", "data.labels": "truth"})
    data = config_of(found).data
    assert [run.columns for run in seamline.read(data.path, **data.reading())] == [["x"], ["x"]]
