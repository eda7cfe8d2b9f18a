"""What a read has to say, gathered so that a thousand files say it once."""

from collections.abc import Sequence

from seamline._errors import log


class Notes:
    """Remarks by topic. The first on a topic is said, with a count of the places like it."""

    def __init__(self) -> None:
        self._topics: dict[str, tuple[str, str, set[str]]] = {}

    def add(self, where: str, remark: str, topic: str | None = None) -> None:
        """Give a `topic` when the remark holds details that differ from file to file."""
        self._topics.setdefault(topic or remark, (where, remark, set()))[2].add(where)

    def say(self) -> None:
        for where, remark, places in self._topics.values():
            others = f" (and {len(places) - 1:,} more)" if len(places) > 1 else ""
            log.warning("%s%s: %s", where, others, remark)


def quote(text: object) -> str:
    """A user's text, short and on one line, with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Sequence[object], most: int = 12) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """A library's complaint, fit to stand inside a one-line message."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return printable(lines[0][:160].rstrip(".")) if lines else type(error).__name__


def printable(text: object) -> str:
    """Text without line breaks, control characters or the bytes of an undecodable file name."""
    return "".join(char if char.isprintable() else " " for char in str(text))
