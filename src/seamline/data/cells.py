"""What the text of one cell spells: a number, a time, a missing value or mere text."""

import re
import unicodedata
from collections.abc import Iterable
from enum import Enum

#: The commonest spellings, which pandas looks for as it parses. `is_missing` knows them all.
COMMON_MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A")
#: A formula that failed names no series, label or regime.
ERRORS = ("#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
#: Nor does a missing value, as Python writes it.
NO_NAMES = ("nan", "NaN")
_MISSING = re.compile(
    r"|[-–—?.*_]+|:(?: ?[a-z]{1,2})?"  # Eurostat's colon may have a flag after it.
    r"|[-+]?nan|n[./]?\s?[ad]\.?|<na>|nat|null|\(null\)|none|nil|missing|no ?data|\\n"
    r"|k\.\s?a\.|#[a-z][\w/ ]*[!?]|#n/?[avd]|#{2,}|-?1\.#(?:ind|qnan)\d*",
    re.IGNORECASE,
)

_WHOLE = r"\d+|[1-9]\d{{0,2}}(?:{0}\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"  # Last: 1,23,456.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:{_WHOLE.format(group)})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, group in ((".", "[, ']"), (",", "[. ']"))
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}
_CURRENCY = re.compile(r"^([-+(]?)[$€£¥₹] ?")
_UNIT = re.compile(r"(?<=\d)(?: ?(?:[%$€£¥₹]|°[CF]?)| [^\W\d][^\s\d]{0,5}[23]?)$")
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{MONTHS})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_MOMENT = re.compile(
    r"(?:[a-z]{3,9},? )?"  # A weekday.
    r"(?:\d\d?([-/.])\d\d?\1\d\d(?:\d\d)?|\d{4}[-/.]\d\d?[-/.]\d\d?"
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{8}(?=[t _]\d\d:?\d\d)"
    r"|\d{4}[- ]?[qwm]\d\d?|q\d[- ]\d{4}"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]{{0,2}})?{_MONTH}(?:, |[-/. ]{{0,2}})\d{{1,4}}"
    rf"(?:(?:st|nd|rd|th)?(?:, ?|[-/ ])\d{{2}}(?:\d\d)?(?![\d:.]))?|\d{{4}}[- ]{_MONTH})?"
    r"(?:(?:^|[t_:]|,? +)(?:(?:\d+ days?,? )?\d+:\d\d(?::\d\d)?|(?<=t)\d{4,6})(?:[.,:]\d+)?"
    r"(?: ?[ap]\.?m\.?)?(?: ?(?:z|[a-z]{2,3}t|utc))?(?: ?[-+]\d\d(?::?\d\d)?)?(?: \d{4})?)?",
    re.IGNORECASE,
)
_USUAL = re.compile(r"-?\d+(?:\.\d+)?|(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*Z?)?)", re.ASCII)


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    TIME = "time"
    TEXT = "text"


def kind_of(cell: str) -> Kind:
    cell = cell.strip()
    if usual := _USUAL.fullmatch(cell):  # A short cut: a folder has a great many cells.
        return Kind.TIME if usual[1] else Kind.NUMBER
    if is_missing(cell):
        return Kind.MISSING
    digits, _ = split_number(cell)
    if _NUMBER["."].fullmatch(digits) or _NUMBER[","].fullmatch(digits) or cell.lower() in _WORDS:
        return Kind.NUMBER
    return Kind.TIME if len(cell) < 60 and _MOMENT.fullmatch(cell) else Kind.TEXT


def is_code(cell: str) -> bool:
    """Whether a number may be a name, as stage 2 is."""
    return cell.isdigit() and len(cell) < 3


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_missing_category(cell: str) -> bool:
    """Among words, "none" and "ND" are words like any other."""
    return is_missing(cell) and (not cell.isalpha() or cell.lower() in ("na", "nan", "null"))


def split_number(cell: str) -> tuple[str, str]:
    """A cell's digits with an ordinary sign in front, and the unit written after them."""
    cell, unit = cell.strip(), ""
    if not cell.isascii() and not re.search("[⁰¹²³⁴-⁹]", cell):  # NFKC would make 10² into 102.
        cell = unicodedata.normalize("NFKC", cell).translate(str.maketrans("−–’", "--'"))
    if not cell or (cell[-1].isdigit() and cell.lstrip("-")[:1].isdigit() and " " not in cell):
        return cell, unit
    cell = _CURRENCY.sub(r"\1", cell)
    if (match := _UNIT.search(cell)) and not re.fullmatch(_MONTH, match[0].strip(), re.IGNORECASE):
        cell, unit = cell[: match.start()], match[0].strip()
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1], unit
    return ("-" + cell[:-1] if cell.endswith("-") else cell), unit


def to_number(digits: str, decimal: str) -> float | None:
    """The value under one decimal mark. Thousands must be grouped properly: 1,5 is never 15."""
    if _NUMBER[decimal].fullmatch(digits):
        return float(digits.translate(_PLAIN[decimal]))
    return _WORDS.get(digits.lower())


def proven_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of most cells that can be read in only one way. 1,234 proves nothing."""
    lead = 0
    for cell in cells:
        if "." in cell or "," in cell:
            digits, _ = split_number(cell)
            lead += bool(_NUMBER["."].fullmatch(digits)) - bool(_NUMBER[","].fullmatch(digits))
    return None if lead == 0 else "." if lead > 0 else ","


def looks_grouped(cells: list[str], mark: str) -> bool:
    """Whether cells such as 1.200 look like thousands: they stand beside a 950, which no way of
    writing decimals gives, or they are round more often than measured decimals are."""
    marked = [cell.strip() for cell in cells if mark in cell]
    beside_whole = any(cell.strip(" -").isdigit() for cell in cells)
    if beside_whole and any(cell.endswith("0") for cell in marked):
        return True
    return 4 * sum(cell.endswith("00") for cell in marked) > len(marked)
