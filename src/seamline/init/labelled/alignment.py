"""The closed form with labels: Gaussians fitted by EM, through a chain that obeys the labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.cluster.vq import kmeans2

from seamline.chain.posterior import Posterior, summed_by
from seamline.chain.priors import FreePrior, PathPrior, SequencePrior
from seamline.init.gaussians import POINTS_A_WINDOW, Gaussians, window_for
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.labelled.known_rows import UNKNOWN, KnownRows, pieces
from seamline.init.labelled.labels import Labels
from seamline.model.dynamics.local import features

# The widths that are tried for the features, where labels do not show how long segments are.
_WINDOWS_TRIED = 5
# A window's share of an even split is small, since most segments are shorter than their mean.
_EVEN_WINDOW_SHARE = 1 / 6
# EM: its rounds, the nats for one point's mean log-likelihood, and for a regime that is ruled out.
_EM_ROUNDS, _EM_WEIGHT, _RULED_OUT = 13, 1.5, 1000.0
# From an even split, the likelihood comes in slowly, lest the first guess stick, and odd runs wait.
_WARMING_ROUNDS, _USUAL_RUNS_ROUNDS = (1, 3, 5, 9), 5
# Labels that mark every segment speak for rows up to a few of their longer gaps away. They are
# taken to do so if the regimes then explain this share of what free ones would.
_GAP_REACH, _GAP_QUANTILE, _EXPLAINED_SHARE = 4, 0.9, 0.65
# A row may be of an unnamed regime if it fits worse than all but this share of the known rows.
_UNLIKE_QUANTILE = 0.02

_ANY_GAP = 2**62
Weights = Float[np.ndarray, "time regime"]


def align(problem: Problem) -> InitialSegmentation:
    """Labels that mark every segment say much more than their own rows, so that is tried too."""
    labels = problem.labels
    assert labels is not None
    if labels.order:
        return _in_order(problem, labels).concluded("every run goes through the given order")
    sparse = _Alignment(problem, _best_window(problem, labels))
    widened = _known_paths(problem, labels, sparse.stride)  # lest a single row fall between points
    loose = sparse.fitted(sparse.with_unnamed(widened), gap=0)
    gaps = np.concatenate([own.starts[1:] - own.ends[:-1] for own in labels.known.values()])
    gap = int(_GAP_REACH * np.quantile(gaps, _GAP_QUANTILE)) if len(gaps) else 0
    if gap and not labels.has_unnamed:
        guesses = _known_paths(problem, labels, gap)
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


def _in_order(problem: Problem, labels: Labels) -> _Fit:
    if labels.shows_every_regime:
        guesses = _known_paths(problem, labels, _ANY_GAP)
        return _Alignment(problem, window_for(guesses)).fitted(guesses, 0)
    guesses = [_even_split(len(run), labels.order) for run in problem.runs]
    alignment = _Alignment(problem, window_for(guesses, _EVEN_WINDOW_SHARE))
    # From an even split, EM often settles with some regimes one entry off.
    fits = (alignment.fitted(guesses, 0, warming) for warming in _WARMING_ROUNDS)
    return max(fits, key=lambda fit: fit.log_lik)


class _Alignment:
    """The runs at one time scale: features over `window` rows, at every so many `rows`."""

    def __init__(self, problem: Problem, window: int) -> None:
        assert problem.labels is not None
        self._problem, self._labels = problem, problem.labels
        self._regimes, self.stride = len(self._labels.names), max(1, window // POINTS_A_WINDOW)
        fewest = 2 * len(self._labels.order) or 1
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
        labels, everyone = self._labels, range(len(self.rows))
        allowed = [self._allowed(at, gap) for at in everyone]
        prior: PathPrior = SequencePrior(labels.order) if labels.order else FreePrior(self._regimes)
        prior.start_from(pieces([own[rows] for own, rows in zip(guesses, self.rows, strict=True)]))

        def posterior(at: int, gaussians: Gaussians, weight: float) -> Posterior:
            log_lik = weight * gaussians.log_lik(self.points[at]) - _RULED_OUT * ~allowed[at]
            partial = self._problem.task.partial
            return prior.posterior(torch.from_numpy(log_lik)[None], partial=partial)[0]

        weights = dict(enumerate(self._weights(guesses)))
        for turn, runs in enumerate(self._rounds(), start=1):
            weight = _EM_WEIGHT * min(1, turn / warming) ** 2
            gaussians = self._gaussians({at: weights[at] for at in runs if at in weights}, gap)
            weights = {
                at: summed_by(posterior(at, gaussians, weight).regime_probs, prior.codes)
                for at in runs
            }
        last = [posterior(at, gaussians, weight) for at in everyone]
        paths = [self._at_every_row(at, each.best_path) for at, each in enumerate(last)]
        a_point = [
            each.log_marginal / len(rows) for each, rows in zip(last, self.rows, strict=True)
        ]
        return _Fit(paths, gap, float(np.median(a_point)))

    def _rounds(self) -> Iterator[Sequence[int]]:
        """The runs that each round learns from."""
        labels, lengths = self._labels, [len(run) for run in self._problem.runs]
        # An even split is near the truth only in runs of the usual length.
        oddness = np.abs(np.log(lengths) - np.log(np.median(lengths)))
        usual = sorted({*np.flatnonzero(oddness <= np.median(oddness)).tolist(), *labels.known})
        for turn in range(1, _EM_ROUNDS + 1):
            if labels.shows_every_regime:
                yield list(labels.known)
            else:
                yield usual if labels.order and turn <= _USUAL_RUNS_ROUNDS else range(len(lengths))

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
        return explained(tight.paths) - alone >= _EXPLAINED_SHARE * (explained(loose) - alone)

    def with_unnamed(self, guesses: Paths) -> Paths:
        """Unnamed regimes start as clusters of the rows that the named ones explain worst."""
        named, spare = self._labels.named, self._regimes - self._labels.named
        if not spare:
            return guesses
        points = np.concatenate(self.points)
        guess = np.concatenate([own[rows] for own, rows in zip(guesses, self.rows, strict=True)])
        fit = (
            self._gaussians(dict(enumerate(self._weights(guesses))), 0)
            .log_lik(points)[:, :named]
            .max(1)
        )
        worst = (fit < np.quantile(fit[guess != UNKNOWN], _UNLIKE_QUANTILE)) & (guess == UNKNOWN)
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
            self._labels.one_hot(path[rows]) for path, rows in zip(paths, self.rows, strict=True)
        ]

    def _allowed(self, index: int, gap: int) -> Bool[np.ndarray, "time regime"]:
        if known := self._labels.known.get(index):
            return known.allowed(self.rows[index], self._regimes, gap)
        return np.ones((len(self.rows[index]), self._regimes), dtype=bool)

    def _at_every_row(
        self, index: int, path: Int[np.ndarray, " point"]
    ) -> Int[np.ndarray, " time"]:
        rows = self.rows[index]
        return path[
            np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(self._problem.runs[index])))
        ]


def _even_split(rows: int, order: Sequence[int]) -> Int[np.ndarray, " time"]:
    return np.array(order)[np.arange(rows) * len(order) // rows]


def _known_paths(problem: Problem, labels: Labels, gap: int = 0) -> Paths:
    """Each row within `gap` of a known one takes the regime of the nearest."""

    def path(known: KnownRows | None, rows: int) -> Int[np.ndarray, " time"]:
        if known is None:
            return np.full(rows, UNKNOWN)
        sides, distance = known.neighbours(np.arange(rows))
        return np.where(distance.min(1) <= gap, sides[np.arange(rows), distance.argmin(1)], UNKNOWN)

    return [path(labels.known.get(at), len(run)) for at, run in enumerate(problem.runs)]


def _best_window(problem: Problem, labels: Labels) -> int:
    """The one in which each known stretch lies nearest to the others of its regime.

    A few single rows do not say how long segments are, only that they are no longer than the gaps.
    """
    least, most = (window_for(_known_paths(problem, labels, gap)) for gap in (0, _ANY_GAP))
    windows = np.unique(np.geomspace(least, max(least, most), _WINDOWS_TRIED).astype(int)).tolist()
    regimes = np.concatenate([own.regimes for own in labels.known.values()])
    members = labels.one_hot(regimes)

    def margin(window: int) -> float:
        points = np.concatenate(
            [
                features(problem.runs[at].values.numpy(), window, (own.starts + own.ends) // 2)
                for at, own in labels.known.items()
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
