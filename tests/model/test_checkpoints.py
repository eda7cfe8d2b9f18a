"""Checkpoints of every released format must go on giving the answers stored beside them."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.model import inference
from seamline.model.checkpoint import FORMAT
from seamline.training.objectives import Elbo, Labelled, SelfTraining

FOLDER = Path(__file__).parent / "checkpoints"
KEPT = ["format-1-shapes", "format-1-dynamics", "format-1-recurring"]
KEPT += ["format-2-shapes", "format-2-dynamics", "format-3-known", "format-3-order"]
KEPT += ["format-4-cycle", "format-4-self-taught", "format-5-trends", "format-6-known"]
KEPT += ["format-7-dynamics", "format-8-gru", "format-8-tied"]
SHAPES = FOLDER / "format-1-shapes.ckpt"


def kept(name):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    return seamline.load(FOLDER / f"{name}.ckpt"), np.array(expected["values"]), expected


@pytest.mark.parametrize("name", KEPT)
def test_released_checkpoints_give_their_stored_answers(name):
    model, values, expected = kept(name)
    result = model.segment(values)
    assert model.columns == expected["columns"]
    assert model.names == expected.get("names", [str(each) for each in range(model.regimes)])
    assert result.changepoints == expected["changepoints"]
    # Where labels have set a sharpness, these releases widened the intervals in another way.
    rows = 3 * (getattr(model.network.prior, "sharpness", 1) < 1)
    np.testing.assert_allclose(
        result.intervals(0.9), expected["intervals"], atol=float(rows), rtol=0
    )
    np.testing.assert_allclose(result.regime_probs, expected["regime_probs"], atol=2e-3)
    np.testing.assert_allclose(result.segment_scores, expected["segment_scores"], atol=1e-2)


@pytest.mark.parametrize("name", KEPT)
def test_chunks_and_batches_change_nothing(name, monkeypatch):
    model, values, _ = kept(name)
    values[40:44, 0] = np.nan
    runs = [values, values[:-37], values[21:]]
    alone = [model.segment(run) for run in runs]
    together = model.segment(runs)
    monkeypatch.setattr(inference, "CHUNK", 1)
    for expected, *others in zip(alone, together, model.segment(runs), strict=True):
        for found in others:
            assert found.changepoints == expected.changepoints
            np.testing.assert_allclose(found.regime_probs, expected.regime_probs, atol=1e-3)
            np.testing.assert_allclose(found.row_scores, expected.row_scores, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("name", KEPT)
def test_a_migrated_checkpoint_loses_nothing(name, tmp_path):
    seamline.load(FOLDER / f"{name}.ckpt").save(tmp_path / "again.ckpt")
    before, after = (
        torch.load(path) for path in (FOLDER / f"{name}.ckpt", tmp_path / "again.ckpt")
    )
    assert after["seamline"]["format_version"] == FORMAT
    torch.testing.assert_close(
        after["optimizer_states"][0]["state"], before["optimizer_states"][0]["state"]
    )
    assert len(after["state_dict"]) == len(before["state_dict"])
    values = kept(name)[1]
    again = seamline.load(tmp_path / "again.ckpt").segment(values)
    assert (again.row_scores == kept(name)[0].segment(values).row_scores).all()


@pytest.mark.parametrize("name", KEPT)
def test_every_dynamics_checkpoint_forecasts_and_shapes_refuses(name):
    model, values, _ = kept(name)
    if model.description == "shapes":
        for method in (model.forecast, model.ended_by):
            with pytest.raises(SeamlineError, match="only model=dynamics can forecast"):
                method(values)
        return
    cuts = range(len(values) // 4, len(values) - 5, len(values) // 6)
    draws = np.stack([model.forecast(values[:cut], 5, 100) for cut in cuts], axis=1)
    truth = np.stack([values[cut : cut + 5] for cut in cuts])
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert np.mean((low <= truth) & (truth <= high)) > 0.65
    assert np.mean((high - low) / np.ptp(values, axis=0)) < 0.8


def test_a_recorded_forecaster_gives_its_stored_answer():
    model, values, expected = kept("format-7-dynamics")
    draws = model.forecast(values[: expected["forecast"]["after"]], 10, 4000)
    np.testing.assert_allclose(draws.mean(0), expected["forecast"]["mean"], atol=0.06)
    np.testing.assert_allclose(draws.std(0), expected["forecast"]["std"], atol=0.06)


@pytest.mark.parametrize(
    ("name", "objective", "old_key"),
    [
        ("format-2-shapes", Elbo, "progress"),
        ("format-6-known", Labelled, "stages"),
        ("format-4-self-taught", SelfTraining, "stages"),
    ],
)
def test_each_objective_takes_up_its_schedule_from_an_earlier_format(name, objective, old_key):
    old = torch.load(FOLDER / f"{name}.ckpt")["seamline"]["training"]
    schedules = kept(name)[0]._checkpoint["seamline"]["training"]["schedules"]
    schedule = objective.schedule_class(**schedules[objective.name])
    assert schedule != objective.schedule_class()
    assert vars(schedule).keys() - schedules[objective.name].keys() <= {"best", "to_go_on"}
    for key, value in schedules[objective.name].items():
        np.testing.assert_equal(
            np.asarray(value), np.asarray((old["progress"] | old[old_key])[key])
        )


def test_training_that_format_1_left_unfinished_resumes(tmp_path):
    """The file is the first progress that the release of format 1 saved for these settings."""
    runs = simulate.runs("demo", 10)
    settings = ["model.hidden=4", "model.patience=3", "trainer.max_steps=8"]
    resume = [f"resume={FOLDER}/format-1-unfinished.ckpt", f"checkpoint={tmp_path}/model.ckpt"]
    resumed = seamline.fit(runs, 3, model="dynamics", overrides=[*settings, *resume])
    as_then = ["holdout=0", "model.start=closed_form"]
    unbroken = seamline.fit(runs, 3, model="independent", overrides=[*settings, *as_then])
    assert resumed.initialiser is None
    torch.testing.assert_close(
        resumed._network.state_dict(), unbroken._network.state_dict(), atol=1e-3, rtol=1e-3
    )


def test_segmenting_streaming_and_forecasting_import_no_training_library():
    code = (
        "import sys, seamline; assert 'torch' not in sys.modules; import numpy as np\n"
        f"seamline.load({str(SHAPES)!r}).segment(np.random.rand(99, 2))\n"
        f"seamline.load({str(SHAPES)!r}).stream().push(np.ones(2))\n"
        f"seamline.load({str(FOLDER / 'format-6-known.ckpt')!r}).forecast(np.random.rand(99, 2))\n"
        "print(list({'pytorch_lightning', 'wandb', 'hydra', 'pandas'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_it_is_a_lightning_file_of_plain_data():
    stored = torch.load(SHAPES, weights_only=True)
    assert {"pytorch-lightning_version", "state_dict", "optimizer_states"} <= stored.keys()
    assert stored["seamline"]["format_version"] == 1


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def edited(path, change):
    stored = torch.load(SHAPES, weights_only=True)
    change(stored["seamline"])
    torch.save(stored, path)


def flip_a_byte(path):
    content = bytearray(SHAPES.read_bytes())
    content[
        content.index(
            torch.load(SHAPES)["state_dict"]["network.transition.centres"].numpy().tobytes()
        )
    ] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "there is no checkpoint"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes(SHAPES.read_bytes()[:-500]), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "not a Seamline checkpoint"),
        (lambda path: torch.save(Trap(path.with_name("sprung")), path), "not a Seamline"),
        (lambda path: edited(path, lambda own: own.update(format_version=99)), "newer.*Upgrade"),
        (
            lambda path: edited(path, lambda own: own["architecture"].update(regimes=9)),
            "does not fit",
        ),
        (lambda path: edited(path, lambda own: own["architecture"].update(hidden=10**9)), "hidden"),
        (
            lambda path: edited(path, lambda own: own["architecture"].update(encoder="this.s")),
            "no encoder",
        ),
    ],
)
def test_bad_files_get_one_line(make, message, tmp_path):
    make(tmp_path / "bad.ckpt")
    with pytest.raises(SeamlineError, match=message) as caught:
        seamline.load(tmp_path / "bad.ckpt")
    assert "bad.ckpt" in str(caught.value) and "\n" not in str(caught.value)
    assert not (tmp_path / "sprung").exists() and "this" not in sys.modules


def test_a_full_disk_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "model.ckpt").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SeamlineError, match="No space left"):
        seamline.load(SHAPES).save(tmp_path / "model.ckpt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]
