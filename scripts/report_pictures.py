"""Remake the manual's pictures of the report, in Chromium.

python scripts/report_pictures.py                 those of docs/tutorial.md, by following it
python scripts/report_pictures.py REPORT SERIES   the README's, from that series of a report.html
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Locator

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from browser import tutorial  # noqa: E402
from browser.driver import Report, chromium  # noqa: E402


def photograph(name: str, part: Locator) -> None:
    picture = Image.open(io.BytesIO(part.screenshot())).convert("RGB")
    picture.save(ROOT / f"docs/pictures/{name}.png", optimize=True)


def main() -> None:
    with chromium() as browser:
        context = browser.new_context(viewport={"width": 1320, "height": 780})
        if sys.argv[1:]:
            report = Report(context, sys.argv[1]).ready()
            report.show(sys.argv[2])
            report.page.get_by_text("Channels", exact=True).click()
            report.button("None")
            for box in report.page.locator("#channels input").all()[:3]:
                box.check()
            report.page.get_by_text("Channels", exact=True).click()
            report.press(*["ArrowRight"] * 12)
            report.hover(round(report.view[1]) - 105)
            report.page.evaluate("document.activeElement.blur()")
            photograph("report", report.page.locator("#explorer"))
            return
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            tutorial.follow(
                lambda path: Report(context, path).ready(),
                lambda name, part: photograph(f"tutorial-{name}", part),
            )


if __name__ == "__main__":
    main()
