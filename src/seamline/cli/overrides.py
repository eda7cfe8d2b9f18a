"""Quotes users' text in `key=value` overrides, so that Hydra takes it letter for letter.

Hydra's grammar refuses accents, brackets and `=`, reads a comma as a sweep, and resolves `${...}`.
Paths and column names hold all of these.
"""

import glob
import os
import re
from collections.abc import Collection
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from seamline.errors import SeamlineError

_PATHS = {"data.path", "checkpoint", "resume", "init_from", "output", "known", "state"}
_NAMES = {
    "data.columns",
    "data.inputs",
    "data.time",
    "data.id",
    "data.labels",
    "data.known",
    "data.sheet",
    "data.pivot",
    "order",
    "background",
}
_LISTS = {"data.path", "data.columns", "data.inputs", "order"}


def escape(text: str) -> str:
    """The value that a config must hold in order to give back `text`."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quote(text: str) -> str:
    """`text` as the value of an override, safe from Hydra's grammar and from interpolation."""
    return str(QuotedString(escape(text), Quote.single).with_quotes())


def of_job(hydra: Any) -> list[str]:
    """A job's overrides as they were written, from Hydra's own config, which would resolve them."""
    return list(map(str, OmegaConf.to_container(hydra.overrides.task) or ()))


def is_literal(key: str) -> bool:
    """Whether this setting's text is taken letter for letter."""
    return key in _PATHS or key in _NAMES or key == "data.date_format"


def protect(override: str, sweepable: Collection[str] = ()) -> str:
    """The override as Hydra must see it. Commas sweep over text only for keys in `sweepable`."""
    left, equals, value = override.partition("=")
    key = left.lstrip("+")
    if override.lower() in ("~logger", "logger=null", "logger=false"):
        return "logger=none"  # the ways in which Hydra and Lightning users say so
    if left.startswith("~"):
        return override
    if not equals or _parse(f"{left}=0") is None:
        raise SeamlineError(
            f"{override!r} is not a setting. Write key=value, such as data.path=runs.csv, with "
            "quotes around a value that holds spaces or *."
        )
    if is_literal(key):
        choices = [value]
        if key in sweepable and not _on_disk(key, value):
            choices = _split(re.sub(r"^choice\((.*)\)$", r"\1", value))
        return f"{left}={','.join(_text_value(key, choice) for choice in choices)}"
    return override if _parse(override) else f"{left}={quote(value)}"


def _text_value(key: str, value: str) -> str:
    if value in ("", "null"):
        return "null"
    if key in ("resume", "data.time") and value.lower() in ("true", "false"):
        return value
    if _on_disk(key, value):
        return quote(value)
    if key in _LISTS and value.startswith("[") and _closing(value, 0) == len(value) - 1:
        return f"[{','.join(_item(key, item) for item in _split(value[1:-1]) if item)}]"
    return _item(key, value)


def _item(key: str, value: str) -> str:
    # The reader takes a number for the column of that name, or else for a position.
    is_number = key in _NAMES and re.fullmatch(r"0|-?[1-9][0-9]*", value)
    return value if is_number else quote(_unquoted(value))


def _on_disk(key: str, value: str) -> bool:
    """Whether the value, as it stands, names files: then its commas and brackets are its own."""
    if key not in _PATHS:
        return False
    path = os.path.expanduser(value)  # noqa: PTH111  (pathlib raises on an unknown ~user)
    # Brackets are escaped because the list [a.csv,b.csv] is also a glob, for any file named "a".
    matches = glob.iglob(path.replace("[", "[[]"))  # noqa: PTH207  (the pattern may be absolute)
    return os.path.lexists(path) or any(matches)


def _split(text: str) -> list[str]:
    """Split at the commas that stand outside brackets and quoted items."""
    items, start, at = [], 0, 0
    while at < len(text):
        if text[at] == ",":
            items.append(text[start:at].strip())
            start = at + 1
        elif text[at] in "[({" or (text[at] in "'\"" and not text[start:at].strip()):
            at = _closing(text, at) or at
        at += 1
    return [*items, text[start:].strip()]


def _closing(text: str, opening: int) -> int | None:
    """Where the bracket or quote at `opening` closes, if it does."""
    mark = text[opening]
    if mark in "'\"":
        quoted = re.compile(rf"{mark}(?:\\.|[^\\{mark}])*{mark}").match(text, opening)
        return quoted.end() - 1 if quoted else None
    closer = {"[": "]", "(": ")", "{": "}"}[mark]
    at = opening + 1
    while at < len(text) and text[at] != closer:
        starts_item = text[:at].rstrip()[-1] in "[,"
        if text[at] == mark or (text[at] in "'\"" and starts_item):
            at = _closing(text, at) or at
        at += 1
    return at if at < len(text) else None


def _unquoted(value: str) -> str:
    """The text inside Hydra's own quotes, for users who know to add them."""
    parsed = _parse(f"key={value}") if value.startswith(("'", '"')) else None
    if parsed is None or parsed.is_sweep_override():
        return value
    return str(parsed.value())


def _parse(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        return None
