"""Remake the picture of docs/forecasts.md, by running the page's first block of code."""

from gallery_pictures import DOCS, run

if __name__ == "__main__":
    page = (DOCS / "forecasts.md").read_text(encoding="utf-8")
    run(page.split("```python\n")[1].split("```")[0], DOCS / "pictures/forecast.png")
