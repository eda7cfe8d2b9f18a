"""Audacity's labels: a start, an end and a name a line, between tabs."""

import re

from seamline.data.exports.marks import Export, Mark, seconds
from seamline.errors import SeamlineError
from seamline.words import quote

_LABEL = re.compile(r" *(-?[\d.,]+(?:e-?\d+)?)\t([^\t]+)(?:\t([^\t]*))?\t*")


def read(export: Export) -> list[Mark] | None:
    # A line that begins with a backslash gives the frequencies of the label above it.
    lines = enumerate(export.text.split("\n"), start=1)
    filled = [(at, line) for at, line in lines if line.strip() and not line.startswith("\\")]
    if not filled or not (first := _LABEL.fullmatch(filled[0][1])) or not first[2][-1].isdigit():
        return None
    marks = []
    for at, line in filled:
        place = f"{export.where}, line {at}"
        if not (label := _LABEL.fullmatch(line)):
            raise SeamlineError(
                f"{place}: {quote(line)} is not a start, an end and a name between tabs. Mend it."
            )
        marks.append(
            Mark(seconds(label[1], place), seconds(label[2], place), label[3] or "", place)
        )
    return marks
