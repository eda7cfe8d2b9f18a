"""Signals, resuming and non-finite steps."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import seamline
from seamline.data import simulate
from seamline.model import register
from seamline.model.dynamics.emissions import GaussianEmission

TRAIN = Path(__file__).parents[2] / "train.py"
SETTINGS = [
    "model=dynamics",
    "logger=none",
    "model.hold_steps=20",
    "model.patience=1000",
    "trainer.max_steps=300",
]


@pytest.fixture(scope="module")
def uninterrupted():
    return seamline.fit(simulate.runs("demo", 3), 3, overrides=SETTINGS)._network.state_dict()


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_stopped_run_resumes_to_the_same_model(number, code, tmp_path, uninterrupted):
    checkpoint, progress = tmp_path / "model.ckpt", tmp_path / "model.last.ckpt"
    checkpoint.write_bytes(b"earlier")
    settings = [*SETTINGS, f"checkpoint={checkpoint}"]
    process = subprocess.Popen(
        [sys.executable, TRAIN, "+experiment=demo", "data.count=3", *settings],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not progress.exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(number)
    said = process.communicate(timeout=120)[1]
    assert process.returncode == code and "Traceback" not in said
    assert number == signal.SIGKILL or f"resume='{progress}'" in said
    assert checkpoint.read_bytes() == b"earlier"
    assert 0 < torch.load(progress)["global_step"] < 300

    seamline.fit(simulate.runs("demo", 3), 3, overrides=[*settings, "resume=true"])
    assert not progress.exists()
    torch.testing.assert_close(seamline.load(checkpoint)._network.state_dict(), uninterrupted)


def test_resume_refuses_other_data_and_starts_afresh_if_nothing_was_saved(tmp_path, caplog):
    settings = [f"checkpoint={tmp_path / 'model.ckpt'}", "resume=true", "trainer.max_steps=2"]
    seamline.fit(simulate.runs("demo", 2), 3, overrides=settings)
    assert "starts afresh" in caplog.text
    with pytest.raises(seamline.SeamlineError, match="trained on other data"):
        seamline.fit(simulate.runs("demo", 3), 3, overrides=settings)
    with pytest.raises(seamline.SeamlineError, match="model=shapes"):
        seamline.fit(simulate.runs("demo", 2), 3, model="dynamics", overrides=settings)


@register("test_failing")
class FailingEmission(GaussianEmission):
    fails_at = range(0)
    calls = 0

    def forward(self, *inputs):
        self.calls += 1
        failing = self.training and self.calls in self.fails_at
        return super().forward(*inputs) * (torch.nan if failing else 1)


def failing_fit(checkpoint):
    settings = ["model.emission=test_failing", "trainer.max_steps=60", f"checkpoint={checkpoint}"]
    return seamline.fit(simulate.runs("demo", 2), 3, model="dynamics", overrides=settings)


def test_a_few_non_finite_steps_are_skipped(tmp_path, monkeypatch):
    monkeypatch.setattr(FailingEmission, "fails_at", [5, 6, 40])
    result = failing_fit(tmp_path / "model.ckpt").segment(simulate.runs("demo", 1)[0])
    assert np.isfinite(result.row_scores).all()


def test_many_stop_training_and_leave_what_was_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(FailingEmission, "fails_at", range(5, 99))
    with pytest.raises(seamline.SeamlineError, match="not finite"):
        failing_fit(tmp_path / "model.ckpt")
    assert [path.name for path in tmp_path.iterdir()] == ["model.last.ckpt"]
    weights = seamline.load(tmp_path / "model.last.ckpt")._network.parameters()
    assert all(each.isfinite().all() for each in weights)
