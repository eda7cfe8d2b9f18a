"""Labels as other tools export them. Each tool is a module, with one function:

    read(export) -> list[Mark] | None

It gives None for a file that is not its own.
"""

from collections.abc import Sequence

from seamline.data.exports import audacity, boris, label_studio, praat, raven
from seamline.data.exports.marks import Export, Mark, stretches_of

__all__ = ["Export", "Mark", "marks_in", "stretches_of"]


def marks_in(export: Export) -> Sequence[Mark] | None:
    """None if no tool wrote it."""
    tools = (praat, label_studio, raven, boris, audacity)
    return next((marks for tool in tools if (marks := tool.read(export)) is not None), None)
