"""Follows docs/tutorial.md: its own code blocks, and between them what it asks of its reader."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from seamline.data import simulate
from seamline.scores import label_changepoints

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
NAMES = ["idle", "load", "shaking"]
TRUTH = {f"run{number}": run for number, run in enumerate(simulate.runs("demo", 12), start=1)}


def run(language, code):
    if language == "sh":
        program, *arguments = shlex.split(code)
        assert program == "seamline"
        return run_python("from seamline.cli import main; main()", *arguments)
    return run_python(code)


def run_python(*arguments):
    done = subprocess.run([sys.executable, "-c", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def correct(report, name):
    """Drag each boundary to where it truly is."""
    report.show(name)
    grips = report.page.locator(".grip").evaluate_all("all => all.map(it => +it.dataset.row)")
    for found, true in zip(grips, label_changepoints(TRUTH[name].labels), strict=True):
        report.drag(found, true)
    report.press("Escape")
    report.button("Confirm the whole run")


def follow(visit, photograph=lambda name, part: None, shorter=""):
    """In the current folder. Returns the last report, and what the last block printed.

    `shorter` is added to the command that learns from the labels.
    """
    blocks = re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    simulating, first, second, third, reading = blocks
    run(*simulating)
    run(*first)
    report = visit("first/report.html")
    report.show("run1")
    photograph("first", report.page.locator("#explorer"))
    for number, name in enumerate(NAMES):
        report.name(str(number), name)
    correct(report, "run1")
    correct(report, "run2")
    assert second[1].startswith(report.save("known.csv") + " checkpoint=")
    photograph("corrected", report.page.locator("#explorer"))
    run(second[0], second[1] + shorter)
    run(*third)
    report = visit("third/report.html")
    photograph("new", report.page.locator("section", has_text="All series"))
    return report, run(*reading)
