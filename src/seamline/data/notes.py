"""What a read has to say, gathered so that a thousand files say it once."""

from seamline.errors import log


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
