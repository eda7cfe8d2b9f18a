"""The commands, run as a user runs them."""

import argparse
import re
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from quiet import but_compiling

from seamline import cli

SEAMLINE = [sys.executable, "-c", "from seamline.cli import main; main()"]
CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def seamline(*arguments, **options):
    return subprocess.run([*SEAMLINE, *arguments], capture_output=True, text=True, **options)


@pytest.fixture
def here(monkeypatch, capsys, caplog):
    """As `seamline`, without the seconds that a new process takes. Notes count as on stderr."""
    monkeypatch.setattr(cli, "take_over", lambda: None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # `launch` sets it, and this puts it back

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["seamline", *arguments])
        caplog.clear()
        with pytest.raises(SystemExit) as ended:
            cli.main()
        out, err = capsys.readouterr()
        return subprocess.CompletedProcess(arguments, ended.value.code, out, caplog.text + err)

    return run


def write_run(path, change=60, seed=0, names=("level", "state")):
    state = (np.arange(100) >= change).astype(int)
    level = 8 * state + np.random.default_rng(seed).normal(size=100)
    Path(path).parent.mkdir(exist_ok=True)
    pd.DataFrame(dict(zip(names, (level, state), strict=True))).to_csv(path, index=False)


def entries(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def starts(folder):
    return pd.read_csv(Path(folder, "segments.csv")).start.tolist()


def test_awkward_paths_and_names(here):
    path, output = "Läufe, [alt]/a=b (${x}).csv", "out ${y}, é"
    write_run(path, names=("Temp [°C], ${a}", "true = (x)"))
    columns, labels = "data.columns=[Temp [°C], ${a}]", "data.labels=true = (x)"
    refused = here("exact", f"data.path={path}", columns)
    assert "no column 'Temp [°C]', '${a}'" in refused.stderr
    columns = "data.columns=['Temp [°C], ${a}']"
    done = seamline("exact", f"data.path={path}", columns, labels, f"output={output}")
    assert (done.returncode, but_compiling(done.stderr)) == (0, "")
    assert starts(output) == [0, 60]
    assert "a change at row 60" in done.stdout
    assert "covering 1.000, F1 1.000, adjusted Rand 1.000" in done.stdout
    assert f"{output}/report.html" in done.stdout


def test_help_and_cfg_write_nothing(here):
    assert all(name in here("--help").stdout for name in ("train", "segment", "exact", "sample"))
    assert "partial: false" in here("segment", "--help").stdout
    assert "path: é (1).csv" in here("exact", "data.path=é (1).csv", "--cfg", "job").stdout
    assert not entries()


def test_argparse_may_check_each_help_text_as_in_python_3_14(monkeypatch, here):
    add = argparse.ArgumentParser.add_argument

    def checking(parser, *names, **options):
        action = add(parser, *names, **options)
        if not isinstance(action.help or "", str):
            raise ValueError("badly formed help string")
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checking)
    assert "-sc : Install or Uninstall" in here("exact", "--hydra-help").stdout
    monkeypatch.setenv("COMP_LINE", "seamline data.pa")
    assert here("exact", "--shell-completion", "query=bash").stdout == "data.path=\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("exat", "Did you mean exact?"),
        ("exact", "data.path"),
        ("exact --multi-run", "--multi-run"),
        ("exact data.pth=a.csv", "Did you mean 'data.path'?"),
        ("exact data.path=absent.csv output=new/out", "absent.csv"),
        ("exact data.path=a.csv output=a.csv/out", "a.csv is a file"),
        ("sample data.path=a.csv segments=2,3", "--multirun"),
        ("sample -m data.path=a.csv segmnts=2,3", "Did you mean 'segments'?"),
        ("sample data.path=a.csv segments=2 +chain=2", "no setting 'chain'"),
        ("segment data.path=a.csv", "no checkpoint"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(arguments, message, here):
    write_run("a.csv")
    done = here(*arguments.split())
    assert done.returncode == 1
    assert re.fullmatch(f"error: .*{re.escape(message)}.*\n", done.stderr)
    assert entries() == ["a.csv"]


def test_a_file_that_cannot_be_finished_is_one_line_and_leaves_nothing(here):
    write_run("a.csv")
    assert here("exact", "data.path=a.csv", "output=whole").returncode == 0  # fills the caches

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    done = seamline("exact", "data.path=a.csv", "data.labels=state", preexec_fn=limit)
    assert done.returncode == 1
    assert re.fullmatch("error: cannot write .*report.html.*\n", done.stderr)
    assert entries() == ["a.csv", "whole"]


def test_runs_at_once_get_a_folder_each():
    write_run("a.csv")
    running = [subprocess.Popen([*SEAMLINE, "exact", "data.path=a.csv"]) for _ in range(2)]
    assert [process.wait() for process in running] == [0, 0]
    assert len(list(Path("outputs").glob("*/report.html"))) == 2


def test_a_sweep_keeps_its_jobs_apart_and_outlives_a_failure(here):
    write_run("é 1.csv", change=30)
    write_run("b.csv", change=70)
    paths = "data.path=é 1.csv,absent.csv,b.csv"
    done = here("sample", paths, "-m", "segments=2", "sampler=gibbs", "draws=200", "output=out")
    assert done.returncode == 1
    assert done.stderr.count("error:") == 1
    assert entries("out") == ["0", "2"]
    assert (starts("out/0"), starts("out/2")) == ([0, 30], [0, 70])
    assert not Path("outputs").exists()


def test_train_in_a_sweep_then_segment(here):
    for seed, change in enumerate((30, 50, 70)):
        write_run(f"runs/{seed}.csv", change, seed)
    write_run("new.csv", change=45, seed=9)
    quick = ["data.path=runs", "data.labels=state", "trainer.max_steps=2", "logger=none"]
    done = here("train", "-m", "segments=1,2", "checkpoint=${é}.ckpt", *quick, "output=out")
    assert done.returncode == 0, done.stderr
    assert entries() == ["${é}-0.ckpt", "${é}-1.ckpt", "new.csv", "out", "runs"]
    assert (len(starts("out/0")), len(starts("out/1"))) == (3, 6)

    segment = [sys.executable, "-X", "importtime", CHECKOUT / "segment.py", "data.path=new.csv"]
    settings = ["checkpoint=${é}-1.ckpt", "partial=true", "output=new"]
    done = subprocess.run([*segment, *settings], capture_output=True, text=True)
    assert starts("new") == pytest.approx([0, 45], abs=2)
    assert "ends in regime 1" in done.stdout
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert imported & {"torch", "pytorch_lightning", "wandb", "torchmetrics"} == {"torch"}


def test_ctrl_c_is_quiet():
    write_run("a.csv")
    arguments = ["exact", "-m", "data.path=a.csv", "data.seed=range(5)"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen([*SEAMLINE, *arguments], preexec_fn=as_in_a_terminal, **pipes) as process:
        assert process.stdout.readline().startswith("Job 0")
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert (process.returncode, errors) == (130, "Interrupted.\n")
    assert entries() == ["a.csv"]


def test_a_users_own_configs_need_not_know_the_schemas(here):
    write_run("a.csv")
    Path("conf/data").mkdir(parents=True)
    Path("conf/data/mine.yaml").write_text("path: ${name}.csv\nlabels: state")
    Path("conf/top.yaml").write_text("defaults: [data: mine, hydra: default, _self_]\nname: a")
    own = ["--config-dir", "conf", "--config-name", "top"]
    done = here("train", *own, "+trainer=default", "+model=shapes", "+logger=none", "+output=out")
    assert starts("out") == [0, 60], done.stderr
    assert "Start:      autoregression" in done.stdout
