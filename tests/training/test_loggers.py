"""Real runs of Weights & Biases, offline and against a stand-in; and two real processes."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import wandb
from quiet import but_compiling
from training.wandb_files import history, records
from training.wandb_server import Server

import seamline
from seamline.cli.compose import compose
from seamline.config import typed
from seamline.data import simulate
from seamline.metrics import covering
from seamline.result import HeldOut
from seamline.training import loggers

TRAIN = Path(__file__).parents[2] / "train.py"
CHECKPOINT = Path(__file__).parents[1] / "model/checkpoints/format-2-dynamics.ckpt"
KEY = "0" * 40


@pytest.fixture(scope="module")
def listening():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def server(listening, tmp_path, monkeypatch):
    """A new user of W&B, who works in their empty home and has the stand-in as their service."""
    for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_", "NETRC"))]:
        if name not in ("WANDB_ERROR_REPORTING", "WANDB_SERVICE"):
            monkeypatch.delenv(name)
    wandb.teardown()  # W&B keeps its settings and its login for the life of a process
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    # As the proxy, it also gets whatever a mistake would send to the real service.
    for name in ("WANDB_BASE_URL", "HTTPS_PROXY", "https_proxy"):
        monkeypatch.setenv(name, listening.url)
    monkeypatch.chdir(tmp_path)
    listening.reset()
    yield listening
    wandb.teardown()


def notes(caplog):
    return "".join(record.message for record in caplog.records if record.name == "seamline")


def opened(*settings):
    config = typed(compose("train", settings))
    logger = loggers.FailsafeLogger(lambda: config, Path("out [1]"))
    logger.log_metrics({"elbo": -1.0}, 49)
    return logger


def started(*settings):
    """The run that these settings open, once it is over."""
    logger = opened(*settings)
    logger.close(succeeded=True)
    return logger._logger.experiment


def log_labelled_model(*settings):
    model = seamline.load(shutil.copy(CHECKPOINT, "model.ckpt"))
    model.names = ["known", "007", r"$\no{$ <é>"]
    model.held_out = HeldOut(np.array([[6, 1, 1], [0, 2, 0], [0, 0, 0]]), "run 2")
    values = np.random.default_rng(0).normal(size=(60, len(model.columns)))
    logger = opened(*settings)
    logger.log_model(model, Path("model.ckpt"), seamline.Series(values, "run", model.columns), 50)
    logger.close(succeeded=True)
    wandb.teardown()  # W&B's service may write the file after the run has finished
    return model


def copies_of_checkpoint():
    files = (path for path in Path().rglob("*") if path.is_file())
    return [path for path in files if path.read_bytes() == CHECKPOINT.read_bytes()]


def train(folder, *settings):
    command = [
        sys.executable,
        TRAIN,
        "+experiment=demo",
        "data.count=6",
        "trainer.max_steps=20",
        "output=out",
    ]
    done = subprocess.run(
        [*command, *settings], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert "note:" not in but_compiling(done.stderr) and "arning" not in done.stderr
    return done.stdout


def fit(*settings):
    settings = ["logger=wandb", "checkpoint=model.ckpt", "periods=[]", *settings]
    seamline.fit(simulate.runs("demo", 6), 3, overrides=settings)
    wandb.teardown()


@pytest.mark.parametrize("private", [False, True])
def test_an_offline_run_holds_what_the_docs_list(private, server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_MODE", "offline")
    sent = [f"logger.{key}={not private}" for key in ("pictures", "checkpoint")]
    fit("output=out", "trainer.max_steps=20", *sent)
    assert (notes(caplog), server.requests) == ("", 0)
    (file,) = Path().glob("out/wandb/offline-run-*/*.wandb")
    logged = {key: value for row in history(file) for key, value in row.items()}
    updates = [item for record in records(file) for item in record.config.update]
    config = {item.key: json.loads(item.value_json) for item in updates}
    terms = [logged[f"elbo/{name}"] for name in ("emission", "transition", "entropy", "path")]
    assert sum(terms) == pytest.approx(logged["elbo"], abs=1e-3) and abs(terms[-1]) < 0.2
    assert [logged[f"share/{regime}"] for regime in range(3)] == pytest.approx([1 / 3] * 3, abs=0.1)
    assert logged["score/covering"] > 0.9 and config["segments"] == 3
    pictures = list(file.parent.glob("files/media/images/*.png"))
    assert len(pictures) == 4 * (not private)  # two of the start, and two at the end
    has_model = (file.parent / "files/model.ckpt").exists()
    assert ["segmentation" in logged, "w" in logged, has_model] == [not private] * 3


def test_charts_go_by_training_step_after_a_resume_too(server):
    often = ["+trainer.log_every_n_steps=5", "logger.pictures=false"]
    fit("output=first", "trainer.max_steps=10", *often)
    fit("output=second", "trainer.max_steps=20", "resume=true", *often)
    for folder, steps in [("first", [4, 9]), ("second", [14, 19])]:
        (file,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
        (axis,) = {it.metric.step_metric for it in records(file) if it.metric.glob_name == "*"}
        assert [row[axis] for row in history(file) if "elbo" in row] == steps
        assert history(file)[-1][axis] == steps[-1] + 1


@pytest.mark.parametrize(("seconds", "steps"), [(0, [0, 5, 10, 15, 20]), (1e6, [0, 20])])
def test_pictures_come_as_often_as_there_is_time_for(seconds, steps, tmp_path, monkeypatch):
    clock, drawn = SimpleNamespace(perf_counter=lambda: seconds * len(drawn)), []
    monkeypatch.setattr("seamline.training.callbacks.time", clock)
    monkeypatch.setattr(loggers.FailsafeLogger, "log_pictures", lambda *it: drawn.append(it[-1]))
    settings = ["logger=tensorboard", f"output={tmp_path}", "trainer.max_steps=20"]
    seamline.fit(simulate.runs("demo", 6), 3, overrides=[*settings, "model.patience=5"])
    assert drawn == steps


def test_tensorboard_is_asked_for_before_training(monkeypatch):
    monkeypatch.setattr(loggers, "find_spec", lambda name: None)
    monkeypatch.setattr("pytorch_lightning.Trainer.fit", None)
    with pytest.raises(seamline.SeamlineError, match=r"pip install 'seamline\[tensorboard\]'"):
        seamline.fit(simulate.runs("demo", 2), 3, overrides=["logger=tensorboard"])


def test_an_offline_run_syncs_whole_from_elsewhere(server, monkeypatch, caplog):
    model = log_labelled_model()
    Path("model.ckpt").write_text("a later model")
    note = notes(caplog)
    assert "not logged in" in note and server.requests == 0
    folder = Path(shlex.split(note.partition("wandb sync")[2])[0])
    assert [path.absolute() for path in copies_of_checkpoint()] == [
        folder.absolute() / "files/model.ckpt"
    ]
    assert not list(Path().rglob("staging/*"))

    moved = folder.rename(folder.name)
    shutil.rmtree("out [1]")
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    subprocess.run([sys.executable, "-m", "wandb", "sync", moved], check=True, timeout=100)
    assert server.files["model.ckpt"] == CHECKPOINT.read_bytes()
    summary = json.loads(server.files["wandb-summary.json"])
    assert summary["names"] == model.names
    assert (summary["held_out/accuracy"], summary["held_out/source"]) == (0.8, "run 2")
    assert json.loads(server.files[summary["held_out/confusion"]["path"]]) == {
        "columns": ["known", *(f"found: {name}" for name in model.names)],
        "data": [["known", 6, 1, 1], ["007", 0, 2, 0]],
    }
    (picture,) = summary["segmentation"]["filenames"]
    assert server.files[picture].startswith(b"\x89PNG")


def test_an_online_run_sends_an_artifact_and_keeps_no_copy(server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    log_labelled_model("logger.pictures=false")
    assert not notes(caplog)
    assert f"model-{server.run['name']}" in server.artifacts
    assert server.files["artifact/model.ckpt"] == CHECKPOINT.read_bytes()
    assert copies_of_checkpoint() == [Path("model.ckpt")]


NETRC = "machine {host} login user password {key}"


@pytest.mark.parametrize(
    ("file", "text", "variables", "note"),
    [
        ("_netrc", NETRC, {}, None),
        (".netrc", NETRC, {}, None),
        ("keys", NETRC, {"NETRC": "~/keys"}, None),
        (".config/wandb/settings", "[default]\napi_key = {key}", {}, None),
        (".netrc", NETRC.replace("{host}", "another"), {}, "not logged in"),
        (".netrc", "", {"WANDB_API_KEY": "short"}, "WANDB_API_KEY invalid"),
    ],
)
def test_wandb_says_who_is_logged_in(server, monkeypatch, caplog, file, text, variables, note):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(text.format(host=server.host, key=KEY))
    Path(file).chmod(0o644)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    started()
    if note:
        assert note in notes(caplog) and "wandb sync" in notes(caplog) and server.requests == 0
    else:
        assert not notes(caplog) and server.history[0]["elbo"] == -1


def test_the_callers_login_counts_and_their_run_stays_open(server, monkeypatch, caplog):
    # A key that is given without its host is for W&B's own, whatever WANDB_BASE_URL says.
    session = wandb.setup(wandb.Settings(api_key=KEY, base_url=server.url))
    assert session.settings.base_url == server.url
    monkeypatch.setenv("WANDB_BASE_URL", f"{server.url}/another")
    with wandb.init(project="theirs") as theirs:
        ours = started()
        assert (ours.offline, ours.settings.base_url, notes(caplog)) == (False, server.url, "")
        assert wandb.run is theirs


def test_the_public_login_stands_in_for_the_private_one(server, monkeypatch):
    monkeypatch.setattr("wandb.sdk.lib.wbauth.authenticate_session", lambda changed: None)
    asked = []
    monkeypatch.setattr("wandb.login", lambda **how: asked.append(how))
    assert started().offline and asked == [{"prompt": False, "verify": False}]


def test_a_refused_key_keeps_the_run_offline(server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    server.status = 401
    assert started().offline and server.requests
    assert "cannot be used" in notes(caplog) and KEY not in notes(caplog)


def test_settings_overrule_wandbs_variables_which_overrule_the_defaults(server, monkeypatch):
    Path("wandb").mkdir()
    Path("wandb/settings").write_text("[default]\nmode = offline")  # as `wandb offline` does
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("WANDB_PROJECT", "")
    assert started().project == "seamline"
    names = ("PROJECT", "ENTITY", "NAME", "RUN_GROUP", "RUN_ID", "DIR")
    for number, name in enumerate(names):
        monkeypatch.setenv(f"WANDB_{name}", str(number))
    monkeypatch.setenv("WANDB_TAGS", "6,b")
    run = started()
    assert [run.project, run.entity, run.name, run.group, run.id] == list("01234")
    assert run.tags == ("6", "b") and list(Path("5/wandb").glob("offline-run-*-4"))
    run = started("logger.project=seamline", "logger.entity=8", "logger.name=7")
    assert (run.project, run.entity, run.name, server.requests) == ("seamline", "8", "7", 0)


def test_a_disabled_wandb_gets_nothing(server, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    log_labelled_model("logger.pictures=false")
    assert (notes(caplog), copies_of_checkpoint()) == ("", [Path("model.ckpt")])


@pytest.mark.parametrize("key", ["logger.group", "data.colums"])
def test_an_added_key_that_nothing_reads_is_refused(key):
    with pytest.raises(seamline.SeamlineError, match=f"no setting '{key}'"):
        typed(compose("train", [f"+{key}=7"]))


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
    # The log must hold the mean of all seven runs, not of one rank's share.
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
