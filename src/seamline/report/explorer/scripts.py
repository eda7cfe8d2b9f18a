"""What goes at the end of the page: its data, BokehJS, and the scripts beside this file."""

import base64
import hashlib
import sys
from functools import cache
from pathlib import Path
from typing import Any

from seamline.data.cells import ERRORS, NO_NAMES
from seamline.report.digest import Outline
from seamline.report.explorer.labels import GivenLabels
from seamline.report.explorer.packing import packed
from seamline.report.explorer.recordings import Recordings
from seamline.report.queries import Query
from seamline.report.style import REGIME_COLOURS

_OWN = (
    "elements packing recording stretches work saving panels chart ribbon regimes controls "
    "explorer start"
)


@cache
def _programs() -> list[str]:
    from bokeh.resources import Resources

    bokeh = Resources("inline", components=["bokeh", "bokeh-api"], minified=True, log_level="warn")
    own = (Path(__file__).with_name(f"{name}.js").read_text("utf-8") for name in _OWN.split())
    # A browser hashes a script after it has turned each line's end into \n.
    return ["\n".join(bokeh.js_raw).replace("\r\n", "\n"), "\n".join(['"use strict";', *own])]


@cache
def allowed_scripts() -> str:
    """For the Content-Security-Policy, so that no text of a user's could ever run."""
    digests = (hashlib.sha256(program.encode()).digest() for program in _programs())
    return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)


def scripts(
    recordings: Recordings,
    queries: list[tuple[Outline, Query]],
    labels: GivenLabels,
    shared: bool,
    trained: bool,
    room: int,
) -> str:
    """In about `room` bytes or fewer. `shared` is whether series share their regimes."""
    command = labels.command
    contents = _contents(recordings, labels, shared) | {
        "colours": REGIME_COLOURS,
        "noNames": [*NO_NAMES, *ERRORS],
        "onWindows": sys.platform == "win32",
        "trained": trained and shared,
        "command": command
        and {key: getattr(command, key) for key in ("text", "order", "cycle", "init_from")},
    }
    programs = [f"<script>{program}</script>" for program in _programs()]
    keyless = packed(contents)
    room -= len(keyless) + sum(len(program.encode()) for program in programs)
    texts = recordings.packed(queries, max(room, 1_000_000))
    # The browser keeps unsaved work under this, so that it never lands on another result.
    contents["key"] = hashlib.sha256("".join([keyless, *texts]).encode()).hexdigest()
    blocks = {"contents": packed(contents)} | {
        f"recording-{outline.index}": text
        for outline, text in zip(recordings.outlines, texts, strict=True)
    }
    data = [f'<script type="text/plain" id="{key}">{text}</script>' for key, text in blocks.items()]
    return "\n".join([*data, *programs, ""])


def _contents(recordings: Recordings, labels: GivenLabels, shared: bool) -> dict[str, Any]:
    """The series and their labels. All of them refer to one list of regimes, by place."""
    regimes: dict[str, dict[str, Any]] = {}

    def place(name: str, shown: str, colour: int) -> int:
        new = {"id": len(regimes), "name": name, "shown": shown, "colour": colour}
        return regimes.setdefault(name, new)["id"]

    given, lacking = labels.settled()
    series: list[dict[str, Any]] = [{"name": name} for name, _ in given]
    for outline in recordings.outlines:
        # Where each series numbers its own regimes, two that are called 0 must not become one.
        own = "" if shared or len(labels.series) == 1 else f"{given[outline.index][0]} "
        series[outline.index] |= {
            "rows": outline.rows,
            "regimes": [
                place(own + name if name == str(number) else name, name, number)
                for number, name in enumerate(recordings.names(outline))
            ],
        }
    for each, (_, stretches) in zip(series, given, strict=True):
        each["labels"] = [(*rows, place(name, name, len(regimes))) for *rows, name in stretches]
    needed = {at: each for at, each in enumerate(series) if each["labels"] or "rows" in each}
    return {"series": needed, "regimes": list(regimes.values()), "lacking": lacking}
