"""What speaks against a run's segments: rows unlike training, and regimes that hardly occur."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from seamline.model.architecture import Architecture
from seamline.model.baseline import ScoreBaseline
from seamline.model.inference import Inference
from seamline.words import listed, printable

Spans = Sequence[tuple[int, int]]  # Each segment's first row, and the row after its last.

_FEW_ROWS = 5


def against_training(
    baseline: ScoreBaseline, found: Inference, spans: Spans
) -> tuple[Float[np.ndarray, " segment"] | None, list[str]]:
    """How far each segment's fit is from that of training, and a warning where it is too far."""
    if not baseline.known:
        return None, []
    verdicts = [
        baseline.judge(found.scores[first:last], found.path[first]) for first, last in spans
    ]
    unlike = [
        range(first + rows.start, first + rows.stop)
        for (first, _), (_, rows) in zip(spans, verdicts, strict=True)
        if rows
    ]
    distances = np.array([distance for distance, _ in verdicts])
    return distances, [_unlike_training(unlike)] if unlike else []


def squeezed_regimes(
    sizes: Architecture, names: Sequence[str], found: Inference, spans: Spans
) -> list[str]:
    """A warning of regimes that got the fewest rows they can, where each has to be visited."""
    least = max(sizes.min_length, sizes.phases * sizes.tied)
    # `trends` can hold a regime of any length, and its min_length is below those of training.
    squeezed = sizes.min_length if sizes.emission == "trends" else max(_FEW_ROWS, least)
    brief = [
        printable(names[found.path[first]]) for first, last in spans if last - first <= squeezed
    ]
    if not brief or len(spans) == 1:
        return []
    return [
        f"Regime {listed(brief, 4)} got {squeezed} rows or fewer, and may not occur. "
        "Try fewer segments or, for a run that is not complete, partial=true."
    ]


def _unlike_training(stretches: list[range]) -> str:
    named = [f"{rows[0]} to {rows[-1]}" if len(rows) > 1 else rows[0] for rows in stretches]
    these = "Rows {} are" if sum(map(len, stretches)) > 1 else "Row {} is"
    return f"{these.format(listed(named, 4))} unlike what training saw."
