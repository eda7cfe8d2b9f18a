"""docs/settings.md is current, and explains every key of every command."""

import re
import runpy
from pathlib import Path

import pytest

from seamline.config import MODELS

ROOT = Path(__file__).parents[2]
SCRIPT = runpy.run_path(str(ROOT / "scripts/settings_page.py"))
PAGE = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])


def test_the_page_is_current():
    assert SCRIPT["page"]() == PAGE, "Run `make docs`, and commit docs/settings.md."


@pytest.mark.parametrize(
    "line",
    [
        "segment",
        "watch",
        "exact",
        "sample",
        "train trainer=ddp",
        *(f"train model={m}" for m in MODELS),
    ],
)
def test_every_key_has_a_meaning_in_its_commands_section(line):
    command, *overrides = line.split()
    tables = SECTIONS["Every command"] + SECTIONS[f"`{command}`"]
    explained = re.findall(r"^\| `([\w.]+)` \|.*\| \S.*\. \|$", tables, re.MULTILINE)
    assert SCRIPT["composed"](command, *overrides).keys() - set(explained) == set()


def test_a_key_without_a_meaning_stops_the_script(monkeypatch):
    monkeypatch.setattr(SCRIPT["SOURCE"]["config.ModelConfig.hidden"], "docstring", None)
    with pytest.raises(ValueError, match=r"no meaning for model\.hidden"):
        SCRIPT["page"]()


def test_the_readers_limits_show_although_the_config_leaves_them_unset():
    assert re.search(r"\| `data\.max_rows` \| `\d+` \|", SCRIPT["page"]())
