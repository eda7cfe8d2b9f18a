"""Driving training as a user does: by the commands, or with a Trainer."""

import os
import subprocess
import sys
from contextlib import chdir
from copy import deepcopy
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from pytorch_lightning import Callback

from seamline.cli.launch import launch
from seamline.init.select import select

CHECKOUT = Path(__file__).parents[2]
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)


def command(script, folder, *settings):
    done = subprocess.run(
        [sys.executable, CHECKOUT / script, *settings], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def command_here(name, folder, *settings):
    """Without the seconds that a new process takes."""
    with chdir(folder), patch.dict(os.environ):
        assert launch(name, list(settings), "")


def write(runs, folder):
    folder.mkdir()
    for run in runs:
        pd.DataFrame(run.values, columns=run.columns).to_csv(
            folder / f"{run.name}.csv", index=False
        )


class SaveAt(Callback):
    def __init__(self, steps, folder):
        self.steps, self.folder = steps, folder

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step in self.steps:
            trainer.save_checkpoint(self.folder / f"{trainer.global_step}.ckpt")


_starts, _NOT_IN_START = (
    {},
    dict.fromkeys(["optimizer", "scheduler", "learning_rate", "hold_steps", "patience"]),
)


def remembered_start(runs, task, request, labels):
    """In the place of `select`, where many tests train from the same start."""
    models = [vars(each) | _NOT_IN_START for each in request.models.values()]
    key = repr(
        (task, request.name, "emission" in request.given, models, labels and labels.checksum)
    )
    key = key, *(run.values.tobytes() for run in runs)
    if key not in _starts:
        _starts[key] = select(runs, task, request, labels)
    return deepcopy(_starts[key])
