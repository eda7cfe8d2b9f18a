"""The initialisers on their own, without training; and one of a user's, through to the report."""

import numpy as np
import pytest
from scipy.signal import sawtooth

import seamline
from seamline import SeamlineError
from seamline.config import MODELS, TaskConfig
from seamline.data import simulate
from seamline.init import InitialSegmentation, Problem, register
from seamline.init.initialiser import INITIALISERS
from seamline.metrics import adjusted_rand
from seamline.model.scaling import Scaling
from seamline.report import write_report
from seamline.scores import label_changepoints

UNTRAINED = "trainer.max_steps=0"


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def levels(means, lengths, seed=0):
    return np.repeat(means, lengths) + noise(sum(lengths), seed)


def mirrored_waves():
    """Each is the other played backwards, so no linear prediction tells them apart."""
    phase = np.arange(2000) * 2 * np.pi / 31.7
    waves = np.where(np.arange(2000) < 1200, sawtooth(phase, 0.1), sawtooth(phase, 0.9))
    return waves + 0.1 * noise(2000)


def initialised(name, runs, **task):
    runs, scaling = [run[:, None] for run in runs], Scaling(1)
    scaling.learn(runs, outliers=None, drift=False)
    problem = Problem([scaling(run) for run in runs], TaskConfig(**task), MODELS["shapes"])
    return INITIALISERS[name](problem)


def test_the_autoregression_wins_where_it_is_true():
    found = initialised("closed_form", [levels([0, 6, -3], [211, 40, 300])])
    assert found.name == "autoregression"
    assert label_changepoints(found.paths[0]) == pytest.approx([211, 251], abs=2)  # on its grid
    assert max(found.count_scores, key=found.count_scores.get) == found.regimes == 3


def test_the_windows_win_where_only_the_shape_changes():
    found = initialised("closed_form", [mirrored_waves()])
    assert found.name == "windows"
    assert label_changepoints(found.paths[0]) == [pytest.approx(1200, abs=25)]
    (change,) = label_changepoints(initialised("windows", [mirrored_waves()], segments=2).paths[0])
    assert change == pytest.approx(1200, abs=25)


@pytest.mark.parametrize("name", ["autoregression", "windows"])
def test_each_run_is_cut_at_its_own_changes(name):
    lengths = [[100, 150, 120], [160, 90, 130], [120, 120, 170]]
    runs = [levels([0, 5, -5], each, seed) for seed, each in enumerate(lengths)]
    for path, each in zip(initialised(name, runs, segments=3).paths, lengths, strict=True):
        assert label_changepoints(path) == pytest.approx(np.cumsum(each)[:2], abs=4)


def test_recurring_regimes_get_one_number_each():
    truth = np.repeat([0, 1, 0, 2, 1, 2, 0], 90)
    found = initialised("closed_form", [6.0 * truth + noise(630)], regimes="auto")
    assert found.regimes == 3 and adjusted_rand(found.paths[0], truth) > 0.97


def test_the_random_start_keeps_the_shares_and_loses_the_answer():
    runs = [levels([0, 8], [300, 100])]
    (path,) = initialised("random", runs, segments=2).paths
    assert path.mean() == pytest.approx(0.25, abs=0.02)
    assert abs(adjusted_rand(path, np.arange(400) >= 300)) < 0.1


@register("test_by_sign")
def by_sign(problem):
    cuts = [int((run.values * run.values[0] < 0).int().argmax()) for run in problem.runs]
    paths = [1 * (np.arange(len(run)) >= cut) for run, cut in zip(problem.runs, cuts, strict=True)]
    return InitialSegmentation(paths, "the level first passes <b>its mean</b>")


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_a_users_initialiser_starts_a_model_and_is_recorded(model, tmp_path, monkeypatch):
    runs = [levels([0, 14], [80 + 9 * seed, 100], seed) for seed in range(3)]
    overrides = [
        "model.start=test_by_sign",
        "trainer.max_steps=100",
        f"checkpoint={tmp_path}/m.ckpt",
    ]
    seamline.fit(runs, model=model, overrides=overrides)
    monkeypatch.delitem(INITIALISERS, "test_by_sign")  # unlike a part, it is not needed again
    result = seamline.load(tmp_path / "m.ckpt").segment(levels([0, 14], [130, 60], 9))
    assert result.changepoints == [pytest.approx(130, abs=2)]
    assert result.initialiser.name == "test_by_sign"
    page = write_report(result, tmp_path)[0].read_text()
    assert "<b>test_by_sign</b>: the level first passes &lt;b&gt;its mean" in page


def test_a_model_says_which_initialiser_won_or_was_asked_for():
    runs = simulate.runs("demo", 2)
    assert seamline.fit(runs, 3, overrides=[UNTRAINED]).initialiser.name == "autoregression"
    asked = seamline.fit(runs, 3, overrides=[UNTRAINED, "model.start=windows"])
    assert asked.initialiser == ("windows", "model.start asked for it")


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([np.zeros(40, int)], "must return"),
        (InitialSegmentation([np.zeros(39, int)]), "a regime for each row"),
        (InitialSegmentation([np.zeros(40)]), "integers from 0 to 1"),
        (InitialSegmentation([np.arange(40) // 10]), "integers from 0 to 1"),
        (InitialSegmentation([np.arange(40) % 2]), "out of order"),
    ],
)
def test_a_wrong_answer_is_refused(answer, message):
    register("test_wrong")(lambda problem: answer)
    with pytest.raises(SeamlineError, match=f"'test_wrong'.*{message}"):
        seamline.fit(noise(40), 2, overrides=[UNTRAINED, "model.start=test_wrong"])


def test_names_are_checked():
    with pytest.raises(SeamlineError, match="built-in"):
        register("windows")(by_sign)
    with pytest.raises(SeamlineError, match=r"no initialiser 'best'.*closed_form"):
        seamline.fit(noise(40), overrides=["model.start=best"])
