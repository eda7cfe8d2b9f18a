"""Raven's selection tables."""

from seamline.data.cells import Kind, kind_of
from seamline.data.exports.marks import Export, Mark, seconds

_START, _END, _OFFSET = "Begin Time (s)", "End Time (s)", "File Offset (s)"
_FILES = ("Begin File", "Begin Path")
#: How the columns begin that Raven fills by itself.
_OWN = ("Selection", "View", "Channel", "Begin ", "End ")
_USUAL = ("annotation", "species", "label", "common name")


def read(export: Export) -> list[Mark] | None:
    if not (lines := export.lines(_START, _END)):
        return None if lines is None else []
    added = [name for name in lines[0][0] if not name.startswith(_OWN)]
    worded = [it for it in added if any(kind_of(cells[it]) is Kind.TEXT for cells, _ in lines)]
    usual = [name for name in added if name.casefold() in _USUAL]
    names = added if export.tier else list(dict.fromkeys([*usual, *worded]))
    column = export.choice(names, "column") if names else ""
    marks = []
    for cells, place in lines:
        start, end = (seconds(cells.get(name, ""), place) for name in (_START, _END))
        # In a sequence of files, the times run on from one to the next.
        series = tuple(filter(None, map(cells.get, _FILES))) if cells.get(_OFFSET) else ()
        shift = seconds(cells[_OFFSET], place) - start if series else 0.0
        marks.append(Mark(start + shift, end + shift, cells.get(column, ""), place, series))
    return marks
