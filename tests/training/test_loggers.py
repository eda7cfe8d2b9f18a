"""Real offline runs of Weights & Biases, read back; the CSV logger; and two real processes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wandb
from training.wandb_files import records

import seamline
from seamline.config import TrainConfig
from seamline.data import simulate
from seamline.metrics import covering
from seamline.result import HeldOut
from seamline.training import loggers

TRAIN = Path(__file__).parents[2] / "train.py"


def train(folder, *settings):
    command = [
        sys.executable,
        TRAIN,
        "+experiment=demo",
        "data.count=6",
        "trainer.max_steps=20",
        "output=out",
    ]
    home = {"WANDB_DATA_DIR": str(folder / "staged"), "WANDB_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [*command, *settings],
        cwd=folder,
        env=os.environ | home,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert "note:" not in done.stderr and "arning" not in done.stderr
    return done.stdout


@pytest.mark.parametrize("private", [False, True])
def test_an_offline_run_holds_what_the_docs_list(private, tmp_path):
    train(tmp_path, *(["logger.pictures=false", "logger.checkpoint=false"] if private else []))
    (file,) = tmp_path.glob("out/wandb/offline-run-*/*.wandb")
    logged, config, artifacts = {}, {}, []
    for record in records(file):
        for item in record.history.item:
            logged[item.key or item.nested_key[0]] = json.loads(item.value_json)
        for item in record.config.update:
            config[item.key] = json.loads(item.value_json)
        artifacts += [record.artifact] if record.HasField("artifact") else []
    terms = [logged[f"elbo/{name}"] for name in ("emission", "transition", "entropy", "path")]
    assert sum(terms) == pytest.approx(logged["elbo"], abs=1e-3) and abs(terms[-1]) < 0.2
    assert [logged[f"share/{regime}"] for regime in range(3)] == pytest.approx([1 / 3] * 3, abs=0.1)
    assert logged["score/covering"] > 0.9 and config["segments"] == 3
    pictures = list(file.parent.glob("files/media/images/*.png"))
    assert (len(pictures), "segmentation" in logged, "w" in logged) == (
        2 * (not private),
        not private,
        not private,
    )
    assert [each.manifest.contents[0].path for each in artifacts] == (
        [] if private else ["model.ckpt"]
    )


def test_names_and_the_held_out_table_reach_wandb_as_text(tmp_path, monkeypatch, caplog):
    for folder in ("DATA", "CACHE"):
        monkeypatch.setenv(f"WANDB_{folder}_DIR", str(tmp_path / folder))
    model = seamline.load(Path(__file__).parents[1] / "model/checkpoints/format-2-dynamics.ckpt")
    model.names = ["known", "007", r"$\no{$ <é>"]
    model.held_out = HeldOut(np.array([[6, 1, 1], [0, 2, 0], [0, 0, 0]]), "run 2")
    values = np.random.default_rng(0).normal(size=(60, len(model.columns)))
    config = TrainConfig()
    config.logger.kind = "wandb"
    logger = loggers.FailsafeLogger({"taught": config}, tmp_path)
    logger.log_model(model, None, seamline.Series(values, "run", model.columns), step=1)
    logger.close(succeeded=True)
    wandb.teardown()  # W&B's service may write the file after the run has finished

    assert "the logger failed" not in caplog.text
    (file,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    updates = [item for record in records(file) for item in record.summary.update]
    summary = {item.key: json.loads(item.value_json) for item in updates}
    assert summary["names"] == model.names
    assert (summary["held_out/accuracy"], summary["held_out/source"]) == (0.8, "run 2")
    (table,) = file.parent.glob("files/media/table/**/*.json")
    assert json.loads(table.read_text()) == {
        "columns": ["known", *(f"found: {name}" for name in model.names)],
        "data": [["known", 6, 1, 1], ["007", 0, 2, 0]],
    }
    assert len(list(file.parent.glob("files/media/images/segmentation*.png"))) == 1


def test_wandb_is_online_only_with_a_key(tmp_path, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    monkeypatch.setenv("WANDB_BASE_URL", "http://localhost:1")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert loggers.wandb_mode() == "offline"
    (tmp_path / "netrc").write_text("machine localhost:1 login user password none")
    assert loggers.wandb_mode() == "online"
    monkeypatch.setenv("WANDB_MODE", "offline")
    assert loggers.wandb_mode() == "offline"


def test_a_failing_logger_does_not_end_training(tmp_path, monkeypatch, caplog):
    def refuse(**_):
        raise RuntimeError("no service")

    monkeypatch.setattr("wandb.init", refuse)
    overrides = ["logger=wandb", f"output={tmp_path}", "trainer.max_steps=20"]
    assert seamline.fit(simulate.runs("demo", 2), 3, overrides=overrides).regimes == 3
    assert caplog.text.count("the logger failed (no service)") == 1


def test_two_processes_segment_as_well_as_one(tmp_path, monkeypatch):
    def mean_covering(model, runs):
        truths = [(np.flatnonzero(np.diff(run.labels)) + 1).tolist() for run in runs]
        pairs = zip(model.segment(runs), truths, strict=True)
        return np.mean([covering(r.changepoints, truth, len(r.regimes)) for r, truth in pairs])

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    settings = ["model=dynamics", "trainer.max_steps=200"]
    printed = train(tmp_path, *settings, "data.count=7", "trainer=ddp", "logger=csv")
    assert printed.count("Checkpoint:") == 1
    assert not list(tmp_path.glob("outputs/*"))
    two, runs = seamline.load(tmp_path / "out/model.ckpt"), simulate.runs("demo", 7)
    one, unseen = seamline.fit(runs, 3, overrides=settings), simulate.runs("demo", 16, seed=1)
    assert mean_covering(two, unseen) > max(0.95, mean_covering(one, unseen) - 0.01)
    # The ranks scored four runs and three; the log must hold the mean of all seven.
    logged = pd.read_csv(tmp_path / "out/metrics.csv")["score/covering"].dropna()
    assert logged.iloc[-1] == pytest.approx(mean_covering(two, runs), abs=1e-5)


def test_two_processes_hold_runs_out_and_need_no_strategy_named(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    recurring = ["model=dynamics", "segments=null", "regimes=3", "trainer.max_steps=40"]
    printed = train(
        tmp_path,
        *recurring,
        "data.count=10",
        "trainer.devices=2",
        "logger=csv",
        "model.patience=20",
    )
    assert printed.count("Held out:   demo-0-5 ") == 1
    first, last = pd.read_csv(tmp_path / "out/metrics.csv")["val/elbo"].dropna()
    assert first < last
