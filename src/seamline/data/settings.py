"""The settings of one read, and the limits among them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self

from seamline.checks import refusal
from seamline.errors import SeamlineError

#: A column's name, or its position from 0.
Column = str | int


@dataclass
class Settings:
    """The arguments of `read`, checked. Its docstring says what each means."""

    columns: list[Column] | None = None
    time: Column | None = None
    id: Column | None = None
    labels: Column | None = None
    known: Column | None = field(default=None, kw_only=True)
    inputs: list[Column] | None = field(default=None, kw_only=True)
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    missing: list[str | float] | None = None
    max_rows: int = 100_000_000
    max_channels: int = 10_000
    max_segments: int = 1_000
    max_bytes: int = 4_000_000_000

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Settings from keywords. None stands for the default, as `null` does in a config."""
        keys = [setting.name for setting in fields(cls)]
        for key in given.keys() - keys:
            closest = get_close_matches(key, keys, n=1, cutoff=0)[0]
            raise SeamlineError(f"there is no setting data.{key}. Did you mean data.{closest}?")
        return cls(**{key: value for key, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        self.columns, self.missing = _as_list(self.columns), _as_list(self.missing)
        if self.columns is not None and not (self.columns and all(map(_is_column, self.columns))):
            raise self._refuse("columns", "a list of column names or positions")
        self.inputs = _as_list(self.inputs)
        if not all(map(_is_column, self.inputs or [])):
            raise self._refuse("inputs", "a list of column names or positions")
        if self.time is not None and self.time is not False and not _is_column(self.time):
            raise self._refuse("time", "a column's name or position, or false for no time")
        for key in ("id", "labels", "known", "sheet"):
            if getattr(self, key) is not None and not _is_column(getattr(self, key)):
                raise self._refuse(key, "one name or position")
        if self.separator is not None:
            spelt = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
            self.separator = spelt.get(str(self.separator), str(self.separator))
            if len(self.separator.encode()) != 1 or self.separator in '\r\n"':
                raise self._refuse("separator", "one character, or comma, semicolon, tab or space")
        if self.decimal is not None:
            self.decimal = {"comma": ",", "point": "."}.get(str(self.decimal), self.decimal)
            if self.decimal not in (".", ","):
                raise self._refuse("decimal", "point or comma")
        if self.encoding is not None:
            self.encoding = str(self.encoding)
            try:
                "0".encode(self.encoding)
            except LookupError:
                raise self._refuse("encoding", "an encoding's name, such as cp1252") from None
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 0):
            raise self._refuse("header", "the line with the column names, from 1, or 0 for none")
        if self.dayfirst not in (None, True, False):
            raise self._refuse("dayfirst", "true or false")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise self._refuse("date_format", "a strptime format, such as %d.%m.%Y")
        for key in ("max_rows", "max_channels", "max_segments", "max_bytes"):
            limit = getattr(self, key)
            if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) >= 1:
                raise self._refuse(key, "a positive number")
            setattr(self, key, int(min(float(limit), 2.0**62)))

    def _refuse(self, key: str, expected: str) -> SeamlineError:
        return refusal(f"data.{key}", expected, getattr(self, key))

    def check_size(self, where: str, *, rows: int = 0, channels: int = 0, size: int = 0) -> None:
        """Refuse data that is past a limit. `size` is in bytes, unpacked."""
        for count, key, unit in (
            (channels, "max_channels", "columns"),
            (rows, "max_rows", "rows"),
            (size, "max_bytes", "bytes unpacked"),
        ):
            if count > (limit := getattr(self, key)):
                turned = key == "max_channels" and 0 < rows < channels
                remedy = "Transpose it if time runs across" if turned else "Use a part of it"
                raise SeamlineError(
                    f"{where} is over the limit of {limit:,} {unit}. {remedy}, or raise data.{key}."
                )

    def missing_words(self) -> set[str]:
        return {str(word).strip().casefold() for word in self.missing or []}

    def missing_numbers(self) -> list[float]:
        """Those entries of `missing` that are numbers, such as a logger's -999."""
        numbers = []
        for entry in self.missing or []:
            with suppress(TypeError, ValueError):
                numbers.append(float(entry))
        return numbers


def _as_list(given: Any) -> list[Any] | None:
    if given is None:
        return None
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_column(given: Any) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool)
