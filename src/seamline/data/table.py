"""A table from any source, and the numbers or categories in its columns."""

from collections import Counter
from dataclasses import dataclass, field, replace
from decimal import Decimal
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from seamline.data.cells import (
    Kind,
    is_code,
    is_missing,
    is_missing_category,
    kind_of,
    proven_decimal,
    split_number,
    to_number,
)
from seamline.data.names import column_names, fold, tidy
from seamline.data.notes import Notes
from seamline.data.roles import timeline
from seamline.data.settings import Settings
from seamline.errors import SeamlineError
from seamline.words import listing, quote

_NUMBERS = (float, int, np.floating, np.integer, np.bool_, Decimal)


@dataclass
class Table:
    """Named columns. The frame's index holds the `unit`, line or row, that a message cites."""

    frame: pd.DataFrame
    where: str
    unit: str = "row"
    decimal: str | None = None
    #: It was an array, so every column is data unless a setting says otherwise.
    bare: bool = False
    #: The columns that were a frame's index, and so are not channels.
    index: list[str] = field(default_factory=list)
    #: The first row shows the form of the times, and one of another form is missing, not refused.
    lenient: bool = False
    #: Those of the read that it is part of.
    settings: Settings = field(default_factory=Settings)
    notes: Notes = field(default_factory=Notes)
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _numbers: dict[str, np.ndarray] = field(default_factory=dict)

    def locate(self, row: int, name: str | None = None) -> str:
        line = f"{self.where}, {self.unit} {self.frame.index[row]}"
        return line if name is None else f"{line}, column {quote(name)}"

    def note(self, remark: str, topic: str | None = None) -> None:
        self.notes.add(self.where, remark, topic)

    def kind(self, name: str) -> Kind:
        """What most of a column's cells are. A column of numbers stays one despite a typo."""
        if name not in self._kinds:
            self._kinds[name] = _kind(self.frame[name])
        return self._kinds[name]

    def numbers(self, name: str) -> Float[np.ndarray, " row"]:
        """A column's values, NaN where missing. Integers stay integers. Text is refused."""
        if name not in self._numbers:
            column = self.frame[name]
            if column.dtype.kind not in "biuf":
                values = self._from_text(name)
            elif isinstance(column.dtype, np.dtype):
                values = column.to_numpy()
            else:
                values = column.to_numpy(np.float64, na_value=np.nan)
            for number in self.settings.missing_numbers():
                if (hits := values == number).any():
                    values = np.where(hits, np.nan, values)
            self._numbers[name] = values
        return self._numbers[name]

    def blank(self, name: str, rows: Bool[np.ndarray, " row"]) -> None:
        """From now on, these rows of the column's `numbers` are missing."""
        self._numbers[name] = np.where(rows, np.nan, self.numbers(name))

    def matrix(self, names: list[str]) -> Float[np.ndarray, "row column"]:
        """The `numbers` of several columns, side by side. Infinities are refused."""
        columns = [self.numbers(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if (infinite := np.isinf(column)).any():
                raise SeamlineError(
                    f"{self.locate(int(infinite.argmax()), name)}: the value is infinite. "
                    "Correct it, or set data.missing=[inf,-inf] to read it as missing."
                )
        single = all(column.dtype == np.float32 for column in columns)
        values = np.empty((len(self.frame), len(names)), np.float32 if single else np.float64)
        return np.stack(columns, axis=1, out=values)

    def is_categorical(self, name: str) -> bool:
        """Whether a column is text. A sensor that mostly says "ERR" is numbers with a fault."""
        if self.kind(name) is not Kind.TEXT:
            return False
        cells = self.distinct(name)[1][:200]
        texts = [str(cell) for cell in cells if not is_missing(str(cell))]
        measured = sum(kind_of(text) is Kind.NUMBER and not is_code(text) for text in texts)
        return 2 * measured < len(texts)

    def is_free_text(self, name: str) -> bool:
        """Whether nearly all of a column's cells differ, as remarks and serial numbers do."""
        codes, cells = self.distinct(name)
        blank = [at for at, cell in enumerate(cells[:200]) if is_missing_category(_level(cell))]
        return bool(len(cells) - len(blank) > 0.8 * np.isin(codes, [-1, *blank], invert=True).sum())

    def encode(self, name: str) -> list[str]:
        """A column's sorted levels. From now on, its `numbers` are positions among them."""
        codes, cells = self.distinct(name)
        texts, words = [_level(cell) for cell in cells], self.settings.missing_words()
        levels = set(texts)
        for text in sorted(levels):
            if text.casefold() in words or is_missing_category(text):
                levels.remove(text)
                if text and text.casefold() not in words:
                    self.note(f"read {quote(text)} as a missing value.")
        spellings = Counter(map(fold, levels))
        if alike := sorted(level for level in levels if spellings[fold(level)] > 1):
            said = f"{listing(alike, most=4)} in {quote(name)} are separate categories"
            self.note(f"{said}. To merge them, spell them alike.", f"alike {name}")
        code_of = {level: code for code, level in enumerate(sorted(levels))}
        self._numbers[name] = np.array([code_of.get(text, np.nan) for text in [*texts, ""]])[codes]
        return list(code_of)

    def distinct(self, name: str) -> tuple[Int[np.ndarray, " row"], list[Any]]:
        """Each row's index into the column's distinct cells, or -1 if it has none."""
        try:
            codes, distinct = pd.factorize(self.frame[name])
        except TypeError:  # Lists in the cells.
            codes, distinct = pd.factorize(self.frame[name].astype(str))
        return codes, list(distinct.to_numpy(object))

    def _from_text(self, name: str) -> np.ndarray:
        codes, cells = self.distinct(name)
        values = np.full(len(cells) + 1, np.nan)  # The code of a missing cell is -1.
        words = self.settings.missing_words()
        texts = {}

        def refuse(at: int, fault: str) -> SeamlineError:
            place = self.locate(int((codes == at).argmax()), name)
            return SeamlineError(f"{place}: {quote(cells[at])} {fault}")

        for at, cell in enumerate(cells):
            if isinstance(cell, _NUMBERS):
                values[at] = cell
            elif not is_missing(text := str(cell)):
                if text.strip().casefold() not in words:
                    texts[at] = split_number(text)
            elif text.strip():
                self.note(f"read {quote(text)} as a missing value.")
        digits = [text for text, _ in texts.values()]
        decimal = self.settings.decimal or proven_decimal(digits) or self.decimal
        unit = mode(unit for _, unit in texts.values()) if texts else ""
        for at, (text, its_unit) in texts.items():
            value = to_number(text, decimal or ".")
            if value is None and to_number(text, "." if decimal == "," else ",") is not None:
                raise refuse(at, "has another decimal mark than expected. Correct it, or set "
                             "data.decimal to point or comma.")  # fmt: skip
            if value is None or its_unit != unit:
                raise refuse(at, "is not a number like the others. Correct it, list it in "
                             "data.missing, or leave the column out of data.columns.")  # fmt: skip
            if decimal is None and "," in text:
                raise refuse(at, "has a comma that could mark decimals or thousands. "
                             "Set data.decimal=comma or data.decimal=point.")  # fmt: skip
            values[at] = value
        return values[codes]


def as_written(cell: object) -> str:
    """A cell's text. A frame's 1.0 is "1"."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _level(cell: object) -> str:
    return tidy(as_written(cell))


def as_table(source: Any, where: str, settings: Settings, notes: Notes) -> Table:
    """A table from a pandas or Polars object, or from an array."""
    if isinstance(source, Table):
        return replace(source, settings=settings, notes=notes)
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    settings.check_size(where, rows=len(source), channels=(*source.shape, 1)[1])
    if isinstance(source, np.ndarray):
        if source.dtype.kind == "S":
            source = np.char.decode(source, "utf-8", "replace")
        frame = pd.DataFrame(source.reshape(-1) if source.dtype.names else source)
    elif isinstance(source, pd.DataFrame | pd.Series | pd.Index):
        frame = pd.DataFrame(source)
    elif type(source).__module__.startswith("polars"):
        # Column by column, because Polars' own conversion needs PyArrow.
        parts = source.get_columns() if hasattr(source, "get_columns") else [source]
        frame = pd.DataFrame({part.name: _from_polars(part) for part in parts})
    else:
        frame = pd.DataFrame(np.asarray(source))
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    levels = (name if isinstance(name, tuple) else [name] for name in frame.columns)
    header = ["" if numbered else " ".join(map(str, name)) for name in levels]
    columns = [_from_arrow(column.array) for _, column in frame.items()]
    # An index is a column like any other if it has a name or holds times.
    index_names = []
    for level, name in enumerate(frame.index.names):
        index = pd.Series(_from_arrow(frame.index.get_level_values(level).array))
        timed = name is None and (index.dtype.kind == "f" or _kind(index.head(100)) is Kind.TIME)
        if name is not None or timed or (index.dtype.kind == "O" and timeline(["series", *header])):
            index_names.append(tidy(name) if name is not None else "time" if timed else "series")
            columns.append(index.array)
    names = column_names([*column_names(header), *index_names])
    flat = pd.DataFrame(dict(zip(names, columns, strict=True)), copy=False)
    bare = numbered and not index_names and all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return Table(flat, where, bare=bare, index=names[len(header) :], settings=settings, notes=notes)


def _from_arrow(values: Any) -> Any:
    """In pandas' own types, since much of pandas fails on Arrow's times and nested values."""
    if not isinstance(values.dtype, pd.ArrowDtype) or values.dtype.kind in "biuf":
        return values
    cells = values.__arrow_array__()
    if hasattr(cells.type, "index_type"):  # A dictionary would lose its values' time zone.
        cells = cells.cast(cells.type.value_type)
    return cells.to_pandas().array


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return values if values.ndim == 1 else list(values)


def _kind(column: pd.Series) -> Kind:
    if column.dtype.kind in "mMbiufc" or isinstance(column.dtype, pd.PeriodDtype):
        if pd.isna(column.array).all():
            return Kind.MISSING
        return Kind.NUMBER if column.dtype.kind in "biufc" else Kind.TIME
    present = column.dropna() if column.hasnans else column
    cells = list(map(str, present.array[:: max(1, len(present) // 40)].tolist()))
    seen = Counter(map(kind_of, cells))
    if set(seen) <= {Kind.MISSING}:  # A sparse column, perhaps.
        seen = Counter(kind_of(cell) for cell in present.astype(str).unique()[:100])
    del seen[Kind.MISSING]
    if not seen:
        return Kind.MISSING
    if not seen[Kind.NUMBER]:
        return seen.most_common(1)[0][0]
    # Stages called "warm-up", "1", "2" and "rest" are text. A sensor that says "ERR", even
    # often, is a column of numbers with a fault, to be reported.
    numbers = {text for text in cells if kind_of(text) is Kind.NUMBER}
    coded = len(numbers) <= 12 and all(map(is_code, numbers))
    words = {text for text in cells if kind_of(text) is Kind.TEXT}
    if coded and len(words) > 1 and seen[Kind.TEXT] > max(2, seen.total() / 10):
        return Kind.TEXT
    return Kind.NUMBER if 4 * seen[Kind.NUMBER] >= seen.total() else seen.most_common(1)[0][0]
