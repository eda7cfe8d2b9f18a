"""`model.optimizer` and `model.scheduler`, against the rates and steps of their closed forms."""

import math

import pytest
import torch
from pytorch_lightning import Callback
from training.driving import remembered_start
from training.labelled import runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.data import simulate

RUNS = simulate.runs("demo", 3)
SGD = "model.optimizer={_target_:torch.optim.SGD,momentum:0.5}"
STEP = "model.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:3,gamma:0.5}"
PLATEAU = "_target_:torch.optim.lr_scheduler.ReduceLROnPlateau,patience:0,threshold_mode:abs"
PLATEAU = f"model.scheduler={{{PLATEAU},threshold:1000,eps:0}}"


class Rates(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"])
        Rates.optimizer = optimizer


class Stateful(torch.optim.lr_scheduler.ConstantLR):
    def state_dict(self):
        return {"range": range(3)}


@pytest.fixture(autouse=True)
def watched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seamline.training.lightning_module.select", remembered_start)
    monkeypatch.setattr(Rates, "seen", [], raising=False)
    for each in (Rates, Stateful):  # somewhere that they can be imported from
        monkeypatch.setattr(torch, each.__name__, each, raising=False)


def fit(*overrides, runs=RUNS, **task):
    brief = ["trainer.max_steps=8", "model.patience=2", "+trainer.callbacks={_target_:torch.Rates}"]
    return seamline.fit(runs, **task or {"segments": 3}, overrides=[*brief, *overrides])


@pytest.mark.parametrize(
    ("scheduler", "shares"),
    [
        ("model.scheduler=constant", [1] * 12),
        ("model.scheduler=cosine", [math.cos(math.pi * at / 24) ** 2 for at in range(12)]),
        (STEP, [0.5 ** (at // 3) for at in range(12)]),
        (PLATEAU, [0.1 ** max(0, at // 2 - 1) for at in range(12)]),
    ],
)
def test_a_schedule_sets_the_rates_and_no_plateau_ends_it(scheduler, shares):
    fit(scheduler, "model.learning_rate=1e-9", "trainer.max_steps=12")
    assert [rate / 1e-9 for rate in Rates.seen] == pytest.approx(shares)


def test_an_optimiser_gets_its_arguments_and_its_rate_is_the_one_recorded():
    model = fit("model.optimizer={_target_:torch.optim.SGD,_partial_:true,lr:0.003,momentum:0.5}")
    (group,) = Rates.optimizer.param_groups
    assert (type(Rates.optimizer), group["momentum"], Rates.seen[0]) == (
        torch.optim.SGD,
        0.5,
        0.003,
    )
    assert model._checkpoint["hyper_parameters"]["learning_rate"] == 0.003


def test_with_labels_the_chain_keeps_its_slower_rate_and_does_not_decay():
    runs, settings = runs_of(3), ["model.optimizer={_target_:radam,weight_decay:0.3}"]
    fit(*settings, "model.scheduler=constant", runs=runs, known=table_of(runs))
    groups = [(each["lr"], each["weight_decay"]) for each in Rates.optimizer.param_groups]
    assert type(Rates.optimizer) is torch.optim.RAdam and groups == [(0.01, 0.3), (0.001, 0)]


@pytest.mark.parametrize("settings", [[SGD, STEP], ["model.optimizer=rmsprop", PLATEAU]])
def test_resuming_is_exact(settings):
    whole, rates = fit(*settings), Rates.seen[:]
    fit(*settings, "trainer.max_steps=5", "checkpoint=model.ckpt")
    resumed = fit(*settings, "resume=model.ckpt")
    assert Rates.seen[len(rates) :] == rates
    for one, other in zip(resumed._network.parameters(), whole._network.parameters(), strict=True):
        assert torch.equal(one, other)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ([STEP], "optimizer"),
        ([SGD, PLATEAU], "scheduler"),
        ([SGD, STEP, "model.learning_rate=0.5"], "learning_rate"),
    ],
)
def test_resuming_refuses_a_setting_that_the_saved_state_would_overrule(settings, key):
    fit(SGD, STEP, "trainer.max_steps=1", "checkpoint=model.ckpt")
    with pytest.raises(SeamlineError, match=f"was trained with model.{key}="):
        fit(*settings, "resume=model.ckpt")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.optimizer=adm"], "model.optimizer must be one of .*adam"),
        (["model.optimizer=torch.optim.SGD"], "model.optimizer must be one of .*sgd"),
        (["model.optimizer={_target_:sgd,momentun:1}"], "'momentun'.* momentum"),
        (["model.optimizer={_target_:sgd,momentum:-1}"], "Invalid momentum"),
        (["model.optimizer={_target_:torch.nn.Linear}"], "must inherit from Optimizer"),
        (["model.optimizer={_target_:sgd,lr:1}", "model.learning_rate=2"], "only one"),
        (["model.scheduler=linear"], "one of constant, cosine"),
        (["model.scheduler={_target_:cosine,T_max:5}"], "cosine is no class"),
        (["model.scheduler={_target_:torch.optim.lr_scheduler.StepLR}"], "'step_size'"),
        (["model.scheduler={_target_:torch.Stateful}"], "no checkpoint with it would load"),
    ],
)
def test_or_is_refused_in_one_line(settings, message):
    with pytest.raises(SeamlineError, match=message) as caught:
        fit(*settings)
    assert "\n" not in str(caught.value) and not Rates.seen
