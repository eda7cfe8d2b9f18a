"""Refuses draws that could not be finished, before any work is spent on them."""

from seamline.checks import check_whole
from seamline.data.checks import physical_memory
from seamline.errors import SeamlineError

_MOST_STEPS = 10_000_000


def stepped_rows(rows: int) -> int:
    if check_whole("rows", rows, 1) > _MOST_STEPS:
        raise SeamlineError(
            f"{rows:,} rows would take too long, since they are worked out one after another. "
            f"Ask for {_MOST_STEPS:,} or fewer."
        )
    return int(rows)


def check_room(count: int, what: str, rows: int, bytes_each: int) -> None:
    if count * bytes_each > physical_memory():
        raise SeamlineError(
            f"{count:,} {what} of {rows:,} rows would not fit in memory. Ask for fewer."
        )
