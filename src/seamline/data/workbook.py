"""A workbook's sheet as lines of text, for the reader that knows titles, units and totals."""

import csv
import io
import re
import zipfile
from functools import partial
from typing import IO, Any

from seamline.data.names import look_up
from seamline.data.notes import Notes
from seamline.data.settings import Settings
from seamline.errors import SeamlineError, import_extra
from seamline.words import listing, quote

_CORNER = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED = re.compile(rb' r="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<[^/]')
_ODS_ERROR = re.compile(rb'office:value-type="\w+" [\w:-]+="0?" calcext:value-type="error"')


def repacked(archive: zipfile.ZipFile, where: str, settings: Settings) -> IO[bytes]:
    """A copy in which errors such as #N/A are text. Calamine would give them as blank cells."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for member in set(archive.namelist()):
            data = archive.read(member)
            if re.fullmatch(r"xl/worksheets/.*\.xml", member):
                data = data.replace(b' t="e"', b' t="str"')
                # One stray value far out makes a small sheet unpack to billions of cells. The
                # corner is quick to find, but it counts cells that have nothing but a format.
                if _size(_CORNER.findall(data[:4096])) > settings.max_bytes:
                    size = _size(_FILLED.findall(data))
                    settings.check_size(f"{where}, out to its furthest value,", size=size)
            elif member == "content.xml":
                data = _ODS_ERROR.sub(b'office:value-type="string"', data)
            copy.writestr(member, data)
    return file


def _size(cells: list[tuple[bytes, bytes]]) -> int:
    """The bytes of the range from A1 that holds these cells, each a column and a row."""
    letters = max((column.rjust(3, b"@") for column, _ in cells), default=b"")
    width = sum((char - ord("@")) * 26**at for at, char in enumerate(letters[::-1]))
    return 32 * width * max((int(row) for _, row in cells), default=0)


def sheet_text(file: IO[bytes], where: str, settings: Settings, notes: Notes, trim: bool) -> bytes:
    """With tabs between the cells. `trim` takes the spaces from around them."""
    calamine = import_extra("python_calamine", "excel", where)
    file.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(file)
    sheet = partial(book.get_sheet_by_name, load_merged_cells=False)
    names, chart = list(book.sheet_names), calamine.SheetTypeEnum.ChartSheet
    # A chart sheet has no cells.
    sheets = {about.name: about.visible for about in book.sheets_metadata if about.typ != chart}
    if settings.sheet is None:
        # A cover sheet or a page of notes is shorter than the data.
        visible = [name for name in sheets if sheets[name] == calamine.SheetVisibleEnum.Visible]
        heights = {name: sheet(name).height for name in visible or sheets}
        name = next((name for name in heights if 2 * heights[name] >= max(heights.values())), "")
        if others := [other for other in heights if heights[other] and other != name]:
            chosen = f"read sheet {quote(name)}, not {listing(others)}"
            notes.add(where, f"{chosen}. Set data.sheet for another.", "sheet")
    elif (at := look_up(settings.sheet, names)) is None or (name := names[at]) not in sheets:
        raise SeamlineError(
            f"{where} has no sheet {quote(settings.sheet)} with cells. "
            f"Set data.sheet to one of {listing(list(sheets))}."
        )
    rows = sheet(name).to_python(skip_empty_area=False) if sheets else []
    margin = min((at for row in rows for at, cell in enumerate(row) if cell != ""), default=0)
    text, decimal = io.StringIO(), settings.decimal or "."
    cells = ([_spell(cell, decimal, trim) for cell in row[margin:]] for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def _spell(cell: Any, decimal: str, trim: bool) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal)
    return " ".join(str(cell).split()) if trim else re.sub(r"\s", " ", str(cell))
