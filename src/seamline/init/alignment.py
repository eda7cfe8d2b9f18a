"""The closed form with labels: Gaussians fitted by EM, through a chain that obeys the labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.cluster.vq import kmeans2

from seamline.chain.posterior import Posterior, summed_by
from seamline.chain.priors import FreePrior, PathPrior, SequencePrior
from seamline.init import constants as c
from seamline.init.gaussians import Gaussians
from seamline.init.initialiser import InitialSegmentation, Paths, Problem, segment_lengths
from seamline.init.known_rows import UNKNOWN, KnownRows
from seamline.init.lesson import Lesson
from seamline.model.dynamics.local import features

_ANY_GAP = 2**62
Weights = Float[np.ndarray, "time regime"]


def align(problem: Problem) -> InitialSegmentation:
    """Labels that mark every segment say much more than their own rows, so that is tried too."""
    lesson = problem.lesson
    assert lesson is not None
    if lesson.order:
        return _in_order(problem, lesson).concluded("every run goes through the given order")
    sparse = _Alignment(problem, _most_telling_window(problem, lesson))
    widened = _known_paths(problem, lesson, sparse.stride)  # lest a single row fall between points
    loose = sparse.fitted(sparse.with_unnamed(widened), gap=0)
    gaps = np.concatenate([own.starts[1:] - own.ends[:-1] for own in lesson.known.values()])
    gap = int(c.GAP_REACH * np.quantile(gaps, c.GAP_QUANTILE)) if len(gaps) else 0
    if gap and not lesson.has_unnamed:
        guesses = _known_paths(problem, lesson, gap)
        dense = _Alignment(problem, window_for(guesses))
        tight = dense.fitted(guesses, gap)
        if all(scale.is_as_good(tight, loose.paths) for scale in (sparse, dense)):
            return tight.concluded("the labels mark every segment, so each gap holds one change")
    return loose.concluded("the known rows rule out the other regimes")


@dataclass
class _Fit:
    """`paths` count the entries of the order if there is one, and otherwise regimes."""

    paths: list[Int[np.ndarray, " time"]]
    gap: int
    log_lik: float

    def concluded(self, reason: str) -> InitialSegmentation:
        return InitialSegmentation(self.paths, reason, name="alignment", gap=self.gap)


def _in_order(problem: Problem, lesson: Lesson) -> _Fit:
    if lesson.shows_every_regime:
        guesses = _known_paths(problem, lesson, _ANY_GAP)
        return _Alignment(problem, window_for(guesses)).fitted(guesses, 0)
    guesses = [_even_split(len(run), lesson.order) for run in problem.runs]
    alignment = _Alignment(problem, window_for(guesses, c.EVEN_WINDOW_SHARE))
    # From an even split, EM often settles with some regimes one entry off.
    fits = (alignment.fitted(guesses, 0, warming) for warming in c.WARMING_ROUNDS)
    return max(fits, key=lambda fit: fit.log_lik)


class _Alignment:
    """The runs at one time scale: features over `window` rows, at every so many `rows`."""

    def __init__(self, problem: Problem, window: int) -> None:
        assert problem.lesson is not None
        self._problem, self._lesson = problem, problem.lesson
        self._regimes, self.stride = len(self._lesson.names), max(1, window // c.POINTS_A_WINDOW)
        fewest = 2 * len(self._lesson.order) or 1
        self.rows = [
            np.arange(0, len(run), max(1, min(self.stride, len(run) // fewest)))
            for run in problem.runs
        ]
        pairs = zip(problem.runs, self.rows, strict=True)
        self.points = [features(run.values.numpy(), window, rows) for run, rows in pairs]

    def fitted(self, guesses: Paths, gap: int, warming: int = 1) -> _Fit:
        """EM from `guesses`, which may be `UNKNOWN` in places.

        The likelihood comes in over `warming` rounds, lest the guesses stick.
        """
        lesson, everyone = self._lesson, range(len(self.rows))
        allowed = [self._allowed(at, gap) for at in everyone]
        prior: PathPrior = SequencePrior(lesson.order) if lesson.order else FreePrior(self._regimes)
        prior.start_from(pieces([own[rows] for own, rows in zip(guesses, self.rows, strict=True)]))

        def posterior(at: int, gaussians: Gaussians, weight: float) -> Posterior:
            log_lik = weight * gaussians.log_lik(self.points[at]) - c.RULED_OUT * ~allowed[at]
            partial = self._problem.task.partial
            return prior.posterior(torch.from_numpy(log_lik)[None], partial=partial)[0]

        weights = dict(enumerate(self._weights(guesses)))
        for turn, teaching in enumerate(self._rounds(), start=1):
            weight = c.EM_WEIGHT * min(1, turn / warming) ** 2
            gaussians = self._gaussians({at: weights[at] for at in teaching if at in weights}, gap)
            weights = {
                at: summed_by(posterior(at, gaussians, weight).regime_probs, prior.codes)
                for at in teaching
            }
        last = [posterior(at, gaussians, weight) for at in everyone]
        paths = [self._at_every_row(at, each.best_path) for at, each in enumerate(last)]
        a_point = [
            each.log_marginal / len(rows) for each, rows in zip(last, self.rows, strict=True)
        ]
        return _Fit(paths, gap, float(np.median(a_point)))

    def _rounds(self) -> Iterator[Sequence[int]]:
        """The runs that each round learns from."""
        lesson, lengths = self._lesson, [len(run) for run in self._problem.runs]
        # An even split is near the truth only in runs of the usual length.
        oddness = np.abs(np.log(lengths) - np.log(np.median(lengths)))
        usual = sorted({*np.flatnonzero(oddness <= np.median(oddness)).tolist(), *lesson.known})
        for turn in range(1, c.EM_ROUNDS + 1):
            if lesson.shows_every_regime:
                yield list(lesson.known)
            else:
                yield usual if lesson.order and turn <= c.USUAL_RUNS_ROUNDS else range(len(lengths))

    def is_as_good(self, tight: _Fit, loose: Paths) -> bool:
        """Whether regimes that stay between their labels explain much of what free ones do.

        If segments have been left unmarked, such regimes are mixtures, and all look alike.
        """
        near = [~self._allowed(at, tight.gap).all(1) for at in range(len(self.rows))]
        points = np.concatenate([own[kept] for own, kept in zip(self.points, near, strict=True)])

        def explained(paths: Paths) -> float:
            weights = np.concatenate(
                [own[kept] for own, kept in zip(self._weights(paths), near, strict=True)]
            )
            return float((Gaussians.of(points, weights).log_lik(points) * weights).sum())

        alone = explained([np.zeros_like(path) for path in loose])
        return explained(tight.paths) - alone >= c.EXPLAINED_SHARE * (explained(loose) - alone)

    def with_unnamed(self, guesses: Paths) -> Paths:
        """Unnamed regimes start as clusters of the rows that the named ones explain worst."""
        named, spare = self._lesson.named, self._regimes - self._lesson.named
        if not spare:
            return guesses
        points = np.concatenate(self.points)
        guess = np.concatenate([own[rows] for own, rows in zip(guesses, self.rows, strict=True)])
        fit = (
            self._gaussians(dict(enumerate(self._weights(guesses))), 0)
            .log_lik(points)[:, :named]
            .max(1)
        )
        worst = (fit < np.quantile(fit[guess != UNKNOWN], c.UNLIKE_QUANTILE)) & (guess == UNKNOWN)
        if len(np.unique(points[worst], axis=0)) > spare:
            unlike = points[worst] / (points.std(0) + 1e-9)
            guess[worst] = named + kmeans2(unlike, spare, minit="++", seed=self._problem.rng)[1]
        cuts = np.cumsum([len(rows) for rows in self.rows])[:-1]
        return [self._at_every_row(at, own) for at, own in enumerate(np.split(guess, cuts))]

    def _gaussians(self, weights: dict[int, Weights], gap: int) -> Gaussians:
        # A regime counts as much in each run, so that a long idle stretch cannot take one over.
        even = np.concatenate([own / (own.sum(0) + 1) for own in weights.values()])
        if not gap:
            # Where little is known, it must count as much as all the rest, or regimes drift off.
            allowed = np.concatenate([self._allowed(at, 0) for at in weights])
            known = allowed & (allowed.sum(1, keepdims=True) == 1)
            even += known * even.sum(0) / np.maximum(known.sum(0), 1)
        return Gaussians.of(np.concatenate([self.points[at] for at in weights]), even)

    def _weights(self, paths: Paths) -> list[Weights]:
        return [
            self._lesson.one_hot(path[rows]) for path, rows in zip(paths, self.rows, strict=True)
        ]

    def _allowed(self, index: int, gap: int) -> Bool[np.ndarray, "time regime"]:
        if known := self._lesson.known.get(index):
            return known.allowed(self.rows[index], self._regimes, gap)
        return np.ones((len(self.rows[index]), self._regimes), dtype=bool)

    def _at_every_row(
        self, index: int, path: Int[np.ndarray, " point"]
    ) -> Int[np.ndarray, " time"]:
        rows = self.rows[index]
        return path[
            np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(self._problem.runs[index])))
        ]


def pieces(paths: Paths) -> Paths:
    """The stretches of the paths between their `UNKNOWN` rows."""
    split = (np.split(path, np.flatnonzero(np.diff(path == UNKNOWN)) + 1) for path in paths)
    return [piece for parts in split for piece in parts if piece[0] != UNKNOWN]


def _even_split(rows: int, order: Sequence[int]) -> Int[np.ndarray, " time"]:
    return np.array(order)[np.arange(rows) * len(order) // rows]


def _known_paths(problem: Problem, lesson: Lesson, gap: int = 0) -> Paths:
    """Each row within `gap` of a known one takes the regime of the nearest."""

    def path(known: KnownRows | None, rows: int) -> Int[np.ndarray, " time"]:
        if known is None:
            return np.full(rows, UNKNOWN)
        sides, distance = known.neighbours(np.arange(rows))
        return np.where(distance.min(1) <= gap, sides[np.arange(rows), distance.argmin(1)], UNKNOWN)

    return [path(lesson.known.get(at), len(run)) for at, run in enumerate(problem.runs)]


def window_for(paths: Paths, share: float = c.WINDOW_SHARE) -> int:
    return max(c.LEAST_WINDOW, int(np.median(segment_lengths(pieces(paths))) * share))


def _most_telling_window(problem: Problem, lesson: Lesson) -> int:
    """The one in which each known stretch lies nearest to the others of its regime.

    A few single rows do not say how long segments are, only that they are no longer than the gaps.
    """
    least, most = (window_for(_known_paths(problem, lesson, gap)) for gap in (0, _ANY_GAP))
    windows = np.unique(np.geomspace(least, max(least, most), c.WINDOWS_TRIED).astype(int)).tolist()
    regimes = np.concatenate([own.regimes for own in lesson.known.values()])
    members = lesson.one_hot(regimes)

    def margin(window: int) -> float:
        points = np.concatenate(
            [
                features(problem.runs[at].values.numpy(), window, (own.starts + own.ends) // 2)
                for at, own in lesson.known.items()
            ]
        )
        points = (points - points.mean(0)) / (points.std(0) + 1e-9)
        counts = members.sum(0)
        means = members.T @ points / np.maximum(counts, 1)[:, None]
        squares = (points**2).sum(1, keepdims=True) - 2 * points @ means.T + (means**2).sum(1)
        squares *= (1 + members / np.maximum(counts - 1, 1e-3)) ** 2  # as if it were left out
        return float((np.where(counts > 0, squares, np.inf).argmin(1) == regimes).mean())

    middle_first = sorted(windows, key=lambda each: abs(np.log(each**2 / (least * most))))
    return max(middle_first, key=margin)
