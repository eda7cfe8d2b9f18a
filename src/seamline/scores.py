"""How well a segmentation agrees with labels, in NumPy alone. `seamline.metrics` is the way in.

Covering and F1 are those of van den Burg and Williams (2020), "An Evaluation of Change Point
Detection Algorithms".
"""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from seamline.errors import SeamlineError

Changepoints = Iterable[int]
Annotations = Changepoints | Iterable[Changepoints]


def covering(predicted: Changepoints, truth: Annotations, rows: int) -> float:
    """Each true segment's best Jaccard overlap with a predicted one, weighted by its length.

    `truth` is a list of changepoints, or one list an annotator; annotators' scores are averaged.
    """
    found = np.append(_starts(predicted, rows), rows)
    scores = []
    for starts in _annotators(truth, rows):
        true = np.append(starts, rows)
        # Cutting at both sets of boundaries gives exactly the non-empty intersections.
        cuts = np.union1d(found, true)
        in_true = np.searchsorted(true, cuts[:-1], side="right") - 1
        in_found = np.searchsorted(found, cuts[:-1], side="right") - 1
        shared, lengths = np.diff(cuts), np.diff(true)
        overlap = shared / (lengths[in_true] + np.diff(found)[in_found] - shared)
        best = np.zeros(len(lengths))
        np.maximum.at(best, in_true, overlap)
        scores.append((best * lengths).sum() / rows)
    return float(np.mean(scores))


def f1(predicted: Changepoints, truth: Annotations, rows: int, margin: int = 5) -> float:
    """The F1 score of changepoints that lie within `margin` rows of a true one.

    Row 0 counts as a changepoint on both sides, and a prediction matches one true change at most.
    Precision is taken against all annotators' changes together; recall is their mean.
    """
    if margin < 0:
        raise SeamlineError(f"margin must be 0 or more rows, not {margin}.")
    found, annotators = _starts(predicted, rows), _annotators(truth, rows)
    precision = _matches(np.unique(np.concatenate(annotators)), found, margin) / len(found)
    recall = np.mean([_matches(true, found, margin) / len(true) for true in annotators])
    return float(2 * precision * recall / (precision + recall))


def adjusted_rand(predicted_labels: ArrayLike, true_labels: ArrayLike) -> float:
    """Agreement of two labellings of the rows, whatever the labels' names: 1 equal, 0 chance."""
    predicted, true = np.asarray(predicted_labels), np.asarray(true_labels)
    if predicted.ndim != 1 or predicted.shape != true.shape:
        raise SeamlineError(
            f"adjusted_rand needs one label a row on both sides, not shapes {predicted.shape} "
            f"and {true.shape}."
        )
    predicted, true = (np.unique(side, return_inverse=True)[1] for side in (predicted, true))
    both = _equal_pairs(predicted * (true.max(initial=0) + 1) + true)
    ours, theirs = _equal_pairs(predicted), _equal_pairs(true)
    pairs = len(true) * (len(true) - 1) // 2
    # Python integers: these products leave int64 from about 80,000 rows.
    room = (ours + theirs) * pairs - 2 * ours * theirs
    return 2 * (both * pairs - ours * theirs) / room if room else 1.0


def label_changepoints(labels: ArrayLike) -> list[int]:
    """The rows whose label differs from that of the row before."""
    labels = np.asarray(labels)
    return (np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist()


def _starts(changepoints: Changepoints, rows: int) -> Int[np.ndarray, " segment"]:
    """The first row of every segment. A list may also name the two ends, 0 and `rows`."""
    if rows < 1:
        raise SeamlineError(f"rows must be the length of the series, not {rows}.")
    starts = np.unique([0, *map(int, changepoints)])
    if starts[0] < 0 or starts[-1] > rows:
        stray = starts[0] if starts[0] < 0 else starts[-1]
        raise SeamlineError(f"changepoint {stray} lies outside a series of {rows} rows.")
    return starts[starts < rows]


def _annotators(truth: Annotations, rows: int) -> list[Int[np.ndarray, " segment"]]:
    entries: list[Any] = list(truth)
    several = bool(entries) and np.ndim(entries[0]) > 0
    return [_starts(entry, rows) for entry in (entries if several else [entries])]


def _matches(true: Int[np.ndarray, " true"], found: Int[np.ndarray, " found"], margin: int) -> int:
    """How many true changes, taken in order, can each claim their nearest unclaimed prediction."""
    free = found.tolist()
    for row in true.tolist():
        after = bisect_left(free, row)
        near = [i for i in (after - 1, after) if 0 <= i < len(free)]
        distance, index = min(((abs(free[i] - row), i) for i in near), default=(np.inf, 0))
        if distance <= margin:
            del free[index]
    return len(found) - len(free)


def _equal_pairs(labels: Int[np.ndarray, " time"]) -> int:
    counts = np.unique(labels, return_counts=True)[1]
    return int((counts * (counts - 1) // 2).sum())
