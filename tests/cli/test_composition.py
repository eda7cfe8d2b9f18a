"""One composition serves every model, no key is swallowed, and what is logged is what ran."""

import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from training.driving import command_here

import seamline
from seamline import SeamlineError
from seamline.cli import launch
from seamline.cli.compose import compose, composed
from seamline.config import MODELS, ModelConfig, config_folder

ROWS = np.arange(200.0)
PLAIN = np.minimum(ROWS, 200 - ROWS) / 10 + np.random.default_rng(0).normal(size=200) / 4


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def launched(monkeypatch):
    """What a command line would run, given these files under conf/."""

    def job(*arguments, files=(), name="train"):
        for path, text in dict(files).items():
            Path("conf", path).parent.mkdir(parents=True, exist_ok=True)
            Path("conf", path).write_text(text)
        Path("conf").mkdir(exist_ok=True)
        jobs = []
        monkeypatch.setattr(launch, "run", lambda name, job, swept: jobs.append(job))
        launch.launch(name, ["--config-dir", "conf", *arguments], "")
        return jobs[0] if jobs else None

    return job


def experiment(text):
    return {"experiment/mine.yaml": f"# @package _global_\n{text}"}


def test_each_models_file_shows_every_setting():
    assert MODELS["shapes"] == ModelConfig()
    for name, model in MODELS.items():
        assert yaml.safe_load((config_folder() / f"model/{name}.yaml").read_text()) == asdict(model)


@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["model.hidden=16", "model.most_steps=7"],
        ["model={patience:15,encoder:{_target_:gru,layers:2}}", "+model.encoder.reach=3"],
        ["+size=5", "model.state=${size}", "+trainer.val_check_interval=${model.patience}"],
    ],
)
def test_it_gives_what_composing_anew_for_each_model_gives(overrides):
    job = composed(overrides).job()
    for name in MODELS:
        assert job.under[name] == composed([f"model={name}", *overrides]).job().config


def test_a_setting_in_a_file_holds_for_every_model_even_if_it_is_a_default(launched):
    job = launched("+experiment=mine", files=experiment("model: {hidden: 16}"))
    assert (job.request.name, job.request.given) == (None, {"hidden"})
    assert (job.under["taught"].model.hidden, job.under["taught"].model.encoder) == (16, "dilated")
    assert job.under["taught"].trainer["max_steps"] == MODELS["taught"].most_steps


@pytest.mark.parametrize("base", ["dynamics", "/seamline_dynamics@_here_"])
def test_a_users_model_stays_as_it_is_written(base, launched):
    job = launched("model=mine", files={"model/mine.yaml": f"defaults: [{base}, _self_]\nstate: 7"})
    assert (job.request.name, job.request.given) == ("dynamics", {"state"})
    assert {(it.encoder, it.state) for it in job.request.models.values()} == {("tied", 7)}


def test_the_command_line_changes_or_replaces_a_files_target(launched):
    files = experiment("model: {encoder: {_target_: mine.Recurrent, layers: 2}}")

    def encoder(*overrides):
        return launched("+experiment=mine", *overrides, files=files).config.model.encoder

    with pytest.raises(SeamlineError, match=r"or model\.encoder=null before it"):
        encoder(other := "model.encoder={_target_:gru,reach:3}")
    assert encoder("model.encoder=null", other) == {"_target_": "gru", "reach": 3}
    assert encoder("model.encoder.layers=3") == {"_target_": "mine.Recurrent", "layers": 3}
    assert encoder("model.encoder=conv") == "conv"


def test_a_changed_copy_of_the_configs_holds_for_a_model_that_the_data_choose(launched):
    taught = shutil.copytree(config_folder(), Path("copy").absolute()) / "model/taught.yaml"
    taught.write_text(taught.read_text().replace("hidden: 32", "hidden: 9"))
    models = launched("--config-path", str(taught.parents[1])).request.models
    assert (models["taught"].hidden, models["dynamics"].hidden) == (9, 32)


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("train", "+model.learning_rat=5", "Did you mean 'model.learning_rate'"),
        ("train", "+model.beta=0.5", "no setting 'model.beta'"),
        ("train", "+learning_rate=5", "Did you mean 'model.learning_rate'"),
        ("train", "+most_steps=5", "Did you mean 'model.most_steps'"),
        ("train", "+name=first", "no setting 'name'"),
        ("train", "+callbacks.timer=1", "no setting 'callbacks'"),
        ("train", "+data.shuffle=true", "no setting 'data.shuffle'"),
        ("segment", "+segments=3", "segment has no setting 'segments'"),
        ("exact", "+seeds=3", "exact has no setting 'seeds'"),
    ],
)
def test_a_key_that_nothing_reads_is_refused(command, override, message, launched, capsys):
    with pytest.raises(SeamlineError, match=message):
        compose(command, [override])
    assert launched(override, name=command) is None
    assert message in capsys.readouterr().err


def test_a_files_own_key_must_be_referred_to(launched, capsys):
    assert launched("+experiment=mine", files=experiment("size: 8")) is None
    assert "no setting 'size'" in capsys.readouterr().err
    assert launched("+experiment=mine", "model.hidden=${size}").config.model.hidden == 8
    assert launched("+model.size=7", "model.hidden=${.size}").config.model.hidden == 7
    assert launched("+experiment=mine", "hydra.run.dir=out/${size}").config.output == "out/8"


def test_segment_takes_its_data_from_an_experiment(launched):
    assert launched("+experiment=demo", name="segment").data.simulate == "demo"


def logged(*overrides, **task):
    brief = ["trainer.max_steps=2", "logger=csv", "output=out"]
    model = seamline.fit(PLAIN, **task, overrides=[*brief, *overrides])
    return model._network.architecture, yaml.safe_load(Path("out/hparams.yaml").read_text())


@pytest.mark.parametrize(
    ("overrides", "periods", "emission", "noted"),
    [
        ([], None, "trends", False),
        (["model.emission=windows"], None, "windows", False),
        (["model.emission=windows"], [7], "trends", True),
    ],
)
def test_the_emission_that_is_logged_is_the_one_that_ran(
    overrides, periods, emission, noted, caplog
):
    built, config = logged(*overrides, periods=periods)
    assert built.emission == config["model"]["emission"] == emission
    assert ("model.emission is trends and not windows" in caplog.text) == noted


def test_after_a_resume_the_log_has_what_the_checkpoint_settled(caplog):
    logged("checkpoint=model.ckpt", "model.hidden=5", "holdout=0.3", segments=2)
    _, config = logged("resume=model.ckpt", "model.hidden=6", "trainer.max_steps=3", segments=4)
    assert (config["model"]["hidden"], config["segments"], config["holdout"]) == (5, 2, 0.3)
    assert caplog.text.count("model.hidden is 5 and not 6") == 1


def test_the_command_logs_the_model_that_labels_choose(tmp_path):
    settings = ["+experiment=demo", "data.count=2", "order=[a,b,c]", "model.most_steps=2"]
    command_here("train", tmp_path, *settings, "logger=csv", "output=out")
    config = yaml.safe_load(Path("out/hparams.yaml").read_text())
    assert (config["model"]["encoder"], config["trainer"]["max_steps"]) == ("dilated", 2)
