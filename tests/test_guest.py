"""In someone else's process: their settings, their threads, their cluster."""

import os
import subprocess
import sys
import threading
import warnings
import zipapp
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Trainer
from stream.pushing import FOLDER, kept, pushed
from training.driving import QUIET
from training.labelled import runs_of, table_of

import seamline
from seamline import SeamlineError
from seamline.cli.launch import launch
from seamline.data import simulate
from seamline.errors import ignoring
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS = runs_of(3)
BRIEF = ["trainer.max_steps=6", "model.batch_steps=512"]
TINY = ["+experiment=demo", "data.count=5", "periods=[]", "trainer.max_steps=4", "logger=csv"]


@contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


MODES = {
    "float64": in_float64,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
}
every_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


def fitted(seed=0, **settings):
    settings = settings or {"known": table_of(RUNS[:2])}
    return seamline.fit(RUNS, seed=seed, overrides=BRIEF, **settings).segment(RUNS[2]).regime_probs


@every_mode
@pytest.mark.parametrize("settings", [{}, {"regimes": 3, "model": "shapes"}])
def test_a_fit_is_the_same_under_the_caller_s_mode(mode, settings):
    with mode():
        found = fitted(**settings)
    np.testing.assert_array_equal(found, fitted(**settings))


@every_mode
@pytest.mark.parametrize("name", ["format-8-tied", "format-8-gru", "format-6-known"])
def test_a_model_answers_the_same_under_the_caller_s_mode(mode, name):
    def answers():
        model, values = seamline.load(FOLDER / f"{name}.ckpt"), kept(name)[1]
        result = model.segment(values)
        found = [result.regime_probs, pushed(model.stream(), values, [50]).regime_probs]
        found += [model.forecast(values, 3, 2), model.simulate(20)[0].values, model.durations(9)]
        if "tied" in name:
            values = np.where(values > 1, np.nan, values)
            found += [model.log_prob(values, 2), model.impute(values, 2)]
        return found

    with mode():
        found = answers()
    np.testing.assert_equal(found, answers())


def test_a_trainer_of_one_s_own_is_told_of_the_dtype():
    with in_float64(), pytest.raises(SeamlineError, match="default dtype"):
        Trainer(**QUIET, max_epochs=1).fit(SeamlineModule(2), datamodule=SeamlineDataModule(RUNS))


def test_fits_in_threads_are_those_alone_and_leave_the_warnings_as_they_were():
    alone, before, done = [fitted(0), fitted(1)], warnings.filters[:], threading.Event()

    def load():
        while not done.wait(0.01):
            seamline.load(FOLDER / "format-6-known.ckpt")

    with ThreadPoolExecutor(3) as pool:
        loading = pool.submit(load)
        try:
            np.testing.assert_equal(list(pool.map(fitted, [0, 1])), alone)
        finally:
            done.set()
    assert loading.result() is None and warnings.filters == before


def test_filters_that_overlap_each_take_out_only_their_own():
    with warnings.catch_warnings(action="error"):
        before, first, second = warnings.filters[:], ignoring(), ignoring()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        warnings.warn("unheard", stacklevel=1)
        second.__exit__(None, None, None)
        assert warnings.filters == before


def test_a_training_on_one_device_is_a_job_of_its_own_under_srun(tmp_path):
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "1", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "7"}
    runs = simulate.runs("demo", 10)
    for run in runs:
        pd.DataFrame(run.values, columns=run.columns).assign(still=1).to_csv(
            tmp_path / f"{run.name}.csv", index=False
        )
    settings = ["data.path=*.csv", "segments=3", *TINY[2:], "output=out"]
    command = [sys.executable, "-m", "seamline", "train", *settings]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | slurm, capture_output=True, text=True
    )
    assert done.returncode == 0 and "'still'" in done.stderr
    assert pd.read_csv(tmp_path / "out/metrics.csv")["held_out/score"].notna().any()


def test_ranks_start_from_a_launcher_like_that_of_windows(tmp_path):
    """It is a zip archive, whose script takes the ending off its own name."""
    (source := tmp_path / "source").mkdir()
    script = "import sys; from seamline.cli import main; sys.argv[0] = sys.argv[0][:-4]; main()"
    (source / "__main__.py").write_text(script)
    zipapp.create_archive(source, tmp_path / "seamline.exe")
    command = [sys.executable, "seamline.exe", "train", *TINY, "trainer=ddp", "checkpoint=a.ckpt"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(command, cwd=tmp_path, env=os.environ | loopback, check=True, timeout=300)
    assert seamline.load(tmp_path / "a.ckpt").regimes == 3


def test_a_read_only_file_system_is_called_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    assert not launch("exact", ["data.simulate=demo", f"output={tmp_path}"], "")
    assert "its file system is read-only" in capsys.readouterr().err


def test_what_could_never_finish_is_refused():
    model, values = kept("format-8-tied")
    names = pd.DataFrame({"regime": np.arange(2000), "start": np.arange(2000)})
    for call, message in [
        (lambda: model.simulate(10**9), "10,000,000 or fewer"),
        (lambda: model.simulate(10**6, 10**9), "would not fit in memory"),
        (lambda: model.forecast(values, rows=10**8, count=1), "10,000,000 or fewer"),
        (lambda: model.durations(10**9), "10,000,000 or fewer"),
        (lambda: simulate.runs("demo", 10**9), "count must be"),
        (lambda: seamline.fit(np.resize(values, (2000, 2)), known=names), "2,000 names"),
    ]:
        with pytest.raises(SeamlineError, match=message):
            call()
