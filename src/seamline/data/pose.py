"""Pose files, in which a column beside each point says how sure the tracker was of it."""

import re
from collections.abc import Sequence

import numpy as np

from seamline.data.cells import Kind
from seamline.data.roles import words
from seamline.data.table import Table
from seamline.words import counted, listing

_USUAL_CONFIDENCE = 0.5
_AXES = {"x", "y", "z"}
#: The first three need no point's name beside them.
_CONFIDENCES = ("likelihood", "confidence", "conf", "score", "visibility", "presence", "prob", "c")
# SLEAP's scores are the peaks of a heat map, which pass 1 a little.
_HIGHEST = 1.5


def mask_points(table: Table, free: Sequence[str], chosen: Sequence[str]) -> list[str]:
    """Make points missing where their confidence is low, and return the columns of confidences.

    One that is `chosen` as a channel masks nothing.
    """
    points: dict[tuple[str, ...], list[str]] = {}
    for name in [*free, *chosen]:
        if (point := _without(name, _AXES)) is not None and table.kind(name) is Kind.NUMBER:
            points.setdefault(point, []).append(name)
    points = {point: axes for point, axes in points.items() if len(axes) > 1}
    if not points:
        return []
    masks, others = {}, []
    for name in free:
        point = _without(name, set(_CONFIDENCES))
        if point is None or not _is_confidence(table, name):
            continue
        if not point and words(name) in _CONFIDENCES[:3]:
            masks[name] = [axis for axes in points.values() for axis in axes]
        elif point and point in points:
            masks[name] = points[point]
        elif point and words(name).split()[-1] in _CONFIDENCES[:4]:
            others.append(name)  # of a whole animal, as "instance.score" is
    if not masks:
        return []
    least = table.settings.min_confidence
    least, hidden = _USUAL_CONFIDENCE if least is None else least, 0
    for name, axes in masks.items():
        low = table.numbers(name) < least
        hidden += int(low.sum())
        for axis in axes:
            table.blank(axis, low)
    said = f"took {listing([*masks, *others], most=4)} for confidences, not channels"
    masked = f"{counted(hidden, 'point')} below data.min_confidence={least:g} became missing"
    table.note(f"{said}; {masked}.", "confidences")
    return [*masks, *others]


def _without(name: str, roles: set[str]) -> tuple[str, ...] | None:
    """What is left of "nose.x" or "x12" without its role, if it begins or ends in one of these."""
    parts = re.findall(r"\d+|[^\d ]+", words(name))
    if parts and parts[-1] in roles:
        return tuple(parts[:-1])
    return tuple(parts[1:]) if parts and parts[0] in roles else None


def _is_confidence(table: Table, name: str) -> bool:
    if table.frame[name].dtype.kind not in "iuf":
        return False
    values = table.numbers(name)
    return not (np.any(values < -1) or np.any(values > _HIGHEST))
