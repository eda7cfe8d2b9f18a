"""`init_from`: from a checkpoint's weights, on other data or with more labels."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from training.driving import command_here, write
from training.labelled import LEVELS, NAMES, accuracy, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.config import MODELS
from seamline.data import simulate

SMALL = ["model.hidden=8", "model.batch_steps=512", "model.hold_steps=20"]


@cache
def earlier(kind):
    if kind == "labelled":
        runs = two_of_three(0)
        overrides = [*SMALL, "trainer.max_steps=80"]
        return seamline.fit(runs, known=table_of(runs[:3]), overrides=overrides)
    overrides = [*SMALL, "trainer.max_steps=4"]
    return seamline.fit(simulate.runs("demo", 4), 3, model=kind, overrides=overrides)


def two_of_three(seed):
    return runs_of(5, seed, order=[0, 1] * 3)


def go_on(kind, runs, steps, *overrides, **task):
    earlier(kind).save("earlier.ckpt")
    overrides = ["init_from=earlier.ckpt", f"trainer.max_steps={steps}", *overrides]
    return seamline.fit(runs, overrides=overrides, **task)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["shapes", "dynamics", "independent"])
def test_it_begins_as_the_checkpoint_ended_and_needs_none_of_its_settings(kind):
    runs = simulate.runs("demo", 3, seed=1)
    swapped = [replace(run, values=run.values[:, ::-1], columns=run.columns[::-1]) for run in runs]
    model, before = go_on(kind, swapped, 0), earlier(kind)
    assert model.network.architecture == before.network.architecture
    assert model.initialiser.name == "init_from"
    for ours, theirs in zip(model.network.parameters(), before.network.parameters(), strict=True):
        assert torch.equal(ours, theirs)
    assert model.segment(runs[0]).changepoints == before.segment(runs[0]).changepoints


def test_it_learns_the_new_data_and_can_be_resumed():
    def noisier(seed):
        rng = np.random.default_rng(seed)
        runs = simulate.runs("demo", 4, seed)
        return [replace(it, values=rng.normal(it.values, 0.3)) for it in runs]

    go_on("dynamics", noisier(1), 15, "checkpoint=new.ckpt", "resume=true")
    model = go_on("dynamics", noisier(1), 30, "checkpoint=new.ckpt", "resume=true")
    assert model._checkpoint["global_step"] == 30
    gains = model.log_prob(noisier(2)) - earlier("dynamics").log_prob(noisier(2))
    assert gains.sum() / sum(map(len, noisier(2))) > 0.3


def test_a_new_name_joins_and_the_old_ones_keep_their_numbers_and_what_they_know(tmp_path):
    runs = runs_of(6, seed=1)
    known = table_of(runs[:2]).sort_values("regime", ascending=False, key=lambda it: it.str.len())
    untrained = go_on("labelled", runs, 0, known=known)
    assert untrained.names == NAMES and earlier("labelled").names == NAMES[:2]
    weights = earlier("labelled").network.encoder.state_dict()
    assert all(map(torch.equal, untrained.network.encoder.state_dict().values(), weights.values()))

    write(runs, tmp_path / "more")
    known.to_csv("known.csv", index=False)
    settings = ["data.path=more", "known=known.csv", "trainer.max_steps=80", "logger=none"]
    command_here("train", tmp_path, "init_from=earlier.ckpt", "checkpoint=new.ckpt", *settings)
    assert accuracy(seamline.load("new.ckpt"), runs_of(4, seed=2)) > 0.95


def test_names_that_the_new_labels_leave_out_are_not_forgotten():
    runs = two_of_three(1)
    known = table_of(runs[:1]).query("regime == 'rest'")
    assert accuracy(go_on("labelled", runs, 40, known=known), two_of_three(2)) > 0.95


@pytest.mark.parametrize("cycle", [False, True])
def test_it_can_take_on_an_order(cycle):
    runs = runs_of(6, 1, order=[0, 1, 2] * (1 + cycle), levels=LEVELS)
    model = go_on("labelled", runs, 60, known=table_of(runs[:2]), order=NAMES, cycle=cycle)
    assert accuracy(model, runs) > 0.95
    assert model.switches.argmax(1).tolist()[:2] == [1, 2]


def test_a_further_round_is_briefer_unless_it_has_a_new_name_or_is_told_its_steps(monkeypatch):
    def planned(runs, *overrides):
        overrides = ["init_from=earlier.ckpt", *overrides]
        with pytest.raises(Planned) as stopped:
            seamline.fit(runs, known=table_of(runs[:3]), overrides=overrides)
        return stopped.value.args[0]

    class Planned(BaseException):
        pass

    def stop(module, *_):
        raise Planned(module.trainer.max_steps)

    earlier("labelled").save("earlier.ckpt")
    monkeypatch.setattr("seamline.training.SeamlineModule.on_train_batch_start", stop)
    usual = MODELS["taught"].most_steps
    assert planned(two_of_three(1)) < usual / 2
    assert planned(runs_of(4)) == usual
    for key in "trainer.max_steps", "model.most_steps":
        assert planned(two_of_three(1), f"{key}={usual}") == usual


def test_first_labels_start_afresh_with_a_note(caplog):
    runs = runs_of(3)
    model = go_on("shapes", runs, 2, known=table_of(runs))
    assert sorted(model.names) == sorted(NAMES) and "starts afresh" in caplog.text


@pytest.mark.parametrize(
    ("kind", "task", "message"),
    [
        ("shapes", {"segments": 4}, "has 3 regimes in order, which segments=4 would change"),
        ("shapes", {"regimes": 3}, "regimes=3 would change"),
        ("shapes", {"model": "dynamics"}, "was trained with model=shapes"),
        ("dynamics", {"min_length": 77}, "Leave min_length unset"),
        ("labelled", {}, "would forget them"),
    ],
)
def test_what_would_change_the_model_is_refused(kind, task, message):
    runs = two_of_three(0) if kind == "labelled" else simulate.runs("demo", 2)
    with pytest.raises(SeamlineError, match=message):
        go_on(kind, runs, 2, **task)


def test_a_missing_channel_or_file_is_named():
    with pytest.raises(SeamlineError, match="pressure"):
        go_on("shapes", runs_of(2), 2)
    with pytest.raises(SeamlineError, match="there is no checkpoint"):
        seamline.fit(runs_of(2), overrides=["init_from=none.ckpt"])
