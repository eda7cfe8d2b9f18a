"""Remake the pictures of two pages of the manual, by running each page's first block of code."""

from gallery_pictures import DOCS, run

if __name__ == "__main__":
    for name, picture in ("forecasts", "forecast"), ("dynamics", "pendulum"):
        page = (DOCS / f"{name}.md").read_text(encoding="utf-8")
        run(page.split("```python\n")[1].split("```")[0], DOCS / f"pictures/{picture}.png")
