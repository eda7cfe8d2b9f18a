"""Anchors: the rows of the initial segmentation that labels support. The others are `UNKNOWN`."""

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from seamline.init.gaussians import POINTS_A_WINDOW, Gaussians, window_for
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.labelled.labels import Labels
from seamline.init.variation import spans
from seamline.model.dynamics.local import features

# The Gaussians speak for unlabelled segments if they miss only so many labelled ones, and then
# only for segments of more than so many windows.
_MOST_MISSED, _BRIEF_WINDOWS = 1, 1.5


def anchors_in(found: InitialSegmentation, labels: Labels, everywhere: bool = False) -> Paths:
    """The known rows, the segments that hold a mark, and those of regimes that nobody has shown.

    A mark is a single known row, and stands for its segment. A longer stretch says nothing of
    what lies past its ends, where the start is often wrong.
    `everywhere` adds all others but the brief ones, which may be a blurred boundary.
    """
    paths = [np.array(labels.order)[path] if labels.order else path for path in found.paths]
    known = {at: own.at(np.arange(len(paths[at]))) for at, own in labels.known.items()}
    if not labels.order:
        paths = _renumbered(paths, known, len(labels.names))
    brief = _BRIEF_WINDOWS * window_for(paths) if everywhere else np.inf
    anchors = []
    for at, path in enumerate(paths):
        given = known.get(at, np.full_like(path, UNKNOWN))
        path = np.where(given == UNKNOWN, path, given)
        segment = np.cumsum(np.diff(path, prepend=path[0]) != 0)
        kept = (given != UNKNOWN) | (path >= labels.named)
        kept |= bool(labels.order) and (at in known or not labels.shows_every_regime)
        kept |= np.bincount(segment)[segment] > brief
        if at in known:
            kept |= np.isin(segment, segment[labels.known[at].marks])
            kept &= ~labels.known[at].hides(np.arange(len(path)))
        anchors.append(np.where(kept, path, UNKNOWN))
    return anchors


def gaussians_suffice(problem: Problem, anchors: Paths) -> bool:
    """Whether the closed form alone can tell these segments apart."""
    assert problem.labels is not None
    window = window_for(anchors)
    points, paths = [], []
    for at in problem.labels.known:
        rows = np.arange(0, len(anchors[at]), max(1, window // POINTS_A_WINDOW))
        points.append(features(problem.runs[at].values.numpy(), window, rows))
        paths.append(anchors[at][rows])
    if not any((path != UNKNOWN).any() for path in paths):
        return False
    weights = problem.labels.one_hot(np.concatenate(paths))
    gaussians = Gaussians.of(np.concatenate(points), weights)
    missed = sum(
        gaussians.log_lik(own[first:end]).sum(0).argmax() != path[first]
        for own, path in zip(points, paths, strict=True)
        for first, end in spans(path)
    )
    return missed <= _MOST_MISSED


def _renumbered(
    paths: Paths, known: dict[int, Int[np.ndarray, " time"]], regimes: int
) -> list[Int[np.ndarray, " time"]]:
    """To agree best with the labels, of which an initialiser may know nothing."""
    overlap = np.eye(regimes, regimes + 1) / 2  # the last column is for UNKNOWN
    for at, given in known.items():
        np.add.at(overlap, (paths[at], given), 1)
    number = linear_sum_assignment(overlap[:, :-1], maximize=True)[1]
    return [number[path] for path in paths]
