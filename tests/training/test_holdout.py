"""Runs that are held out give val/elbo, and nothing else."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from training.driving import remembered_start

import seamline
from seamline.data import simulate
from seamline.model.elbo import Batch, elbo
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS = simulate.runs("demo", 10)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seamline.training.lightning_module.select", remembered_start)


def fit(runs, *overrides, model="dynamics"):
    settings = ["logger=csv", "output=out", "trainer.max_steps=20", "model.patience=5"]
    fitted = seamline.fit(runs, 3, model=model, overrides=[*settings, *overrides])
    return fitted, pd.read_csv("out/metrics.csv").get("val/elbo", pd.Series()).dropna().tolist()


@pytest.mark.parametrize(
    ("count", "holdout", "expected"),
    [(9, 0.1, []), (10, 0.1, [5]), (30, 0.1, [5, 15, 25]), (10, 0, []), (2, 0.9999999, [1])],
)
def test_which_runs_are_held_out(count, holdout, expected):
    assert SeamlineDataModule(simulate.runs("demo", count), holdout).held_out == expected


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_a_held_out_run_moves_val_elbo_and_no_weight(model):
    odd = [*RUNS[:5], replace(RUNS[5], values=3 * RUNS[5].values[::-1]), *RUNS[6:]]
    (usual, high), (other, low) = fit(RUNS, model=model), fit(odd, model=model)
    torch.testing.assert_close(
        other._network.state_dict(), usual._network.state_dict(), rtol=0, atol=0
    )
    assert len(high) == 4 and max(low) < min(high)


def test_val_elbo_is_the_held_out_runs_elbo_a_row():
    model, logged = fit(RUNS, "checkpoint=model.ckpt")
    network, rows = model._network, len(RUNS[5])
    batch = Batch(
        network.observe(network.scaling(RUNS[5].values), torch.arange(rows)), torch.ones(1)
    )
    with torch.no_grad():
        draws = torch.cat([elbo(network, batch)[0] for _ in range(100)]) / rows
    draws -= network.scaling.scale.abs().log().sum()  # from the networks' units to the data's
    assert abs(logged[-1] - draws.mean()) < 4 * draws.std() < logged[-1] - logged[0]
    module = SeamlineModule.load_from_checkpoint("model.ckpt")
    (again,) = Trainer(accelerator="cpu", logger=False).validate(module, SeamlineDataModule(RUNS))
    assert again["val/elbo"] == pytest.approx(logged[-1])


def test_validating_first_changes_nothing():
    modules = [SeamlineModule(3, model="dynamics") for _ in range(2)]
    for module in modules:
        data = SeamlineDataModule(RUNS)
        trainer = Trainer(accelerator="cpu", logger=False, max_steps=6)
        if module is modules[0]:
            trainer.validate(module, data)
        trainer.fit(module, data)
    torch.testing.assert_close(*(module.state_dict() for module in modules), rtol=0, atol=0)


def test_few_runs_or_no_holdout_give_no_val_elbo():
    assert fit(RUNS[:9])[1] == fit(RUNS, "holdout=0")[1] == []


@pytest.mark.parametrize("stop", [5, 7])
def test_resuming_keeps_the_same_runs_out(stop):
    whole, logged = fit(RUNS, "model.hold_steps=0")
    fit(RUNS, "model.hold_steps=0", f"trainer.max_steps={stop}", "checkpoint=model.ckpt")
    resumed, later = fit(RUNS, "model.hold_steps=0", "resume=model.ckpt", "holdout=0.5")
    torch.testing.assert_close(resumed._network.state_dict(), whole._network.state_dict())
    assert later[-1] == pytest.approx(logged[-1])


def test_early_stopping_can_watch_it():
    stopper = "_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:val/elbo,mode:max"
    callbacks = f"+trainer.callbacks=[{{{stopper},min_delta:99,patience:1}}]"
    assert fit(RUNS, callbacks)[0]._checkpoint["global_step"] == 10
    with pytest.raises(seamline.SeamlineError, match=r"val/elbo. which is not available"):
        fit(RUNS[:3], callbacks)


@pytest.mark.parametrize("holdout", [1, -0.1])
def test_a_share_is_below_one(holdout):
    with pytest.raises(seamline.SeamlineError, match="holdout must be"):
        fit(RUNS, f"holdout={holdout}")
