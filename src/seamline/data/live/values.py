"""The numbers or categories in one column of a log. A cell is read alike in any batch."""

from collections.abc import Sequence
from contextlib import suppress
from statistics import mode

import numpy as np
from jaxtyping import Float

from seamline.data.categories import has_numbers
from seamline.data.cells import (
    Kind,
    is_missing,
    is_missing_category,
    kind_of,
    proven_decimal,
    split_number,
    to_number,
)
from seamline.data.names import tidy
from seamline.data.table import Table
from seamline.errors import SeamlineError, log
from seamline.words import quote

#: What a cell that cannot be read comes out as. A true infinity is no better.
_BAD = np.inf


class ValueColumn:
    """Reads the column `name` as the first rows, in `head`, show that it is written."""

    def __init__(self, head: Table, name: str, levels: Sequence[str] | None = None) -> None:
        settings = head.settings
        self.name, self.at, self._where = name, list(head.frame.columns).index(name), head.where
        self._codes = {level: float(code) for code, level in enumerate(levels or ())}
        self._words, self._numbers = settings.missing_words(), settings.missing_numbers()
        cells = [cell for cell in head.frame[name].dropna() if kind_of(cell) is Kind.NUMBER]
        self._unit = mode(split_number(cell)[1] for cell in cells) if cells else None
        self._given = settings.decimal
        self._decimal = settings.decimal or proven_decimal(cells) or head.decimal
        if self._decimal is None and (unsure := [cell for cell in cells if "," in cell]):
            raise SeamlineError(
                f"{head.where}, column {quote(name)}: the comma in {quote(unsure[0])} could mark "
                "decimals or thousands. Set data.decimal=comma or data.decimal=point."
            )

    def read(self, cells: Sequence[str]) -> Float[np.ndarray, " row"]:
        """NaN where a cell is missing, and infinite where it is bad."""
        if self._codes:
            known = {cell: self._category(cell) for cell in dict.fromkeys(cells)}
            return np.array([known[cell] for cell in cells])
        values = None
        text, comma = "\n".join(cells), self._decimal == ","
        if "_" not in text and not (comma and "." in text):
            with suppress(ValueError):  # The fast way, if every cell is plain.
                values = np.array(text.replace(",", ".").split("\n") if comma else cells, float)
        if values is None:
            values = np.array([self._number(cell) for cell in cells])
        return np.where(np.isin(values, self._numbers), np.nan, values) if self._numbers else values

    def _number(self, cell: str) -> float:
        if "_" not in cell and not (self._decimal == "," and "." in cell):
            with suppress(ValueError):
                return float(cell.replace(",", ".") if self._decimal == "," else cell)
        if is_missing(cell) or cell.strip().casefold() in self._words:
            return np.nan
        digits, unit = split_number(cell)
        if unit and self._unit not in (None, unit):
            return _BAD
        proven = None if self._given else proven_decimal([digits])
        if "," in digits and not self._decimal:
            if not proven:
                return _BAD
            self._decimal = proven
        value = to_number(digits, proven or self._decimal or ".")
        return _BAD if value is None else value

    def _category(self, cell: str) -> float:
        level = tidy(cell)
        if level.casefold() in self._words or is_missing_category(level):
            return np.nan
        if level not in self._codes and (number := self._number(level)).is_integer():
            if not has_numbers(list(self._codes)) and 0 <= number < len(self._codes):
                return number  # A code already.
            level = str(int(number))
        if level not in self._codes:
            said = "%s: read %s in %s as missing: the model has no such category."
            log.warning(said, self._where, quote(level), quote(self.name))
        return self._codes.get(level, np.nan)
