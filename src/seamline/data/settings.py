"""The settings of one read, and the limits among them."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import timedelta
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from seamline.checks import check_positive, check_whole, refusal
from seamline.errors import SeamlineError

#: A column's name, or its position from 0.
Column = str | int
#: Those under which a model reads new data as it read its own.
_LASTING = ("rate", "resample", "pivot", "spectrum", "min_confidence")
_MOST_BANDS = 256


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
    rate: float | None = field(default=None, kw_only=True)
    #: In rows a second. False takes the rows as they are, whatever a model's rate.
    resample: float | None = field(default=None, kw_only=True)
    pivot: Column | None = field(default=None, kw_only=True)
    spectrum: int | None = field(default=None, kw_only=True)
    min_confidence: float | None = field(default=None, kw_only=True)
    max_rows: int = 100_000_000
    max_channels: int = 10_000
    max_segments: int = 1_000
    max_bytes: int = 4_000_000_000
    #: No argument, but what a model remembers of the read that it learned from.
    remembered: Mapping[str, Any] = field(default_factory=dict, kw_only=True)

    @classmethod
    def keys(cls) -> list[str]:
        return [setting.name for setting in fields(cls) if setting.name != "remembered"]

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Settings from keywords. None stands for the default, as `null` does in a config."""
        keys = cls.keys()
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
        for key in ("id", "labels", "known", "sheet", "pivot"):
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
        self._check_timing()
        for key in ("max_rows", "max_channels", "max_segments", "max_bytes"):
            limit = getattr(self, key)
            if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) >= 1:
                raise self._refuse(key, "a positive number")
            setattr(self, key, int(min(float(limit), 2.0**62)))

    def _check_timing(self) -> None:
        if self.rate is not None:
            check_positive("data.rate", self.rate)
            self.rate = float(self.rate)
        if self.resample is not None and self.resample is not False:
            if (rate := as_rate(self.resample)) is None:
                raise self._refuse("resample", "a step such as 10s, or a number of rows a second")
            self.resample = rate
        if self.spectrum is not None:
            self.spectrum = check_whole("data.spectrum", self.spectrum, 0, _MOST_BANDS)
        if (least := self.min_confidence) is not None:
            if isinstance(least, bool) or not isinstance(least, Real) or not 0 <= least <= 1:
                raise self._refuse("min_confidence", "a number from 0 to 1")
            self.min_confidence = float(least)

    @property
    def has_roles(self) -> bool:
        """Whether some column is named for a role that only a table has."""
        pivot = None if self.is_remembered("pivot") else self.pivot
        roles = (self.time, self.id, self.labels, self.known, pivot)
        return any(column is not None and column is not False for column in roles)

    def without(self, key: str) -> Self:
        unset: dict[str, Any] = {key: None}
        return replace(self, **unset)

    def to_remember(self) -> dict[str, Any]:
        """As plain data, which a checkpoint can hold."""
        given = {key: it for key in (*_LASTING, "id") if (it := getattr(self, key)) is not None}
        return {key: it.item() if hasattr(it, "item") else it for key, it in given.items()}

    def with_remembered(self, applied: Collection[str] = ()) -> Self:
        """With a model's own settings for those that are neither given nor `applied` already."""
        own = [key for key in _LASTING if key in self.remembered and key not in applied]
        unset = [key for key in own if getattr(self, key) is None]
        return replace(self, **{key: self.remembered[key] for key in unset}) if unset else self

    def is_remembered(self, key: str) -> bool:
        return key in self.remembered and self.remembered[key] == getattr(self, key)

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


def as_rate(given: object) -> float | None:
    """Rows a second, from that number, "30 Hz", or a step such as "10s". None if it is neither."""
    rate = 0.0
    with suppress(ValueError, TypeError, ZeroDivisionError, OverflowError):
        if isinstance(given, Real) and not isinstance(given, bool | np.timedelta64):
            rate = float(given)
        elif isinstance(given, str) and (plain := re.fullmatch(r"(?i)([\d.]+) *(hz|fps)?", given)):
            rate = float(plain[1])
        elif isinstance(given, str | timedelta | np.timedelta64):
            import pandas as pd

            rate = pd.Timedelta(1, "s") / pd.Timedelta(given)
    return rate if 0 < rate < np.inf else None


def _as_list(given: Any) -> list[Any] | None:
    if given is None:
        return None
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _is_column(given: Any) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool)
