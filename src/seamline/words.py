"""Users' text, lists and counts, as they stand in a one-line message."""

from collections.abc import Sequence


def quote(text: object) -> str:
    """A user's text, short and on one line, with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[object], most: int = 8) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def listing(names: Sequence[object], most: int = 12) -> str:
    return listed([quote(name) for name in names], most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def first_line(error: BaseException) -> str:
    """A library's complaint, fit to stand inside a one-line message."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return printable(lines[0][:160].rstrip(".")) if lines else type(error).__name__


def printable(text: object) -> str:
    """Text without line breaks, control characters or the bytes of an undecodable file name."""
    return "".join(char if char.isprintable() else " " for char in str(text))
