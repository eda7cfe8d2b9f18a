"""From a report to labels, from those to a model, and round again."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from browser import tutorial
from browser.test_correct import AWKWARD
from browser.tutorial import NAMES, TRUTH
from report.made_up import trained

import seamline
from seamline.cli.compose import compose
from seamline.cli.retraining import command
from seamline.config import typed
from seamline.data import with_known
from seamline.report.page import Report
from seamline.scores import label_changepoints


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config_of(shown):
    return typed(compose("train", shlex.split(shown)[2:]))


def test_the_tutorial(visit):
    report, printed = tutorial.follow(visit, shorter="trainer.max_steps=120 model.batch_steps=1024")
    known = pd.read_csv("known.csv")
    assert known.regime.tolist() == NAMES * 2
    for name, lines in known.groupby("series"):
        assert lines.start.tolist()[1:] == pytest.approx(
            label_changepoints(TRUTH[name].labels), abs=1
        )
    found = pd.read_csv("third/segments.csv")
    assert found.name.tolist() == NAMES * 4
    for name, lines in found.groupby("series"):
        assert lines.start.tolist()[1:] == pytest.approx(
            label_changepoints(TRUTH[name].labels), abs=15
        )
    assert [line.split()[1] for line in printed.splitlines()[1:]] == NAMES

    # The report on new runs hands back the old labels too, and reads both folders.
    report.show("run10")
    report.button("Confirm the whole run")
    config = config_of(report.save("known.csv"))
    runs = with_known(seamline.read(config.data.path), config.known)
    assert len(runs) == 12 and config.regimes is None
    assert seamline.load(config.init_from).names == NAMES
    assert [run.name for run in runs if run.known] == ["run1", "run2", "run10"]
    assert [each.start for run in runs[:2] for each in run.known] == known.start.tolist()
    # A model would not unlearn a name that is gone.
    report.name(NAMES[0], "resting")
    assert config_of(report.save("known.csv")).init_from is None


@pytest.mark.parametrize("cycle", [False, True])
def test_an_order_goes_on_under_the_new_names_while_the_labels_fit_it(visit, cycle):
    settings = {"data.path": "runs", "cycle": cycle} | ({} if cycle else {"order": list("012")})
    page = Report("", command=command(settings, [], []))
    page.add(trained())
    report, names = visit(page.write("out")[0]), [AWKWARD[1], "a\\", '${b} \\" $c']
    for old, new in enumerate(names):
        report.name(str(old), new)
    report.press("ArrowRight", "c")
    config = config_of(report.save("known.csv"))
    assert (config.order, config.cycle, config.regimes) == (names, cycle, None)
    report.give("A new regime")
    config = config_of(report.save("known.csv"))
    assert (config.order, config.cycle, config.regimes) == (None, False, 4)


def test_awkward_names_train_and_new_runs_may_have_the_old_ones_names(visit):
    rng, names = np.random.default_rng(0), AWKWARD[:3]
    for path in map(Path, ("old, é/a.csv", "old, é/b.csv", "new/a.csv")):
        path.parent.mkdir(exist_ok=True)
        np.savetxt(path, np.repeat([0, 9, 18], 40) + rng.normal(size=120))
    tutorial.run("sh", "seamline exact data.path='old, é' output=first")
    report = visit("first/report.html")
    report.show("a")
    for old, new in enumerate(names):
        report.name(str(old), new)
    report.button("Confirm the whole run")
    brief = " trainer.max_steps=20 logger=none checkpoint=model.ckpt"
    tutorial.run("sh", report.save("known.csv") + brief)
    assert seamline.load("model.ckpt").names == names

    tutorial.run("sh", "seamline segment checkpoint=model.ckpt data.path=new output=second")
    report = visit("second/report.html")
    report.drag(10.5, 19.5)
    report.press("2")
    config = config_of(report.save("known.csv"))
    runs = with_known(seamline.read(config.data.path), config.known)
    assert config.logger.kind == "none"
    assert {run.name: [stretch[:3] for stretch in run.known] for run in runs} == {
        "old, é/a": list(zip([0, 40, 80], [40, 80, 120], names, strict=True)),
        "b": [],
        "new/a": [(10, 20, names[2])],
    }
