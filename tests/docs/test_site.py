"""The manual builds, has no broken link, and loads nothing from outside."""

import re
import shutil
import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import seamline

ROOT = Path(__file__).parents[2]


def build(config, site):
    command = [sys.executable, "-m", "mkdocs", "build", "-f", config, "-d", site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    done = build(ROOT / "mkdocs.yml", folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_nothing_is_loaded_from_outside(site):
    loads = r"""(<(script|link|img|iframe)\b[^>]*(src|href)=|url\(|@import )["']?(https?:)?//"""
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert site / "index.html" in files
    assert [file.name for file in files if re.search(loads, file.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "package", ["", ".chain", ".exact", ".init", ".mcmc", ".metrics", ".model"]
)
def test_the_reference_has_what_a_package_exports(site, package):
    module, page = import_module(f"seamline{package}"), (site / "reference.html").read_text("utf-8")
    names = {name for name in module.__all__ if callable(getattr(module, name))}
    shown = set(re.findall(r'<h3 id="seamline[\w.]*\.(\w+)"', page))
    assert names - shown == set()


@pytest.mark.parametrize("path", ["Series", "Segmentation", "exact.ExactSegmentation"])
def test_no_public_field_is_left_out_for_want_of_a_comment(site, path):
    page = (site / "reference.html").read_text("utf-8")
    shown = re.findall(rf'<h4 id="seamline\.(?:{path}|Segmentation)\.(\w+)"', page)
    names = {field.name for field in fields(attrgetter(path)(seamline))}
    assert {name for name in names if not name.startswith("_")} - set(shown) == set()


def test_a_broken_anchor_fails_the_build(tmp_path):
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    (docs / "reference.md").write_text(  # its headings alone, which are quicker to build
        "".join(re.findall(r"(?m)^#.*\n", (docs / "reference.md").read_text("utf-8")))
    )
    with (docs / "index.md").open("a") as page:
        page.write("\n[Nowhere](data.md#no-such-heading)\n")
    done = build(tmp_path / "mkdocs.yml", tmp_path / "site")
    assert done.returncode != 0
    assert re.search(r"WARNING.*no-such-heading", done.stderr)
