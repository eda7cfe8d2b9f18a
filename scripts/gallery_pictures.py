"""Remake the pictures of docs/gallery.md, by running the page's own code."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"


def examples() -> dict[str, str]:
    """Each block of code, by the path of the picture that follows it."""
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    pairs = re.findall(r"```python\n(.*?)```\s+!\[.*?\]\((.*?)\)", page, re.DOTALL)
    return {picture: code for code, picture in pairs}


def run(code: str, picture: Path) -> dict[str, Any]:
    """Run a block, save the figure that it drew, and return its variables."""
    variables: dict[str, Any] = {}
    plt.close("all")
    exec(code, variables)
    (number,) = plt.get_fignums()
    plt.figure(number).savefig(picture, dpi=80)
    plt.close("all")
    return variables


if __name__ == "__main__":
    for picture, code in examples().items():
        run(code, DOCS / picture)
