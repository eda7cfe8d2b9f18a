"""BORIS's events: aggregated, with a start and a stop a line, or tabular, with a line for each."""

from seamline.data.exports.marks import Export, Mark, seconds
from seamline.errors import SeamlineError
from seamline.words import quote

_RECORDING = ("Media file name", "Media file path", "Media file", "Observation id")


def read(export: Export) -> list[Mark] | None:
    lines = export.lines("Behavior", "Start (s)", "Stop (s)")
    if (lines := export.lines("Behavior", "Time", "Subject") if lines is None else lines) is None:
        return None
    if subjects := list(dict.fromkeys(line.cell("Subject") for line in lines)):
        subject = export.choice(subjects, "subject")
        lines = [line for line in lines if line.cell("Subject") == subject]
    marks, begun = [], dict[tuple[tuple[str, ...], str], Mark]()
    for line in lines:
        series = tuple(name for name in map(line.cell, _RECORDING) if name not in ("", "NA"))
        start, end = (
            seconds(line.cell(it, "Time"), line.place) for it in ("Start (s)", "Stop (s)")
        )
        mark = Mark(start, end, line.cell("Behavior"), line.place, series)
        status, key = line.cell("Status", "Behavior type"), (series, mark.name)
        if status == "STOP" and key in begun:
            marks.append(begun.pop(key)._replace(end=end))
        elif status == "START" and key not in begun:
            begun[key] = mark
        elif status in ("START", "STOP"):
            raise _unpaired(begun.get(key, mark))
        else:
            marks.append(mark)
    if begun:
        raise _unpaired(next(iter(begun.values())))
    return marks


def _unpaired(mark: Mark) -> SeamlineError:
    return SeamlineError(
        f"{mark.place}: {quote(mark.name)} lacks its START or its STOP. Pair the events, and "
        "export them again."
    )
