"""Several processes: two machines on the loopback, and a sweep in which ranks fail."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import seamline
from seamline.data import simulate

TINY = ["+experiment=demo", "data.count=3", "periods=[]", "model=dynamics", "trainer=ddp"]
TINY += ["model.start=autoregression", "model.hold_steps=1", "trainer.max_steps=4", "logger=csv"]
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "MASTER_ADDR": "127.0.0.1",
}

# One machine's commands, in one process to save the imports.
MACHINE = """
import json, os, shutil, sys
from contextlib import redirect_stderr
from pathlib import Path
import torch.distributed as dist
from pytorch_lightning.strategies import DDPStrategy
from seamline.cli.console import take_over
from seamline.cli.launch import launch
from seamline.training import ranks

take_over()
torn_down, late, teardown = [], [], DDPStrategy.teardown
DDPStrategy.teardown = lambda self: (torn_down.append(True), teardown(self))

def noting(name, collective):
    def noted(*args, **keywords):
        late.extend([name] * len(torn_down))
        return collective(*args, **keywords)
    return noted

for name in ("all_gather", "all_reduce", "barrier", "broadcast", "broadcast_object_list"):
    setattr(dist, name, noting(name, getattr(dist, name)))

found, first = {}, os.environ["NODE_RANK"] == "0"
for name, settings in json.loads(sys.argv[1]).items():
    torn_down.clear(), late.clear()
    ranks._parted = False
    if name == "own" and first:
        shutil.copy("part.ckpt", "own.last.ckpt")
    if name == "other" and not first:
        settings.append("data.count=4")
    with open("said", "w") as said, redirect_stderr(said):
        done = launch("train", settings, "")
    lines = [line for line in Path("said").read_text().splitlines() if "error:" in line]
    found[name] = {"done": done, "errors": lines, "late": late[:]}
Path("found.json").write_text(json.dumps(found))
"""
COMMANDS = {
    "part": ["+trainer.max_time={microseconds:1}"],
    "missing": ["resume=stale.ckpt"],
    "damaged": ["resume=half.ckpt"],
    "whole": ["resume=true"],  # only the second machine has a file of this name
    "own": ["resume=true"],
    "named": ["resume=part.ckpt"],
    "other": ["resume=part.ckpt"],  # the second machine has other data
}


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    """The folders of two machines that have run `COMMANDS`, and what came of each command."""
    folders = first, second = [tmp_path_factory.mktemp("machine") for _ in range(2)]
    (first / "half.ckpt").write_bytes(b"half a file")
    for name in ("stale", "half", "whole.last", "part"):
        kept = Path(__file__).parents[1] / "model/checkpoints/format-1-dynamics.ckpt"
        shutil.copy(kept, second / f"{name}.ckpt")
    with socket.create_server(("127.0.0.1", 0)) as free:
        env = os.environ | LOOPBACK | {"MASTER_PORT": str(free.getsockname()[1])}
    two = [*TINY, "trainer.num_nodes=2", "trainer.devices=1"]
    commands = {
        name: [*two, f"checkpoint={name}.ckpt", f"output={name}", *own]
        for name, own in COMMANDS.items()
    }
    running = [
        subprocess.Popen(
            [sys.executable, "-c", MACHINE, json.dumps(commands)],
            cwd=folder,
            env=env | {"NODE_RANK": str(rank)},
        )
        for rank, folder in enumerate(folders)
    ]
    try:
        assert [process.wait(timeout=300) for process in running] == [0, 0]
    finally:
        for process in running:
            process.kill()
    found = [json.loads((folder / "found.json").read_text()) for folder in folders]
    return first, second, {name: [each[name] for each in found] for name in COMMANDS}


@pytest.mark.parametrize("name", ["own", "named"])
def test_two_machines_resume_from_the_first_ones_file(name, machines):
    first, second, found = machines
    assert [each["done"] for each in found[name] + found["whole"]] == [True] * 4
    resumed, whole = (seamline.load(first / f"{it}.ckpt")._network for it in (name, "whole"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert not (second / f"{name}.ckpt").exists()


@pytest.mark.parametrize(
    ("name", "messages"),
    [
        ("missing", ["there is no checkpoint stale.ckpt"] * 2),
        ("damaged", ["half.ckpt is truncated"] * 2),
        ("other", ["lost touch", "trained on other data"]),
    ],
)
def test_what_one_machine_cannot_resume_is_an_error_on_both(name, messages, machines):
    for each, message in zip(machines[2][name], messages, strict=True):
        (line,) = each["errors"]
        assert message in line and not each["done"]


def test_labels_are_scored_with_no_collective_after_lightning_has_torn_down(machines):
    first, _, found = machines
    assert [each["late"] for each in found["whole"]] == [[], []]
    assert pd.read_csv(first / "whole/metrics.csv")["score/covering"].dropna().item() > 0.5


# Each process leaves its id. Job 0 fails on rank 0, and job 1 loses rank 1 before the two have met.
SWEEP = """
import os, signal
from pathlib import Path

Path(f"{os.getpid()}.pid").touch()
if "LOCAL_RANK" in os.environ and len(list(Path().glob("*.pid"))) == 5:
    os.kill(os.getpid(), signal.SIGKILL)

from seamline.cli import main
main("train")
"""


def test_a_sweep_outlives_the_failure_of_either_rank_and_leaves_no_process(tmp_path):
    (tmp_path / "sweep.py").write_text(SWEEP)
    jobs = ["+trainer.precision=64,32,32", "holdout=0.4", "output=out", "seed=${hydra:job.num}"]
    done = subprocess.run(
        [sys.executable, "sweep.py", "-m", *TINY, *jobs],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    refused, killed = (line for line in done.stderr.splitlines() if "error:" in line)
    assert "precision=64" in refused and "lost one of its processes" in killed
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "Best:       job 2 " in done.stdout
    assert seamline.load(tmp_path / "out/2/model.ckpt")._checkpoint["hyper_parameters"]["seed"] == 2
    started = [int(path.stem) for path in tmp_path.glob("*.pid")]
    assert len(started) == 7
    for process in started:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


def test_a_script_is_refused_a_second_training_on_several_processes(monkeypatch):
    monkeypatch.setattr("seamline.training.ranks._parted", True)
    monkeypatch.setattr(subprocess, "Popen", None)  # a further rank would run pytest again
    with pytest.raises(seamline.SeamlineError, match="only once"):
        seamline.fit(simulate.runs("demo", 1), 3, overrides=["trainer=ddp"])


OWN_TRAINER = """
from pytorch_lightning import Trainer
from seamline.data import simulate
from seamline.training import SeamlineDataModule, SeamlineModule

module = SeamlineModule(3, model="dynamics", start="autoregression", hold_steps=2)
trainer = Trainer(devices=2, accelerator="cpu", max_steps=4, logger=False)
trainer.fit(module, datamodule=SeamlineDataModule(simulate.runs("demo", 2)))
trainer.save_checkpoint("model.ckpt")
"""


def test_a_users_trainer_on_two_devices_gets_through_the_hold(tmp_path):
    (tmp_path / "own.py").write_text(OWN_TRAINER)
    command, where = [sys.executable, "own.py"], {"cwd": tmp_path, "env": os.environ | LOOPBACK}
    done = subprocess.run(command, **where, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert seamline.load(tmp_path / "model.ckpt")._checkpoint["global_step"] == 4
