"""A report in the system's Chromium, used as a person uses it: by mouse and keyboard."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)

PLOT = "Bokeh.documents[0].roots()[0]"

expect.set_options(timeout=30_000)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


class Report:
    def __init__(self, context, path):
        self.page = context.new_page()
        #: Whatever the page should never do: fail, complain, or ask for another file.
        self.faults = []
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("console", lambda said: said.type == "error" and self.faults.append(said.text))
        address = Path(path).resolve().as_uri()
        self.page.on("request", lambda to: to.url == address or self.faults.append(to.url))
        self.page.goto(address)

    def ready(self):
        self.page.wait_for_selector("#explorer.ready")
        return self

    @property
    def view(self):
        """The first row on the chart's axis, and the one after the last."""
        span = self.page.evaluate(f"[{PLOT}.x_range.start, {PLOT}.x_range.end]")
        return [edge + 0.5 for edge in span]

    @property
    def status(self):
        return self.page.text_content("#status")

    @property
    def ribbon(self):
        return self.page.locator("#ribbon bdi").all_text_contents()

    @property
    def captions(self):
        return self.page.locator("#texts .caption").all_text_contents()

    def point(self, position, down=14):
        """Where a place on the axis is on the screen: in the ribbon, or further down."""
        (start, end), box = self.view, self.page.locator("#ribbon").bounding_box()
        return box["x"] + box["width"] * (position - start) / (end - start), box["y"] + down

    def click(self, row):
        self.page.mouse.click(*self.point(row + 0.5))

    def drag(self, origin, target, down=14):
        origin, target = self.point(origin, down), self.point(target, down)
        self.page.mouse.move(*origin)
        self.page.mouse.down()
        self.page.mouse.move(*target, steps=4)
        self.page.mouse.up()

    def hover(self, row):
        self.page.mouse.move(*self.point(row + 0.5, 90))
        cells = self.page.locator("#tooltip > *").all_text_contents()
        return dict(zip(cells[::2], cells[1::2], strict=True))

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def button(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def name(self, old, new):
        fields = self.page.locator("#regimes input").all()
        field = next(field for field in fields if field.input_value() == old)
        field.fill(new)
        field.press("Enter")

    def give(self, regime):
        self.page.select_option("#assign", label=regime)

    def show(self, series):
        chosen = self.page.locator("#series option", has_text=series).first.get_attribute("value")
        self.page.select_option("#series", chosen)
        expect(self.page.locator("#stage")).to_have_attribute("data-series", chosen)

    def save(self, path):
        """Returns the command that the page then shows."""
        with self.page.expect_download() as download:
            self.button("Save labels")
        assert download.value.suggested_filename == "known.csv"
        download.value.save_as(path)
        return self.page.text_content("#command")
