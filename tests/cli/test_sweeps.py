"""Sweeps choose by the held-out score: Optuna's for real, and W&B's under a mock of its agent."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from quiet import but_compiling
from training.wandb_files import records
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
from wandb.sdk.lib.config_util import save_config_file_from_dict

import seamline
from seamline.cli.launch import launch
from seamline.cli.overrides import protect
from seamline.data import simulate
from seamline.init.selection_score import HeldOutScore

SEAMLINE = [sys.executable, "-c", "from seamline.cli import main; main()"]
TINY = ["+experiment=demo", "data.count=3", "holdout=0.4", "trainer.max_steps=2", "periods=[]"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # `launch` sets it, and this puts it back


def complaints(stderr):
    """All but the progress bar."""
    lines = map(str.strip, but_compiling(stderr).splitlines())
    return [line for line in lines if line and not line.startswith(("Finding a start", "Training"))]


def test_optuna_chooses_the_best_held_out_score_and_outlives_a_failure():
    search = ["+sweep=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=6"]
    settings = [*search, *TINY, "segments=choice(0,2,3)", "logger=csv", "output=out"]
    done = subprocess.run([*SEAMLINE, "train", "-m", *settings], capture_output=True, text=True)
    trials = pd.read_csv("out/trials.csv")
    trials["segments"] = trials.settings.str.extract(r"segments=(\d)").astype(int)
    assert set(trials.segments) == {0, 2, 3}
    failed, scored = trials[trials.segments == 0], trials[trials.segments > 0]
    error = "error: segments must be a whole number, 1 or more, not 0."
    assert (done.returncode, complaints(done.stderr)) == (1, [error] * len(failed))
    assert failed.score.isna().all()

    first, held, last = simulate.runs("demo", 3)
    for trial in scored.itertuples():
        score = HeldOutScore(seamline.load(trial.checkpoint)._network, [first, last], partial=False)
        logged = pd.read_csv(f"out/{trial.job}/metrics.csv")["held_out/score"].dropna().item()
        assert [trial.score, logged] == pytest.approx([score([held])] * 2)
    best = next(trials.itertuples())
    assert best.score == scored.score.max() > scored.score.min()
    assert seamline.load(best.checkpoint).regimes == 3
    results = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert results["best_value"] == pytest.approx(best.score)
    assert " ".join(f"{k}={v}" for k, v in results["best_params"].items()) == best.settings
    assert f"Best:       job {best.job} " in done.stdout
    assert done.stdout.endswith(f"Checkpoint: out/{best.job}/model.ckpt\n")
    assert not Path("outputs").exists()


def test_with_labels_the_score_is_their_held_out_accuracy(capsys):
    rows = [
        (run.name, regime, *(np.flatnonzero(run.labels == regime)[[0, -1]]))
        for run in simulate.runs("demo", 3)
        for regime in range(3)
    ]
    pd.DataFrame(rows, columns=["series", "regime", "start", "end"]).to_csv("k.csv", index=False)
    settings = [*TINY, "known=k.csv", "seed=0,1", "logger=none", "output=out"]
    assert launch("train", ["-m", *settings], "")
    trials = pd.read_csv("out/trials.csv")
    accuracies = [seamline.load(path).held_out.accuracy for path in trials.checkpoint]
    assert trials.score.tolist() == pytest.approx(sorted(accuracies, reverse=True))
    assert f"Best:       job {trials.job[0]} " in capsys.readouterr().out


def test_jobs_that_held_out_different_runs_have_no_best(capsys, caplog):
    assert launch("train", ["-m", *TINY, "data.seed=0,1", "segments=1", "logger=none"], "")
    assert "Best:" not in capsys.readouterr().out
    assert "cannot be compared" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "jobs", "message"),
    [
        (
            "train +sweep=optuna segments=1 periods=[] trainer.max_steps=0",
            1,
            "nothing was held out",
        ),
        ("train hydra/sweeper=optuna seed=range(9)", 0, "direction=maximize"),
        ("exact hydra/sweeper=optuna data.seed=range(9)", 0, "exact has no score"),
    ],
)
def test_a_sweep_that_cannot_choose_stops_in_one_line(arguments, jobs, message, capsys):
    command, *settings = arguments.split()
    settings += ["data.simulate=demo", "data.count=2", *["logger=none"] * (command == "train")]
    with pytest.raises(SystemExit, match="1"):
        launch(command, ["-m", *settings], "")
    printed = capsys.readouterr()
    (line,) = complaints(printed.err)
    assert re.fullmatch(f"error: .*{message}.*", line)
    assert printed.out.count("Job ") == jobs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+sweep=optuna hydra.sweeper.n_trials=2 data.path=absent.csv", "every trial failed"),
        ("sensitivity=interval(1,2)", "only Optuna can search an interval"),
    ],
)
def test_the_sweepers_own_complaints_get_a_remedy(arguments, message):
    with pytest.raises(seamline.SeamlineError, match=message):
        launch("train", ["-m", *arguments.split()], "")
    assert not list(Path().iterdir())


def test_without_the_extra_it_says_what_to_install():
    hidden = "import sys; sys.modules['hydra_plugins'] = None; " + SEAMLINE[-1]
    command = [sys.executable, "-c", hidden, "train", "-m", "+sweep=optuna"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert re.fullmatch(r"error: .*pip install 'seamline\[optuna\]'\n", done.stderr)


def test_search_spaces_get_past_the_quoting():
    for override in ("sensitivity=tag(log, interval(0.5, 2))", "model=choice(shapes, dynamics)"):
        assert protect(override) == override
    assert protect("data.path=choice(é.csv, b)", {"data.path"}) == "data.path='é.csv','b'"


def test_a_trial_of_the_wandb_sweep_reports_its_metric(tmp_path):
    sweep = yaml.safe_load((Path(__file__).parents[2] / "configs/wandb-sweep.yaml").read_text())
    chosen = {
        key: space["values"][0] if "values" in space else space["min"]
        for key, space in sweep["parameters"].items()
    } | {"segments": 2}  # the logger sends this key too, and the agent has locked it
    # What `wandb agent` does with the service's answer.
    answer = {"args": {key: {"value": value} for key, value in chosen.items()}}
    save_config_file_from_dict(str(tmp_path / "trial.yaml"), answer["args"])
    macros = create_sweep_command_args(answer) | {"program": SEAMLINE}
    command = [
        word
        for entry in sweep["command"]
        for word in (macros[entry[2:-1]] if entry.startswith("${") else [entry])
    ]
    agent = {
        "SWEEP_ID": "s1",
        "RUN_ID": "r1",
        "PROJECT": "theirs",
        "SWEEP_PARAM_PATH": "trial.yaml",
    }
    agent |= {"DATA_DIR": str(tmp_path / "staged"), "CACHE_DIR": str(tmp_path / "cache")}
    env = os.environ | {f"WANDB_{key}": value for key, value in agent.items()}
    done = subprocess.run(
        [*command, *TINY[1:], "logger.pictures=false"], env=env, capture_output=True, text=True
    )
    assert (done.returncode, complaints(done.stderr)) == (0, [])

    (file,) = tmp_path.glob("outputs/*/wandb/offline-run-*/*.wandb")
    found = list(records(file))
    run = next(record.run for record in found if record.HasField("run"))
    assert (run.sweep_id, run.run_id, run.project) == ("s1", "r1", "theirs")

    def values(items):
        return {item.key or item.nested_key[0]: json.loads(item.value_json) for item in items}

    config = values(item for it in found for item in (*it.run.config.update, *it.config.update))
    assert chosen.items() <= config.items()
    assert config["model"]["hidden"] == chosen["model.hidden"]
    history = values(item for record in found for item in record.history.item)
    summary = values(item for record in found for item in record.summary.update)
    first, held, last = simulate.runs("rotation", 3)
    score = HeldOutScore(seamline.load(summary["checkpoint_path"])._network, [first, last], False)
    assert history[sweep["metric"]["name"]] == pytest.approx(score([held]))
    assert sweep["metric"]["goal"] == "maximize"


def test_a_wandb_sweep_is_told_if_nothing_is_held_out(monkeypatch, caplog):
    monkeypatch.setenv("WANDB_SWEEP_ID", "s1")
    seamline.fit(simulate.runs("demo", 1), 2, overrides=["trainer.max_steps=0", "logger=csv"])
    assert "the sweep gets no held_out/score" in caplog.text
