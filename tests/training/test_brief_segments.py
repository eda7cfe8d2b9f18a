"""Many brief segments without labels: the choice of model, self-training, and cycles."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from training.brief import beats, brief_runs, rand_of
from training.driving import QUIET, SaveAt, command, write
from training.labelled import NAMES, accuracy, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS, UNSEEN = brief_runs(4), brief_runs(3, seed=1)
KEPT, IMPROVED = "its start is kept", "training improved on its start"
UNTRAINED = ["trainer.max_steps=0"]


def start(runs=RUNS, *overrides, **keywords):
    return seamline.fit(runs, overrides=[*UNTRAINED, *overrides], **keywords)


def visited(result):
    return result.regimes[[0, *result.changepoints]]


@pytest.fixture(scope="module")
def model():
    return start(regimes=4)


def test_segments_down_to_one_row_are_found(model):
    assert model.description.startswith("dynamics") and model.initialiser.name == "clusters"
    assert rand_of(model, UNSEEN) > 0.98
    assert np.diff(model.segment(UNSEEN[0]).changepoints).min() == 1


def test_the_model_smooths_and_simulates(model):
    result = model.segment(UNSEEN[0])
    np.testing.assert_allclose(result.reconstruction, UNSEEN[0].values, atol=0.05)
    assert rand_of(model, model.simulate(500, 2)) > 0.95


@pytest.mark.parametrize("lengths", [(1, 9), (10, 30)])
@pytest.mark.parametrize("regimes", [4, "auto"])
def test_steps_of_any_length_are_found_and_counted(lengths, regimes):
    model = start(brief_runs(6, lengths=lengths, segments=60), regimes=regimes)
    assert model.regimes == 4 and rand_of(model, brief_runs(2, 1, lengths=lengths)) > 0.98


def test_regimes_are_what_recurs_in_runs_and_not_the_runs():
    model = start(brief_runs(6, offset=10), regimes=4)
    assert rand_of(model, brief_runs(3, seed=1, offset=10)) > 0.95


def test_many_channels_add_up_their_evidence():
    levels, rng = np.random.default_rng(0).normal(size=(4, 100)), np.random.default_rng(1)
    names = [f"c{index}" for index in range(100)]
    runs = [
        replace(run, values=levels[run.labels] + rng.normal(size=(len(run), 100)), columns=names)
        for run in RUNS
    ]
    assert rand_of(start(runs[:3], regimes=4), runs[3:]) > 0.98


def test_missing_cells_and_a_min_length_are_respected():
    rng, runs = np.random.default_rng(0), brief_runs(5, lengths=(4, 10))
    for run in runs:
        run.values[rng.random(run.values.shape) < 0.05] = np.nan
    model = start(runs[:4], regimes=4, min_length=4)
    assert rand_of(model, runs[4:]) > 0.93
    assert np.diff(model.segment(runs[4]).changepoints).min() == 4


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(0.5, 1500),
        lambda rng: rng.normal(size=1500).cumsum(),
        lambda rng: np.sin(np.arange(1500) / 7) + 0.1 * rng.normal(size=1500),
    ],
    ids=["counts", "walk", "sine"],
)
def test_noise_and_rhythms_are_not_cut_into_slices(draw):
    values = draw(np.random.default_rng(0)).astype(float)
    assert start(values, regimes="auto").description == "shapes"
    assert start(values, regimes=3).description == "shapes"


def test_long_segments_keep_shapes_and_the_ball_gets_dynamics():
    assert start(brief_runs(2, lengths=(90, 150), segments=8), regimes=4).description == "shapes"
    assert start(simulate.runs("ball", 128), regimes=2).description == "dynamics"


@pytest.mark.parametrize(
    ("override", "chosen"),
    [
        ("model=shapes", "shapes"),
        ("model.start=windows", "shapes"),
        ("model=dynamics", "dynamics"),
        ("model=self_taught", KEPT),
    ],
)
def test_what_the_user_chose_stands(override, chosen):
    assert start(RUNS, override, regimes=4).description.endswith(chosen)


def test_training_improves_on_a_start_that_the_runs_mislead():
    runs, unseen = beats(16), beats(8, seed=1)
    trained = seamline.fit(runs, regimes=4, overrides=["trainer.max_steps=300"])
    assert trained.description.endswith(IMPROVED)
    assert rand_of(trained, unseen) > rand_of(start(runs, regimes=4), unseen) + 0.1


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_start_that_is_not_outdone_is_kept_with_a_note(precision, caplog):
    model = start(regimes=4, model="self_taught")
    settings = ["trainer.max_steps=20", f"+trainer.precision={precision}"]
    trained = seamline.fit(RUNS, regimes=4, model="self_taught", overrides=settings)
    assert trained.description.endswith(KEPT) and "so the start is kept" in caplog.text
    torch.testing.assert_close(trained._network.state_dict(), model._network.state_dict())


def test_a_network_that_is_far_behind_its_start_stops_after_its_trial():
    settings = ["trainer.max_steps=400", "model.hold_steps=10", "model.patience=10"]
    trained = seamline.fit(RUNS, regimes=4, model="self_taught", overrides=settings)
    assert trained.description.endswith(KEPT) and trained._checkpoint["global_step"] == 75
    assert trained._checkpoint["seamline"]["training"]["finished"]


def own_trainer(module, runs=RUNS, resume=None, callbacks=()):
    trainer = Trainer(max_steps=24, accelerator="cpu", callbacks=list(callbacks), **QUIET)
    trainer.fit(module, datamodule=SeamlineDataModule(runs), ckpt_path=resume)
    return trainer


def test_self_training_resumes_exactly_and_goes_on_with_other_runs(tmp_path):
    def module():
        return SeamlineModule(regimes=4, batch_steps=512, patience=5)

    unbroken = module()
    own_trainer(unbroken, callbacks=[SaveAt([7, 17], tmp_path)]).save_checkpoint(tmp_path / "end")
    for step in (7, 17):
        own_trainer(resumed := module(), resume=tmp_path / f"{step}.ckpt")
        torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict())
        assert resumed.objective.schedule.to_beat == unbroken.objective.schedule.to_beat

    loaded = SeamlineModule.load_from_checkpoint(tmp_path / "end")
    torch.testing.assert_close(loaded.state_dict(), unbroken.state_dict())
    own_trainer(loaded, UNSEEN).save_checkpoint(tmp_path / "further")
    assert rand_of(seamline.load(tmp_path / "further"), RUNS) > 0.98


def test_the_command_names_the_model_on_two_processes(tmp_path):
    write(RUNS, tmp_path / "runs")
    settings = ["data.path=runs", "regimes=4", "trainer.max_steps=20", "logger=csv", "output=out"]
    printed = command("train.py", tmp_path, *settings, "trainer=ddp")
    assert printed.count(f"dynamics, self-taught; {KEPT}") == 1
    logged = pd.read_csv(tmp_path / "out/metrics.csv").dropna(subset="judge/score").iloc[-1]
    assert logged["judge/score"] < logged["judge/to_beat"]
    assert rand_of(seamline.load(tmp_path / "out/model.ckpt"), UNSEEN) > 0.98


@pytest.mark.parametrize(
    ("regimes", "lengths"), [(4, (2, 9)), (None, (2, 9)), (4, (90, 150))], ids=str
)
def test_a_cycle_counts_its_regimes_round_the_ring(regimes, lengths):
    sizes = {"ring": [0, 2, 1, 3], "lengths": lengths, "segments": 1000 // lengths[1]}
    model = start(brief_runs(4, **sizes), regimes=regimes, cycle=True)
    assert rand_of(model, brief_runs(2, seed=1, **sizes)) > 0.98
    off_the_ring = model.segment(UNSEEN[0])
    assert set(np.diff(visited(off_the_ring)) % 4) == {1}


def test_order_names_a_cycle_in_which_a_regime_comes_back():
    order = ["rest", "up", "rest", "down"]
    runs = brief_runs(5, ring=[0, 1, 0, 2], lengths=(2, 9))
    model = start(runs[:4], order=order, cycle=True)
    assert model.names == ["rest", "up", "down"] and rand_of(model, runs[4:]) > 0.98
    assert np.mean((model.segment(runs[4]).regimes == 0) == (runs[4].labels == 0)) > 0.99


def test_labels_teach_a_cycle_and_must_follow_it():
    runs = runs_of(6, order=[2, 1, 0] * 3)
    known, settings = table_of(runs[:3]), ["trainer.max_steps=120", "model.batch_steps=1024"]
    model = seamline.fit(runs, known=known, cycle=True, overrides=settings)
    assert accuracy(model, runs_of(3, seed=1, order=[1, 0, 2] * 2)) > 0.95
    backwards = model.segment(runs_of(1, order=[0, 1, 2] * 2)[0])
    steps = np.diff([NAMES.index(model.names[regime]) for regime in visited(backwards)])
    assert set(steps % 3) == {2}
    with pytest.raises(SeamlineError, match="which it never does in the cycle"):
        seamline.fit(runs, known=known, order=NAMES, cycle=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cycle": True, "segments": 3}, "a cycle has regimes that recur"),
        ({"cycle": True, "regimes": 1}, "regimes=2 or more"),
        ({"cycle": True, "order": ["a", "b", "a"]}, "'a' twice in a row"),
        ({"cycle": True, "order": ["a", "b"], "regimes": 3}, "order has 2 names"),
        ({"segments": 3, "model": "self_taught"}, "only regimes that recur"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(SeamlineError, match=message):
        seamline.fit(RUNS, **settings)
