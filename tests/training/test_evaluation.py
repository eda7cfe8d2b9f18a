"""`seamline evaluate`, `Trainer.test` and `Trainer.predict`."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning import Trainer
from sklearn import metrics
from training.driving import QUIET, command_here, write
from training.labelled import NAMES, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.scores import covering, label_changepoints
from seamline.training import SeamlineDataModule, SeamlineModule

UNSEEN = simulate.runs("demo", 5, seed=1)


@pytest.fixture(scope="module")
def pump(tmp_path_factory):
    settings = {"model": "dynamics", "overrides": ["model.hidden=4", "trainer.max_steps=4"]}
    path = tmp_path_factory.mktemp("pump") / "pump.ckpt"
    seamline.fit(simulate.runs("demo", 4), 3, **settings).save(path)
    return path


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    runs, path = runs_of(4), tmp_path_factory.mktemp("named") / "named.ckpt"
    overrides = ["model.hidden=8", "model.batch_steps=512", "trainer.max_steps=40"]
    seamline.fit(runs, known=table_of(runs), overrides=overrides).save(path)
    return path


def evaluated(folder, checkpoint, *settings):
    command_here("evaluate", folder, f"checkpoint={checkpoint}", "output=out", *settings)
    return json.loads((folder / "out/scores.json").read_text())


def test_a_model_without_names_is_scored_under_its_best_pairing(pump, tmp_path, capsys):
    scores = evaluated(tmp_path, pump, "data.simulate=demo", "data.seed=1", "data.count=5")
    model, table = seamline.load(pump), pd.read_csv(tmp_path / "out/scores.csv")
    results, rows = model.segment(UNSEEN), sum(map(len, UNSEEN))
    np.testing.assert_allclose(table["log_prob"], model.log_prob(UNSEEN))
    assert scores["log_prob_per_row"] == pytest.approx(table["log_prob"].sum() / rows)
    truths = [label_changepoints(run.labels) for run in UNSEEN]
    each = map(covering, [it.changepoints for it in results], truths, map(len, UNSEEN))
    assert scores["covering"] == pytest.approx(np.mean(list(each)))
    right = sum((it.regimes == it.series.labels).sum() for it in results) / rows
    assert (scores["accuracy"], scores["pairing"]) == (pytest.approx(right), "best")
    printed = capsys.readouterr().out
    assert f"{scores['log_prob_per_row']:.4f} nats a row" in printed and f"{right:.3f}" in printed


def test_names_are_scored_by_name_and_blank_rows_not_at_all(named, tmp_path, capsys):
    """The file calls the first two regimes by each other's names, and has one that is new."""
    (run,) = runs_of(1, seed=1)
    stage = np.array([NAMES[1], NAMES[0], NAMES[2]], object)[run.labels]
    stage[:15], stage[-9:] = "", "new"
    pd.DataFrame(run.values, columns=["a", "b"]).assign(stage=stage).to_csv(tmp_path / "a.csv")
    scores = evaluated(tmp_path, named, "data.path=a.csv", "data.labels=stage")

    result = seamline.load(named).segment(run)
    truth, found = stage[15:].astype(str), np.array(result.names)[result.regimes[15:]]
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(truth, found))
    assert scores["adjusted_rand"] == pytest.approx(metrics.adjusted_rand_score(truth, found))
    assert scores["accuracy"] < 0.5 < scores["adjusted_rand"] and len(scores["names"]) == 4
    for name, own in scores["names"].items():
        assert own["f1"] == pytest.approx(metrics.f1_score(truth == name, found == name))
        assert own["accuracy"] == pytest.approx(np.mean(found[truth == name] == name))
    assert "log_prob" not in scores and "only model=dynamics" in capsys.readouterr().out


def test_a_table_can_hold_the_labels_and_without_any_there_may_be_nothing(named, tmp_path, capsys):
    write(runs := runs_of(3, seed=1), tmp_path / "runs")
    table_of(runs[:2]).to_csv(tmp_path / "known.csv", index=False)
    scores = evaluated(tmp_path, named, "data.path=runs", "known=known.csv")
    assert sum(own["rows"] for own in scores["names"].values()) == len(runs[0]) + len(runs[1])
    assert scores["accuracy"] > 0.9 and scores["pairing"] == "by name"
    with pytest.raises(AssertionError):
        evaluated(tmp_path, named, "data.path=runs")
    assert "nothing to score" in capsys.readouterr().err


@pytest.mark.parametrize("how", ["loaded", "by path", "bf16-mixed"])
def test_a_trainer_predicts_and_tests_as_the_loaded_model_does(how, pump, tmp_path):
    module = SeamlineModule.load_from_checkpoint(pump)
    given = {"datamodule": SeamlineDataModule(UNSEEN)}
    if how == "by path":
        module, given["ckpt_path"] = SeamlineModule(3, model="dynamics"), pump
    trainer = Trainer(**QUIET, precision=how if "16" in how else None)
    results, wanted = trainer.predict(module, **given), seamline.load(pump).segment(UNSEEN)
    for ours, theirs in zip(results, wanted, strict=True):
        assert (ours.series.name, ours.changepoints) == (theirs.series.name, theirs.changepoints)
        np.testing.assert_allclose(ours.segment_scores, theirs.segment_scores, atol=1e-4)
        assert ours.sample(2, seed=0) == theirs.sample(2, seed=0)
    (tested,) = trainer.test(module, verbose=False, **given)
    scores = evaluated(tmp_path, pump, "data.simulate=demo", "data.seed=1", "data.count=5")
    for name in "log_prob_per_row", "covering", "boundary_f1", "adjusted_rand", "accuracy":
        assert tested[f"test/{name}"] == pytest.approx(scores[name])
    assert tested["test/f1/2"] == pytest.approx(scores["names"]["2"]["f1"])


def test_after_a_fit_it_predicts_as_its_checkpoint_would_and_can_validate(tmp_path):
    module, trainer = SeamlineModule(3, model="shapes"), Trainer(**QUIET, max_steps=4)
    with pytest.raises(SeamlineError, match="no weights yet"):
        Trainer(**QUIET).predict(module, datamodule=SeamlineDataModule(UNSEEN))
    trainer.fit(module, datamodule=(data := SeamlineDataModule(simulate.runs("demo", 4), 0.25)))
    (result,) = trainer.predict(module, datamodule=SeamlineDataModule(UNSEEN[0]))
    assert np.isfinite(trainer.validate(module, datamodule=data, verbose=False)[0]["val/kl"])
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    wanted = seamline.load(tmp_path / "a.ckpt").segment(UNSEEN[0])
    np.testing.assert_allclose(result.segment_scores, wanted.segment_scores, atol=1e-4)


ON_TWO = """
import json, sys
from pytorch_lightning import Trainer
from seamline.data import simulate
from seamline.training import SeamlineDataModule, SeamlineModule

module = SeamlineModule.load_from_checkpoint(sys.argv[1])
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False)
for count in 5, 1:
    data = SeamlineDataModule(simulate.runs("demo", count, seed=1))
    results = trainer.predict(module, datamodule=data) or []
    found = {each.series.name: each.changepoints for each in results}
    with open(f"{count}-{trainer.global_rank}.json", "w") as file:
        json.dump([found, trainer.test(module, datamodule=data)[0]], file)
"""


def test_two_processes_take_each_run_once_even_if_one_has_none(pump, tmp_path):
    (tmp_path / "two.py").write_text(ON_TWO)
    done = subprocess.run(
        [sys.executable, "two.py", pump], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    model = seamline.load(pump)
    for runs in UNSEEN, UNSEEN[:1]:
        files = (tmp_path / f"{len(runs)}-{rank}.json" for rank in (0, 1))
        (first, scores), (second, same) = (json.loads(file.read_text()) for file in files)
        assert len(first) + len(second) == len(runs) == scores["test/runs"] and scores == same
        assert first | second == {it.series.name: it.changepoints for it in model.segment(runs)}
        assert scores["test/log_prob"] == pytest.approx(model.log_prob(runs).sum())


def test_the_logged_elbo_and_the_sweeps_likelihood_are_in_the_datas_units(tmp_path, capsys):
    settings = ["model=dynamics", "segments=3", "model.hidden=4", "model.state=2", "holdout=0.25"]
    settings += ["trainer.max_steps=10", "model.patience=5", "logger=csv", "rank_by=log_prob"]
    write(UNSEEN, tmp_path / "small")
    write([replace(run, values=1024 * run.values) for run in UNSEEN], tmp_path / "large")
    command_here("train", tmp_path, "-m", "data.path=small,large", "output=out", *settings)
    small, large = (pd.read_csv(tmp_path / f"out/{job}/metrics.csv").mean() for job in (0, 1))
    for name in "elbo", "elbo/emission", "val/elbo", "held_out/log_prob":
        assert small[name] - large[name] == pytest.approx(2 * np.log(1024), abs=0.05)
    assert small["kl"] == pytest.approx(small["elbo/emission"] - small["elbo"], abs=1e-4)
    scores = pd.read_csv(tmp_path / "out/trials.csv")["score"]
    np.testing.assert_allclose(scores, [it["held_out/log_prob"] for it in (small, large)])
    assert "What did the model learn?" in (tmp_path / "out/0/report.html").read_text()

    with pytest.raises(SeamlineError, match="rank_by=log_prob needs model=dynamics"):
        seamline.fit(UNSEEN, 3, overrides=["rank_by=log_prob"])
