"""Label Studio's spans of sound or of a time series, exported as JSON, JSON-MIN or CSV."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from seamline.data.exports.marks import Export, Mark
from seamline.data.sources import without_extension
from seamline.errors import SeamlineError
from seamline.words import first_line

#: The key that holds a span's names, and whether its ends are values of the time column.
_KINDS = {"labels": False, "timeserieslabels": True}
#: What it puts before the name of a file that was uploaded.
_UPLOADED = re.compile(r"(?:^|(?<=/))[0-9a-f]{8}-(?=[^/]+$)")


def read(export: Export) -> list[Mark] | None:
    if (tasks := _tasks(export)) is None:
        return None
    controls: dict[str, list[Mark]] = {}
    for at, task in enumerate(tasks, start=1):
        place, series = f"{export.where}, task {task.get('id', at)}", _files(task)
        for control, span in _spans(task):
            for key in _KINDS.keys() & span.keys() if {"start", "end"} <= span.keys() else ():
                name = "".join(map(str, span[key][:1])) if isinstance(span[key], list) else ""
                mark = Mark(span["start"], span["end"], name, place, series, _KINDS[key])
                controls.setdefault(control, []).append(mark)
    if not controls:
        raise SeamlineError(
            f"{export.where} has no labelled spans of sound or of a time series, as Label Studio "
            "exports them. Export its annotations as JSON."
        )
    return controls[export.choice(list(controls), "control")]


def _tasks(export: Export) -> list[dict[str, Any]] | None:
    if lines := export.lines("annotation_id", "annotator"):
        return [{key: _parsed(cell) for key, cell in line.cells.items()} for line in lines]
    if not re.match(r"\s*(\[\s*[{\]]|\{)", export.text):
        return None
    try:
        found = json.loads(export.text)
    except (ValueError, RecursionError) as error:
        raise SeamlineError(
            f"{export.where} is not valid JSON: {first_line(error)}. Export it again."
        ) from None
    return _records(found if isinstance(found, list) else [found])


def _parsed(cell: str) -> Any:
    with suppress(ValueError):
        return json.loads(cell) if cell.startswith("[") else cell
    return cell


def _records(value: Any) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _spans(task: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """With the name of their control. Of several annotations, the last one stands."""
    if "annotations" not in task:
        yield from ((key, span) for key, value in task.items() for span in _records(value))
    kept = [each for each in _records(task.get("annotations")) if not each.get("was_cancelled")]
    for result in _records(kept[-1].get("result")) if kept else []:
        yield from ((str(result.get("from_name")), it) for it in _records([result.get("value")]))


def _files(task: dict[str, Any]) -> tuple[str, ...]:
    data = task["data"] if isinstance(task.get("data"), dict) else task
    texts = [it for it in [*data.values(), task.get("file_upload")] if isinstance(it, str)]
    paths = [unquote(text.rpartition("?d=")[2].partition("?")[0]) for text in texts]
    paths = [path for path in paths if without_extension(path) != path]
    return tuple(it for path in paths for it in dict.fromkeys([path, _UPLOADED.sub("", path)]))
