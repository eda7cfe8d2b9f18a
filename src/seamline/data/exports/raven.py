"""Raven's selection tables."""

from seamline.data.cells import Kind, kind_of
from seamline.data.exports.marks import Export, Mark, seconds

_START, _END, _OFFSET = "Begin Time (s)", "End Time (s)", "File Offset (s)"
_FILES = ("Begin File", "Begin Path")
#: How the columns begin that Raven fills by itself.
_OWN = ("selection", "view", "channel", "begin ", "end ")
_USUAL = ("annotation", "species", "label", "common name")


def read(export: Export) -> list[Mark] | None:
    if not (lines := export.lines(_START, _END)):
        return None if lines is None else []
    added = [name for name in lines[0].cells if not name.casefold().startswith(_OWN)]
    worded = [it for it in added if any(kind_of(line.cells[it]) is Kind.TEXT for line in lines)]
    usual = [name for name in added if name.casefold() in _USUAL]
    names = added if export.tier else list(dict.fromkeys([*usual, *worded]))
    columns = [export.choice(names, "column")] if names else []
    marks = []
    for line in lines:
        start, end = (seconds(line.cell(name), line.place) for name in (_START, _END))
        # In a sequence of files, the times run on from one to the next.
        series = tuple(filter(None, map(line.cell, _FILES))) if line.cell(_OFFSET) else ()
        shift = seconds(line.cell(_OFFSET), line.place) - start if series else 0.0
        marks.append(Mark(start + shift, end + shift, line.cell(*columns), line.place, series))
    return marks
