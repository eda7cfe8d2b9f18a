"""Names of columns and series: tidying them, making them unique, and finding one."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from seamline.data.settings import Column
from seamline.errors import SeamlineError
from seamline.words import listing, printable, quote

_UNNAMED = re.compile(r"column (\d+)(?: of (\d+))?")


class Lacking(SeamlineError):
    """Raised as `Lacking(message, names)`, for columns that are absent or empty."""

    @property
    def names(self) -> list[str]:
        return list(map(str, self.args[1]))

    def __str__(self) -> str:
        return self.args[0]


def default_names(width: int) -> list[str]:
    """Names for unnamed columns. They record position and width, so that a checkpoint that kept
    only some of them can pick the same ones out of the next array."""
    return ["column 0"] if width == 1 else [f"column {at} of {width}" for at in range(width)]


def place(name: str) -> tuple[int, int] | None:
    """The position and width in a default name, or None for a user's own name."""
    match = _UNNAMED.fullmatch(name)
    if match is None or int(match[1]) >= int(match[2] or 1):
        return None
    return int(match[1]), int(match[2] or 1)


def unnamed(names: Iterable[Column]) -> bool:
    return all(isinstance(name, str) and place(name) for name in names)


def tidy(name: object) -> str:
    return " ".join(printable(unicodedata.normalize("NFC", str(name))).split())


def fold(name: object) -> str:
    """What is left of a name when letter case, spacing and Unicode form do not count."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", tidy(name)).casefold())


class UniqueNames:
    """Hands each name back, with a number added if it has been seen before."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def __call__(self, name: str) -> str:
        unique = name
        while unique in self._uses:
            self._uses[name] += 1
            unique = f"{name} ({self._uses[name]})"
        self._uses[unique] = 1
        return unique


def column_names(header: Sequence[object]) -> list[str]:
    """Tidy, unique names, with a default for each blank."""
    unique, defaults = UniqueNames(), default_names(len(header))
    names = [re.sub(r"^Unnamed: \d+$", "", tidy(name)) for name in header]
    return [unique(name or default) for name, default in zip(names, defaults, strict=True)]


def look_up(column: Column, names: list[str]) -> int | None:
    """The position of a column given by name or by position, if it is there."""
    if str(column) in names:
        return names.index(str(column))
    if not isinstance(column, str):
        return int(column) % len(names) if -len(names) <= column < len(names) else None
    folded = fold(column)
    alike = [at for at, name in enumerate(names) if fold(name) == folded]
    return alike[0] if len(alike) == 1 else None


def find(wanted: Sequence[Column], names: list[str], where: str) -> list[int]:
    """The positions of the wanted columns; or an error that names those that are absent."""
    if len(wanted) == 1 and isinstance(wanted[0], str) and look_up(wanted[0], names) is None:
        parts = wanted[0].split(",")  # A shell hands over a list as one string.
        if any(look_up(part, names) is not None for part in parts):
            wanted = parts
    found = [look_up(column, names) for column in wanted]
    absent = [column for column, at in zip(wanted, found, strict=True) if at is None]
    if absent:
        spare = [name for at, name in enumerate(names) if at not in found]
        close = get_close_matches(str(absent[0]), spare, n=1, cutoff=0.7)
        remedy = f"Did you mean {quote(close[0])}?" if close else "Add it, or correct the name."
        said = f"{where} has no column {listing(absent)}; it has {listing(names)}"
        raise Lacking(f"{said}. {remedy}", absent)
    positions = [at for at in found if at is not None]
    if len(set(positions)) < len(positions):
        twice = next(names[at] for at in positions if positions.count(at) > 1)
        raise SeamlineError(f"{where}: column {quote(twice)} is asked for twice. Name it once.")
    return positions
