"""A regime that drifts is one regime, and real changes beside it are kept."""

import numpy as np
import pytest
from scipy.signal import sawtooth

from seamline.config import MODELS, TaskConfig
from seamline.init import Problem
from seamline.init.blocks.drift import _FAINT_WEIGHT, Variogram, faintness
from seamline.init.initialiser import INITIALISERS
from seamline.model.scaling import Scaling
from seamline.scores import label_changepoints

ROWS = 4000


def started(values, **task):
    noisy = (values + 0.1 * np.random.default_rng(0).normal(size=len(values)))[:, None]
    scaling = Scaling(1)
    scaling.learn([noisy], outliers=None, drift=False)
    problem = Problem([scaling(noisy)], TaskConfig(**task), MODELS["shapes"])
    return INITIALISERS["closed_form"](problem)


def drifting(what, change=ROWS):
    """A wave that drifts throughout, and is mirrored from the row `change` on."""
    drift = {name: np.linspace(0, name == what, ROWS) for name in ("gain", "pitch", "shape")}
    phase = np.cumsum(2 * np.pi / 37.3 * (1 + drift["pitch"] / 2))
    peak = np.where(np.arange(ROWS) < change, 0.1 + 0.3 * drift["shape"], 0.9)
    return sawtooth(phase, peak) * (1 + drift["gain"])


@pytest.mark.parametrize("what", ["gain", "pitch", "shape"])
def test_a_drift_is_no_change_and_hides_none(what):
    assert started(drifting(what)).regimes == 1
    found = started(drifting(what, change=2500))
    assert label_changepoints(found.paths[0]) == [pytest.approx(2500, abs=40)]
    assert max(found.count_scores, key=found.count_scores.get) == 2


def test_a_number_that_is_given_cuts_a_drift():
    assert len(label_changepoints(started(drifting("pitch"), segments=3).paths[0])) == 2


def test_many_regimes_are_not_taken_for_scatter():
    rng = np.random.default_rng(1)
    lengths = rng.integers(300, 700, 20)
    values = np.concatenate([np.resize(rng.normal(size=23), rows) for rows in lengths])
    found = started(values)
    assert found.name == "windows"
    assert label_changepoints(found.paths[0]) == pytest.approx(np.cumsum(lengths)[:-1], abs=50)


def test_a_brief_episode_is_kept():
    peak = np.repeat([0.1, 0.9, 0.1], [2200, 300, 1500])
    found = started(sawtooth(np.arange(ROWS) * 2 * np.pi / 31.7, peak))
    assert label_changepoints(found.paths[0]) == pytest.approx([2200, 2500], abs=40)


def test_the_jump_is_all_of_a_step_and_none_of_a_decay():
    blocks = np.arange(40)
    step = np.where((blocks < 15)[:, None] == (blocks < 15), 3.0, 1.0)
    decay = np.exp(-abs(blocks[:, None] - blocks) / 10)

    def share(alike):
        return Variogram.of(np.stack([alike, np.ones_like(alike)])).jump_share(5, 15, 35)

    assert share(step) == pytest.approx(1)
    assert share(decay) == pytest.approx(0, abs=1e-6)
    assert 0.3 < share(step * decay) < 0.7


def test_faintness_is_that_of_the_least_contrast_and_grows_with_the_scatter():
    labels = np.repeat([0, 1, 2], [10, 25, 5])
    rates = np.exp([[2, 0, 1], [0, 2, 1.5], [1, 1.5, 2]])  # contrasts of 2 and of a half
    pairs = 1e6 * np.stack([rates[labels][:, labels], np.ones((40, 40))])
    assert faintness(labels, pairs, 0) == 0
    assert faintness(labels, pairs, 3) == pytest.approx(_FAINT_WEIGHT * np.log(4) * np.log(2))


def sub_classes(seed):
    """Two regimes of two sub-classes each, whose stretches differ in turn; and the change."""
    rng, parts = np.random.default_rng(seed), []
    for _ in range(2):
        regime = rng.normal(size=23)
        for _ in range(2):
            own = regime + 0.22 * rng.normal(size=23)
            parts += [
                np.tile(own + 0.176 * rng.normal(size=23), rng.integers(10, 30)) for _ in range(3)
            ]
    values = np.concatenate(parts)
    return values + 0.5 * rng.normal(size=len(values)), sum(map(len, parts[:6]))


def test_faint_changes_go_with_the_scatter_and_the_plain_one_stays(monkeypatch):
    recordings = list(map(sub_classes, range(4)))
    found = [label_changepoints(started(values).paths[0]) for values, _ in recordings]
    assert all(
        pytest.approx(it, abs=40) in own for (_, it), own in zip(recordings, found, strict=True)
    )
    monkeypatch.setattr("seamline.init.blocks.drift._FAINT_WEIGHT", 0)
    spared = [started(values).regimes - 1 for values, _ in recordings] - np.array(
        [*map(len, found)]
    )
    assert spared.min() >= 0 and spared.sum() > 0
