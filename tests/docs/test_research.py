"""The researchers' tutorial, as it stands on its page."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from seamline.model.parts import TRANSITIONS

PAGE = (Path(__file__).parents[2] / "docs/research.md").read_text()


def test_it_runs_and_shows_what_it_says(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    # Pictures after every epoch, however slow the machine is.
    monkeypatch.setattr("seamline.training.callbacks._SHARE_FOR_PICTURES", 1.0)
    *blocks, last = re.findall(r"(?s)```python\n(.*?)```", PAGE)
    exec("\n".join(blocks), made := {})
    del TRANSITIONS["turning"]
    usual, mine, run = made["usual"], made["mine"], made["unseen"][0]
    assert usual.switches.tolist() == [[0, 1], [1, 0]]
    assert usual.durations(300) @ np.arange(1, 301) == pytest.approx([50, 50], rel=0.2)
    angles = mine.network.transition.angles
    assert sorted(angles.abs().tolist()) == pytest.approx([0.15, 0.5], abs=0.03)
    assert abs(made["gains"].mean()) < 0.01 and not caplog.text

    events = EventAccumulator("runs/mine/tensorboard", {"images": 0}).Reload()
    logged = {name: [it.value for it in events.Scalars(name)] for name in events.Tags()["scalars"]}
    names = re.findall(r"`([\w/]+)`", "".join(re.findall(r"(?m)^\| `[^|]*", PAGE)))
    assert len(names) == 9 and set(names) <= set(logged)
    assert logged["val/elbo"][-1] == pytest.approx(logged["held_out/log_prob"][0], abs=0.05)
    assert logged["active_dimensions"][-1] == 2 and logged["kl"][-1] > 0.1
    assert logged["reconstruction_error"][-1] == pytest.approx(0.4, abs=0.08)
    assert logged["learning_rate"][-1] < logged["learning_rate"][0] == pytest.approx(0.01)
    for name in "segmentation", "reconstruction", "states", "samples", "w":
        assert len({picture.step for picture in events.Images(name)}) >= 3

    # The forecast is the user's: turned the other way, its first row moves the other way.
    now, ahead = mine.segment(run).reconstruction[-1], mine.forecast(run, 1, 2000).mean((0, 1))
    exec(last, made)
    assert made["losses"].mean() > 0.05
    with torch.no_grad():
        angles.neg_()
    assert (ahead - now) @ (mine.forecast(run, 1, 2000).mean((0, 1)) - now) < 0
