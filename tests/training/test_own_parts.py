"""Parts by `_target_`: from the manual's example, through checkpoints, chunks and streams."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from pytorch_lightning import Trainer
from stream.pushing import pushed
from training.driving import CHECKOUT, QUIET, command, remembered_start
from training.labelled import accuracy, runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.model import inference
from seamline.training import SeamlineDataModule, SeamlineModule

PAGE = (CHECKOUT / "docs/parts.md").read_text().split("## An encoder of your own")[1]
MODULE, EXPERIMENT, COMMANDS = re.findall(r"(?s)```\w+\n(.*?)```", PAGE)[:3]
MORE = """
from subprocess import Popen

class Dense(Encoder):
    def __init__(self, architecture, activation, warning=None):
        super().__init__(architecture)
        self.first = torch.nn.Linear(architecture.observed, 2 * architecture.state)
        self.activation, self.warning = activation, warning

    def forward(self, values, seen):
        if self.warning:
            __import__("warnings").warn(self.warning)
        return self.activation(self.first(values)).chunk(2, dim=2)

class Plain(torch.nn.Module):
    pass
"""
RUNS = simulate.runs("rotation", 4)
RECURRENT = "model.encoder={_target_:mine.Recurrent,layers:2}"


@pytest.fixture(autouse=True)
def beside_a_module(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MODULE + MORE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("seamline.training.lightning_module.select", remembered_start)
    yield
    sys.modules.pop("mine", None)


def fit(*overrides):
    brief = ["trainer.max_steps=4", "model.hidden=8", "model.start=autoregression"]
    return seamline.fit(RUNS, 3, model="dynamics", overrides=[*brief, *overrides])


def test_the_manuals_example_trains_and_segments_from_outside_the_checkout(tmp_path):
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text(EXPERIMENT)
    train, segment = (shlex.split(line)[2:] for line in COMMANDS.splitlines())
    brief = ["trainer.max_steps=6", "data.count=4", "logger=csv", "output=out"]
    command("train.py", tmp_path, *train, *brief)
    logged = yaml.safe_load((tmp_path / "out/hparams.yaml").read_text())
    assert logged["model"]["encoder"] == {"_target_": "mine.Recurrent", "layers": 2}

    command("segment.py", tmp_path, *segment, "data.count=2", "output=new")
    assert len(pd.read_csv("new/segments.csv")) == 2 * 3
    untrusting = [sys.executable, CHECKOUT / "segment.py", *segment, "trust=[]"]
    refused = subprocess.run(untrusting, capture_output=True, text=True)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "trust=[mine]" in refused.stderr


@pytest.mark.parametrize("encoder", [RECURRENT, "model.encoder=gru"])
def test_chunks_batches_and_streams_give_the_scores_of_the_whole_run(encoder, monkeypatch):
    fit(encoder).save("model.ckpt")
    model, run = seamline.load("model.ckpt", trust=["mine"]), RUNS[0].values
    whole = model.segment(run)
    updates = [pushed(model.stream(), run, cuts) for cuts in ((), range(7, len(run), 7))]
    assert updates[0].changepoints == updates[1].changepoints
    np.testing.assert_allclose(*(each.updates[-1].regime_probs for each in updates), atol=1e-3)

    monkeypatch.setattr(inference, "CHUNK", 1)
    assert inference.chunk_rows(model._network) < len(run) / 3
    chunked = model.segment([run, run[:-9]])[0]
    np.testing.assert_allclose(chunked.row_scores, whole.row_scores, atol=5e-3)
    if encoder == RECURRENT:  # which declares no reach
        model._network.measured = None
        assert np.abs(model.segment(run).row_scores - whole.row_scores).max() > 0.05


@pytest.mark.parametrize(
    "target", ["gru", "seamline.model.dynamics.gru.GruEncoder"], ids=["name", "class"]
)
def test_a_built_in_part_takes_arguments_and_needs_no_trust(target):
    fit(f"model.encoder={{_target_:{target},layers:2,reach:3}}").save("model.ckpt")
    network = seamline.load("model.ckpt")._network
    assert (network.encoder.past.num_layers, network.encoder.reach) == (2, 3)
    assert network.architecture.encoder == {"_target_": "gru", "layers": 2, "reach": 3}


def test_the_gru_learns_from_labels():
    runs, settings = runs_of(6), ["model.encoder=gru", "trainer.max_steps=80"]
    settings += ["model.batch_steps=512", "model.hidden=16"]
    model = seamline.fit(runs, known=table_of(runs[:3]), overrides=settings)
    assert accuracy(model, runs_of(3, seed=1)) > 0.95


def test_loading_imports_nothing_that_is_not_trusted():
    fit(RECURRENT).save("model.ckpt")
    del sys.modules["mine"]
    for load in (seamline.load, SeamlineModule.load_from_checkpoint):
        for trust in ([], ["min"], ["mine.other"]):
            with pytest.raises(SeamlineError, match=r"trust=\['mine'\]"):
                load("model.ckpt", trust=trust)
    assert "mine" not in sys.modules
    module = SeamlineModule.load_from_checkpoint("model.ckpt", trust=["mine"])
    assert module.network.encoder.gru.num_layers == 2
    with pytest.raises(SeamlineError, match="trust must be a list"):
        seamline.load("model.ckpt", trust=True)


@pytest.mark.parametrize("key", ["encoder", "optimizer"])
def test_a_files_hyperparameters_cannot_ask_for_an_import(key):
    checkpoint = fit()._checkpoint
    checkpoint["hyper_parameters"] |= {key: {"_target_": "mine.Recurrent"}, "trust": ["mine"]}
    torch.save(checkpoint, "model.ckpt")
    with pytest.raises(SeamlineError, match="needs code from 'mine'"):
        SeamlineModule.load_from_checkpoint("model.ckpt")
    assert "mine" not in sys.modules


def test_resuming_is_exact_and_trusts_what_its_settings_name():
    settings = [RECURRENT, "model.hold_steps=1", "checkpoint=model.ckpt"]
    whole = fit(*settings)
    fit(*settings, "trainer.max_steps=2")
    with pytest.raises(SeamlineError, match="needs code from 'mine'"):
        fit("resume=model.ckpt")
    for again in (RECURRENT, "trust=[mine]"):
        resumed = fit(again, "model.hold_steps=1", "resume=model.ckpt")
        torch.testing.assert_close(
            resumed._network.encoder.state_dict(), whole._network.encoder.state_dict()
        )


def test_a_users_trainer_takes_a_mapping_with_a_target_inside():
    encoder = {"_target_": "mine.Dense", "activation": {"_target_": "torch.nn.ELU", "alpha": 2}}
    trainer = Trainer(max_steps=2, accelerator="cpu", **QUIET)
    module = SeamlineModule(3, model="dynamics", encoder=encoder)
    trainer.fit(module, datamodule=SeamlineDataModule(RUNS))
    trainer.save_checkpoint("model.ckpt")
    assert seamline.load("model.ckpt", trust="mine")._network.encoder.activation.alpha == 2


def test_a_parts_warnings_show_and_those_of_lightning_do_not(recwarn):
    fit("model.encoder={_target_:mine.Dense,activation:{_target_:torch.nn.Tanh},warning:odd}")
    assert {str(each.message) for each in recwarn if each.category is UserWarning} == {"odd"}


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        ("{layers:2}", "a name, or a mapping such as"),
        ("mine.Recurrent", r"no encoder 'mine.Recurrent'. .*_target_"),
        ("{_target_:yours.Recurrent}", "cannot import yours .* PYTHONPATH"),
        ("{_target_:mine.Missing}", "mine has no class 'Missing'"),
        ("{_target_:mine.Plain}", "must inherit from Encoder"),
        ("{_target_:mine.Recurrent,layer:2}", "'layer'.* arguments are: layers"),
        ("{_target_:conv,layers:2}", "arguments are: none"),
        ("{_target_:gru,reach:0}", "model.encoder.reach must be"),
        ("{_target_:mine.Dense}", "missing a required argument: 'activation'"),
        ("{_target_:mine.Dense,activation:{_target_:mine.Popen}}", "nor a class of yours"),
    ],
)
def test_a_part_that_cannot_be_built_is_refused_in_one_line(encoder, message):
    with pytest.raises(SeamlineError, match=message) as caught:
        fit(f"model.encoder={encoder}")
    assert "\n" not in str(caught.value)


def test_an_encoder_of_rows_is_told_which_model_it_needs():
    with pytest.raises(SeamlineError, match=r"Recurrent gives states .* choose model=dynamics"):
        seamline.fit(RUNS, 3, overrides=[RECURRENT, "model.start=autoregression"])
