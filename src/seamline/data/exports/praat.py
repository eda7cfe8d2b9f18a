"""Praat's TextGrids, through praatio."""

from seamline.data.exports.marks import Export, Mark
from seamline.errors import SeamlineError, import_extra
from seamline.words import first_line, quote


def read(export: Export) -> list[Mark] | None:
    if not export.text.lstrip().startswith('File type = "ooTextFile'):
        return None
    parser = import_extra("praatio.utilities.textgrid_io", "sound", export.where)
    try:
        found = parser.parseTextgridStr(export.text + "\n", includeEmptyIntervals=False)["tiers"]
    except Exception as error:  # It has no one error for a file that it cannot parse.
        raise SeamlineError(
            f"cannot read {export.where} as a TextGrid: {first_line(error)}. Save it again."
        ) from None
    if not found:
        return []
    # Intervals come before points, and both before tiers that are empty.
    found.sort(key=lambda tier: (not tier["entries"], tier["class"] != "IntervalTier"))
    name = export.choice([tier["name"] for tier in found], "tier")
    entries = next(tier for tier in found if tier["name"] == name)["entries"]
    place = f"{export.where}, tier {quote(name)}"
    return [
        Mark(float(times[0]), float(times[-1]), label, f"{place} at {float(times[0]):g} s")
        for *times, label in entries
    ]
