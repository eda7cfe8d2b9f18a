"""Driving training as a user does: by the commands, or with a Trainer."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from pytorch_lightning import Callback

CHECKOUT = Path(__file__).parents[2]
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)


def command(script, folder, *settings):
    done = subprocess.run(
        [sys.executable, CHECKOUT / script, *settings], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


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
