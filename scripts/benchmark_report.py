"""The size of a large report, and how soon it opens. See docs/benchmarks.md.

python scripts/benchmark_report.py
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, sync_playwright

from seamline import Segmentation, Series
from seamline.report import write_report

#: Series, and each one's rows, channels and changes.
CASES = [
    (1, 1_000_000, 1, 100),
    (1, 1_000_000, 4, 100),
    (1, 1_000_000, 4, 5000),
    (1, 1_000_000, 64, 100),
    (100, 10_000, 12, 20),
]


def made_up(name: str, rows: int, channels: int, changes: int, seed: int) -> Segmentation:
    """As a trained model gives it, on timed rows of white noise, which compresses worst."""
    rng = np.random.default_rng(seed)
    changepoints = np.sort(rng.choice(np.arange(10, rows - 10, 10), changes, replace=False))
    regimes = np.searchsorted(changepoints, np.arange(rows), side="right") % 5
    values = rng.normal(size=(rows, channels)) + rng.normal(size=(5, channels))[regimes]
    times = np.datetime64("2024-01-01") + np.arange(rows) * np.timedelta64(100, "ms")
    at_changes = np.isin(np.arange(rows), changepoints)
    return Segmentation(
        series=Series(values, name, [f"sensor {at}" for at in range(channels)], times),
        changepoints=changepoints.tolist(),
        regimes=regimes,
        regime_probs=np.eye(5, dtype=np.float32)[regimes],
        change_probs=np.convolve(at_changes, [0.2, 0.6, 0.2], "same"),
        row_scores=rng.normal(size=rows),
        _sampler=lambda count, _: [changepoints.tolist()] * count,
    )


def opening_of(browser: Browser, path: Path) -> tuple[float, object]:
    """The median of three openings until the chart is on the screen, and the value of `REACH`."""
    taken = []
    for _ in range(3):
        with browser.new_context(viewport={"width": 1400, "height": 1000}) as context:
            page = context.new_page()
            began = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_selector("#explorer.ready", state="attached")
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            taken.append(time.perf_counter() - began)
            value = page.evaluate(REACH)
    return float(np.median(taken)), value


# The rows on either side of every change that the page has one by one.
REACH = """async () => {
  const id = document.querySelector("[id^=recording-]").id;
  const recording = new Recording(await unpacked(id), []);
  const lacks = (reach) => recording.segments.slice(1).some(([row]) =>
    recording.isSummarised(Math.max(0, row - reach), Math.min(recording.rows, row + reach)));
  return recording.widest === 1 ? "all" : bisect(recording.rows, lacks) - 1;
}"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        small = write_report(made_up("run", 500, 1, 3, seed=0), Path(folder, "small"))[0]
        for count, *shape in CASES:
            results = [made_up(f"run {at}", *shape, seed=at) for at in range(count)]
            began = time.perf_counter()
            page = write_report(results, folder)[0]
            writing = time.perf_counter() - began
            least, _ = opening_of(browser, small)
            opening, reach = opening_of(browser, page)
            print(
                f"{count} × {shape}: {page.stat().st_size / 1e6:.1f} MB, "
                f"written in {writing:.1f} s, opens in {opening:.2f} s, "
                f"{opening / least:.1f}× a report of 500 rows; rows beside a change: {reach}",
                flush=True,
            )


if __name__ == "__main__":
    main()
