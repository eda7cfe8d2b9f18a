"""Headers of several lines, in which "nose" stands over "x"."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, takewhile

from seamline.data.names import column_names, look_up
from seamline.data.settings import Settings


def stacked(
    header: list[str], above: Sequence[list[str]], settings: Settings
) -> tuple[list[str], int]:
    """Names that repeat, joined to those above that tell them apart; and how many lines that took.

    `above` goes upwards from the header. A blank there goes on from its left, as a merged cell
    does. A line of one name is left off.
    """
    names = header[: max((at + 1 for at, cell in enumerate(header) if cell), default=0)]
    uses = Counter(filter(None, names))
    # DeepLabCut names its levels, in the column of the frames' numbers.
    is_pose = header[:1] == ["coords"]
    if not (repeated := [at for at, name in enumerate(names) if uses[name] > 1]) and not is_pose:
        return header, 0
    lines = list(takewhile(lambda cells: len(names) / 2 < len(cells) <= len(header) + 1, above))
    for cells in lines:
        upper = list(accumulate(cells, _or_left))
        upper += upper[-1:] * len(names)
        if upper[0] != "scorer" if is_pose else len({upper[at] for at in repeated}) > 1:
            names = [f"{over} {name}".strip() for over, name in zip(upper, names, strict=False)]
    if len(set(names)) < len(names):
        return header, 0
    # A model may know the columns by their last line alone, as "x" and "x (2)".
    wanted, plain = [*(settings.columns or []), *(settings.inputs or [])], column_names(header)
    if any(look_up(name, names) is None and look_up(name, plain) is not None for name in wanted):
        return header, 0
    if is_pose:
        names[0] = "frame"
    return names + header[len(names) :], len(lines)


def _or_left(left: str, own: str) -> str:
    return own or left
