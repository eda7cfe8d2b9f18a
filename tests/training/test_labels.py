"""Learning from known regimes or an order, as a user does it."""

import sys
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from training.driving import QUIET, SaveAt, command, command_here, write
from training.labelled import NAMES, accuracy, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS, UNSEEN = runs_of(6), runs_of(6, seed=1)
KNOWN = table_of(RUNS[:3])
QUICK = ["trainer.max_steps=120", "model.batch_steps=1024"]


def fit(runs=RUNS, *overrides, **keywords):
    return seamline.fit(runs, overrides=[*QUICK, *overrides], **keywords)


@pytest.fixture(scope="module")
def model():
    return fit(known=KNOWN)


def test_whole_runs_teach_their_names(model, tmp_path):
    model.save(tmp_path / "model.ckpt")
    loaded = seamline.load(tmp_path / "model.ckpt")
    assert sorted(loaded.names) == sorted(NAMES) and loaded.regimes == 3
    assert accuracy(loaded, UNSEEN) > 0.95
    assert loaded.held_out.source == "run1" and loaded.held_out.accuracy > 0.9


def test_results_show_regimes_and_never_phases(model):
    assert model._network.architecture.phases > 1
    result = model.segment(UNSEEN[0])
    assert result.regime_probs.shape == (len(UNSEEN[0]), 3)
    assert len(result.changepoints) == 8
    assert result.change_probs.sum() == pytest.approx(8, abs=1)
    assert np.mean([len(each) for each in result.sample(50, 0)]) == pytest.approx(8, abs=1)
    assert set(model.simulate(2000)[0].labels) == {0, 1, 2}


def test_the_labels_decide_what_counts_as_a_regime():
    merged = KNOWN.replace({"regime": {NAMES[2]: NAMES[1]}})
    assert accuracy(fit(known=merged), UNSEEN, [*NAMES[:2], NAMES[1]]) > 0.93


def test_the_network_finds_what_the_closed_form_cannot_see():
    """Only the correlation of the two channels differs."""

    def correlated(runs):
        for run in runs:
            first, second = run.values.T
            rho = 0.95 * (run.labels - 1)
            yield replace(run, values=np.c_[first, rho * first + np.sqrt(1 - rho**2) * second])

    flat = np.zeros((3, 2))
    runs, unseen = (list(correlated(runs_of(8, seed, levels=flat))) for seed in (0, 1))
    assert accuracy(fit(runs, "trainer.max_steps=250", known=table_of(runs[:6])), unseen) > 0.85


def test_one_row_in_each_segment_is_enough():
    assert accuracy(fit(known=table_of(RUNS[:3], clicks=True)), UNSEEN) > 0.92


def test_an_order_alone_is_enough_and_is_obeyed():
    path = [0, 1, 0, 2]
    order, unseen = [NAMES[each] for each in path], runs_of(6, 1, path)
    model = fit(runs_of(6, order=path), order=order)
    assert model.names == NAMES and model.held_out is None
    assert accuracy(model, unseen) > 0.93
    for result in model.segment([*unseen, UNSEEN[0]]):
        assert [regime for regime, _ in groupby(result.regimes)] == path


def test_a_spare_regime_takes_what_nobody_named():
    model = fit(known=KNOWN[KNOWN.regime != NAMES[2]], regimes=3)
    assert accuracy(model, UNSEEN, [*NAMES[:2], "unnamed 1"]) > 0.9


def test_a_column_is_as_good_as_a_table(model):
    frames = [pd.DataFrame(run.values, columns=run.columns) for run in RUNS]
    for frame, run in zip(frames[:3], RUNS, strict=False):
        frame["Stage"] = np.array(NAMES)[run.labels]
    other = fit(seamline.read(frames, known="Stage"))
    torch.testing.assert_close(other._network.state_dict(), model._network.state_dict())


@pytest.mark.parametrize(
    "sizes",
    [
        {"encoder": "conv", "transition": "mlp", "history": 1},
        {"emission": "student_t", "hidden": 16, "state": 6, "phases": 2},
    ],
)
def test_overrides_hold_with_labels(sizes):
    overrides = [f"model.{key}={value}" for key, value in sizes.items()]
    model = fit(RUNS, *overrides, model="dynamics", known=KNOWN)
    assert sizes.items() <= vars(model._network.architecture).items()
    assert accuracy(model, UNSEEN) > 0.9


def test_another_initialiser_takes_the_names_and_nothing_need_be_held_out():
    model = fit(RUNS, "model.start=autoregression", "holdout=0", known=KNOWN, min_length=8)
    assert model.initialiser.name == "autoregression" and model.held_out is None
    assert accuracy(model, UNSEEN) > 0.9


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"known": KNOWN, "model": "shapes"}, "model=shapes cannot learn from known"),
        ({"known": KNOWN, "regimes": 2}, "regimes=2, but there are 3 names"),
        ({"known": KNOWN[KNOWN.regime == "rest"]}, "only regime with a name is 'rest'"),
        ({"known": KNOWN, "segments": 3}, "segments=3, but the known regimes"),
        ({"known": KNOWN, "order": NAMES}, "order"),
        ({"order": "rest"}, "order must be a list of names"),
        ({"order": ["a", "a", "b"]}, "'a' twice in a row"),
        ({"order": ["a", "???"]}, "means missing"),
        ({"order": ["a", "b"], "segments": 3}, "order has 2 entries"),
    ],
)
def test_contradictions_get_one_line(keywords, message):
    with pytest.raises(SeamlineError, match=message) as refusal:
        fit(**keywords)
    assert "\n" not in str(refusal.value)


def own_trainer(known, resume=None, callbacks=()):
    module = SeamlineModule(batch_steps=512, patience=10)
    trainer = Trainer(max_steps=40, accelerator="cpu", callbacks=list(callbacks), **QUIET)
    trainer.fit(module, datamodule=SeamlineDataModule(RUNS, known=known), ckpt_path=resume)
    return module


def test_resuming_is_exact_before_and_after_the_held_out_labels_join(tmp_path):
    steps = [7, 24, 31]
    unbroken = own_trainer(KNOWN, callbacks=[SaveAt(steps, tmp_path)])
    for step in steps:
        resumed = own_trainer(KNOWN, tmp_path / f"{step}.ckpt")
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())
        assert resumed.objective.schedule == unbroken.objective.schedule
    assert SeamlineModule.load_from_checkpoint(tmp_path / "31.ckpt").config == unbroken.config
    with pytest.raises(SeamlineError, match="trained with other known regimes"):
        own_trainer(KNOWN[:-1], tmp_path / "7.ckpt")


def test_a_loaded_model_goes_on_learning_only_under_its_names(model, tmp_path):
    def further(known):
        model.save(path := tmp_path / "model.ckpt")
        trainer, data = (
            Trainer(max_steps=30, accelerator="cpu", **QUIET),
            SeamlineDataModule(UNSEEN, known=known),
        )
        trainer.fit(SeamlineModule.load_from_checkpoint(path), datamodule=data)
        trainer.save_checkpoint(path)
        return seamline.load(path)

    known = table_of(UNSEEN[:2])
    assert accuracy(further(known), RUNS) > 0.93
    with pytest.raises(SeamlineError, match="no regime called 'pause'"):
        further(known.replace("rest", "pause"))
    with pytest.raises(SeamlineError, match="would forget them"):
        further(None)


def test_held_out_labels_teach_nothing_until_they_are_scored(tmp_path):
    wrong = KNOWN.copy()
    held = wrong.series == "run1"
    wrong.loc[held, "regime"] = wrong.regime[held].map(dict(zip(NAMES, NAMES[::-1], strict=True)))
    weights = []
    for known in (KNOWN, wrong):
        module = own_trainer(known, callbacks=[SaveAt([23], tmp_path)])
        weights.append([torch.load(tmp_path / "23.ckpt")["state_dict"], module.state_dict()])
    (before, after), (wrong_before, wrong_after) = (
        [each["network.encoder.last.weight"] for each in pair] for pair in weights
    )
    assert torch.equal(before, wrong_before) and not torch.equal(after, wrong_after)


def test_the_commands_in_two_processes_and_segments_csv_as_labels(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    write(RUNS, tmp_path / "runs")
    write(UNSEEN, tmp_path / "new")
    KNOWN.to_csv(tmp_path / "known (1).csv", index=False, sep=";", encoding="utf-8-sig")
    settings = ["data.path=runs", "known=known (1).csv", "checkpoint=m.ckpt", "output=trained"]
    printed = command("train.py", tmp_path, *settings, *QUICK, "trainer=ddp", "logger=csv")
    assert printed.count("% of the rows named right in run1") == 1
    logged = pd.read_csv(tmp_path / "trained/metrics.csv")
    assert logged["val/accuracy"].dropna().iloc[-1] > 0.9
    assert (logged["known/log_prob"].dropna() <= 0).all()
    assert accuracy(seamline.load(tmp_path / "m.ckpt"), UNSEEN) > 0.95

    command_here("segment", tmp_path, "checkpoint=m.ckpt", "data.path=new", "output=out")
    assert accuracy(fit(tmp_path / "new", known=tmp_path / "out/segments.csv"), RUNS) > 0.93


def test_the_experiments_with_labels_run(tmp_path):
    command_here("train", tmp_path, "+experiment=stages", *QUICK, "logger=none", "output=stages")
    assert pd.read_csv(tmp_path / "stages/segments.csv").name[:3].tolist() == [
        "idle",
        "load",
        "shaking",
    ]

    (tmp_path / "train").mkdir()
    for run in RUNS:
        np.savez(tmp_path / "train" / run.name, x=run.values, label=run.labels)
    KNOWN.to_csv(tmp_path / "few.csv", index=False)
    settings = ["data.path=train", "trainer.max_steps=5", "logger=none", "output=out"]
    command_here("train", tmp_path, "+experiment=gestures", *settings)
    assert sorted(seamline.load(tmp_path / "out/model.ckpt").names) == sorted(NAMES)
