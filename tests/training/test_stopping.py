"""Training that is cut short says so and goes on later; training that is done is never lost."""

import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Timer, timer
from training.driving import QUIET, command_here, remembered_start
from training.labelled import runs_of, table_of

import seamline
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS = runs_of(3)
BRIEF = ["trainer.max_steps=12", "model.patience=4", "model.hold_steps=3", "model.batch_steps=256"]
BRIEF += ["model.start=autoregression", "periods=[]", "holdout=0.4"]
STOPPER = "_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:val/elbo,mode:max"


@pytest.fixture(autouse=True)
def a_second_a_batch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seamline.training.lightning_module.select", remembered_start)
    batches = []
    monkeypatch.setattr(timer, "time", SimpleNamespace(monotonic=lambda: len(batches)))
    monkeypatch.setattr(Timer, "on_train_batch_start", lambda *_: batches.append(None))


def fit(*overrides, **keywords):
    keywords = keywords or {"regimes": 3}
    return seamline.fit(RUNS, model="dynamics", overrides=[*BRIEF, *overrides], **keywords)


def stage(model):
    return model._checkpoint["global_step"], model._checkpoint["seamline"]["training"]["finished"]


def same(one, other):
    torch.testing.assert_close(
        one._network.state_dict(), other._network.state_dict(), rtol=0, atol=0
    )


@pytest.mark.parametrize(
    ("settings", "keywords", "steps"),
    [
        ([], {"known": table_of(RUNS)}, [5, 10]),
        (["+trainer.max_epochs=2"], {}, [5]),
        (["trainer.max_steps=5", "+trainer.accumulate_grad_batches=2"], {}, [3]),
    ],
    ids=["labels", "epochs", "accumulating"],
)
def test_training_in_spells_of_max_time_equals_an_unbroken_run(settings, keywords, steps, caplog):
    unbroken = fit(*settings, **keywords)
    spell = [*settings, "+trainer.max_time=00:00:00:05", "checkpoint=m.ckpt", "resume=true"]
    for step in steps:
        model = fit(*spell, **keywords)
        assert stage(model) == stage(seamline.load("m.ckpt")) == (step, False)
        assert f"at step {step}, before it had finished" in caplog.text
        assert model.segment(RUNS[0]).segment_scores is not None
        assert bool(model._checkpoint["seamline"]["forecaster"]) == ("known" in keywords)
    assert "resume='m.ckpt'" in caplog.text and "m.ckpt is from training that did" in caplog.text
    caplog.clear()
    model = fit(*spell, **keywords)
    assert stage(model) == stage(unbroken) and "finish" not in caplog.text
    same(model, unbroken)


def test_a_users_trainer_with_a_timer_goes_on_too():
    def trained(seconds, resume=None):
        module = SeamlineModule(3, model="dynamics", start="autoregression", patience=4, periods=[])
        clock = Timer({"seconds": seconds})
        trainer = Trainer(accelerator="cpu", max_steps=6, callbacks=[clock], **QUIET)
        trainer.fit(module, SeamlineDataModule(RUNS), ckpt_path=resume)
        trainer.save_checkpoint("m.ckpt")
        return stage(seamline.load("m.ckpt"))

    # The last runs out of time at the very step that finishes it.
    stages = [trained(0), trained(3, "m.ckpt"), trained(3, "m.ckpt")]
    assert stages == [(0, False), (3, False), (6, True)]


def test_a_metric_that_stalls_finishes_training_and_one_that_diverges_does_not():
    diverging = fit(f"+trainer.callbacks=[{{{STOPPER},divergence_threshold:99}}]")
    assert stage(diverging) == (4, False)
    stalling = [f"+trainer.callbacks=[{{{STOPPER},min_delta:99,patience:1}}]", "checkpoint=m.ckpt"]
    # The validation with which Lightning meets the stop does not count as an epoch's.
    assert stage(fit(*stalling, "+trainer.max_time=00:00:00:06")) == (6, False)
    assert stage(fit(*stalling, "resume=true")) == (8, True)
    assert stage(fit(*stalling, "resume=true", "+trainer.max_time=00:00:00:01")) == (9, False)


def test_the_command_reports_on_an_unfinished_model(tmp_path, capsys):
    settings = ["+experiment=demo", "data.count=1", "logger=none", "output=out", *BRIEF]
    command_here("train", tmp_path, *settings, "+trainer.max_time=00:00:00:02")
    assert "Unfinished: stopped at step 2\n" in capsys.readouterr().out
    assert Path("out/report.html").exists()
    assert stage(seamline.load("out/model.ckpt")) == (2, False)


def fail(*_, **__):
    raise RuntimeError("no luck")


@pytest.mark.parametrize(
    "failing",
    [
        "seamline.training.callbacks.infer",
        "seamline.training.train.SCORES",
        "seamline.training.entry.review",
        "seamline.training.callbacks.LabelScores.on_train_end",
    ],
)
def test_no_failure_after_the_last_step_loses_the_model(failing, monkeypatch, caplog):
    monkeypatch.setattr(failing, {"score": fail} if failing.endswith("SCORES") else fail)
    monkeypatch.setattr("seamline.training.callbacks._STEPS_BETWEEN_SCORES", 2)
    model = fit("trainer.max_steps=4", "logger=csv", "checkpoint=m.ckpt")
    assert stage(model) == (4, True) and caplog.text.count("(no luck)") == 1
    same(seamline.load("m.ckpt"), model)
    assert len(model.segment(RUNS[0]).regimes) == len(RUNS[0])


def test_a_failure_of_the_forecaster_loses_nothing_else(monkeypatch, caplog):
    whole = fit("trainer.max_steps=2", "model.encoder=conv")._checkpoint["seamline"]
    monkeypatch.setattr("seamline.training.review.Forecaster.learn", fail)
    monkeypatch.setattr("seamline.training.review._doubt", lambda *_: "a doubt")
    own = fit("trainer.max_steps=2", "model.encoder=conv")._checkpoint["seamline"]
    assert whole["forecaster"] and not own["forecaster"] and "forecaster failed" in caplog.text
    assert (own["ranges"], own["doubt"]) == (whole["ranges"], "a doubt")


def test_a_signal_after_the_last_step_is_obeyed_once_the_model_is_saved(monkeypatch):
    monkeypatch.setattr(Callback, "on_train_end", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        fit("trainer.max_steps=2", "checkpoint=m.ckpt")
    assert stage(seamline.load("m.ckpt")) == (2, True)
