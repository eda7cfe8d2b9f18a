"""Which rows of the initial segmentation the labels vouch for. The others become `UNKNOWN`."""

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from seamline.init import constants as c
from seamline.init.alignment import window_for
from seamline.init.gaussians import Gaussians
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.known_rows import UNKNOWN
from seamline.init.lesson import Lesson
from seamline.init.variation import spans
from seamline.model.dynamics.local import features


def vouched_for(found: InitialSegmentation, lesson: Lesson, everywhere: bool = False) -> Paths:
    """The known rows, the segments that hold a mark, and those of regimes that nobody has shown.

    A mark is a single known row, and stands for its segment. A longer stretch says nothing of
    what lies past its ends, where the start is often wrong.
    `everywhere` adds all others but the brief ones, which may be a blurred boundary.
    """
    paths = [np.array(lesson.order)[path] if lesson.order else path for path in found.paths]
    known = {at: own.at(np.arange(len(paths[at]))) for at, own in lesson.known.items()}
    if not lesson.order:
        paths = _renumbered(paths, known, len(lesson.names))
    brief = c.BRIEF_WINDOWS * window_for(paths) if everywhere else np.inf
    vouched = []
    for at, path in enumerate(paths):
        labels = known.get(at, np.full_like(path, UNKNOWN))
        path = np.where(labels == UNKNOWN, path, labels)
        segment = np.cumsum(np.diff(path, prepend=path[0]) != 0)
        kept = (labels != UNKNOWN) | (path >= lesson.named)
        kept |= bool(lesson.order) and (at in known or not lesson.shows_every_regime)
        kept |= np.bincount(segment)[segment] > brief
        if at in known:
            kept |= np.isin(segment, segment[lesson.known[at].marks])
            kept &= ~lesson.known[at].hides(np.arange(len(path)))
        vouched.append(np.where(kept, path, UNKNOWN))
    return vouched


def gaussians_suffice(problem: Problem, vouched: Paths) -> bool:
    """Whether the closed form alone can tell these segments apart."""
    assert problem.lesson is not None
    window = window_for(vouched)
    points, paths = [], []
    for at in problem.lesson.known:
        rows = np.arange(0, len(vouched[at]), max(1, window // c.POINTS_A_WINDOW))
        points.append(features(problem.runs[at].values.numpy(), window, rows))
        paths.append(vouched[at][rows])
    if not any((path != UNKNOWN).any() for path in paths):
        return False
    weights = problem.lesson.one_hot(np.concatenate(paths))
    gaussians = Gaussians.of(np.concatenate(points), weights)
    missed = sum(
        gaussians.log_lik(own[first:end]).sum(0).argmax() != path[first]
        for own, path in zip(points, paths, strict=True)
        for first, end in spans(path)
    )
    return missed <= c.MOST_MISSED


def _renumbered(
    paths: Paths, known: dict[int, Int[np.ndarray, " time"]], regimes: int
) -> list[Int[np.ndarray, " time"]]:
    """To agree best with the labels, of which an initialiser may know nothing."""
    overlap = np.eye(regimes, regimes + 1) / 2  # the last column is for UNKNOWN
    for at, labels in known.items():
        np.add.at(overlap, (paths[at], labels), 1)
    number = linear_sum_assignment(overlap[:, :-1], maximize=True)[1]
    return [number[path] for path in paths]
