"""Warnings go to broken runs and useless models, and a collapsed regime is brought back."""

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from training.brief import brief_runs
from training.driving import QUIET

import seamline
from seamline.data import simulate
from seamline.model.verdict import _unlike_training
from seamline.training import SeamlineDataModule, SeamlineModule

UNTRAINED = ["trainer.max_steps=0"]


@pytest.fixture(scope="module")
def model():
    """It scales each run on its own, so its networks cannot see the units."""
    return seamline.fit(brief_runs(12, offset=3), regimes=4, overrides=UNTRAINED)


def test_ordinary_runs_are_let_be(model):
    results = model.segment(brief_runs(40, seed=1, offset=3))
    assert np.mean([bool(result.warnings) for result in results]) <= 0.1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda channel: channel * 0 + 1, "No signal in 'b'"),
        (lambda channel: np.r_[channel[:200], np.zeros(len(channel) - 200)], "No signal in 'b'"),
        (lambda channel: channel * 10, "of 'b' is far from that of training"),
        (lambda channel: channel / 10, "of 'b' is far from that of training"),
        (lambda channel: channel + 273, "of 'b' is far from that of training"),
    ],
)
def test_a_dead_channel_or_wrong_units_are_named(model, fault, message):
    values = brief_runs(1, seed=2, offset=3)[0].values
    values[:, 1] = fault(values[:, 1])
    warnings = " ".join(model.segment(values).warnings)
    assert message in warnings and "'a'" not in warnings


@pytest.mark.parametrize(
    ("spread", "settings", "reason"),
    [
        (0, {"regimes": 3}, "no change that is worth its cost"),
        (0, {"regimes": 3, "model": "self_taught"}, "no change that is worth its cost"),
        (9, {"regimes": 3}, "only tell the runs apart"),
    ],
)
def test_a_model_no_better_than_one_regime_says_so_on_every_result(
    spread, settings, reason, tmp_path, caplog
):
    levels = spread * (np.arange(6) % 3)[:, None, None]
    runs = levels + np.random.default_rng(0).normal(size=(6, 300, 2))
    seamline.fit(runs, **settings, overrides=UNTRAINED).save(tmp_path / "model.ckpt")
    caplog.clear()
    results = seamline.load(tmp_path / "model.ckpt").segment(runs)
    assert all(reason in result.warnings[0] for result in results)
    assert caplog.text.count("explains no more than one regime") == 1


def test_a_single_row_is_not_given_as_a_range():
    assert _unlike_training([range(86, 87)]).startswith("Row 86 is unlike")
    assert _unlike_training([range(86, 87), range(90, 93)]).startswith("Rows 86, 90 to 92 are")


class Collapse(Callback):
    @torch.no_grad()
    def on_train_end(self, trainer, module):
        module.network.transition.log_std[1] = 50


def test_the_weights_from_before_a_collapse_are_kept(tmp_path, caplog):
    runs, settings = simulate.runs("demo", 6), {"transition": "linear", "batch_steps": 1024}
    trainer = Trainer(max_steps=160, accelerator="cpu", callbacks=[Collapse()], **QUIET)
    module = SeamlineModule(3, model="independent", start="closed_form", **settings)
    trainer.fit(module, datamodule=SeamlineDataModule(runs))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    assert "regime 1 collapsed in training" in caplog.text
    result = seamline.load(tmp_path / "model.ckpt").segment(runs[0])
    assert np.mean(result.regimes[runs[0].labels == 1] == 1) > 0.5
