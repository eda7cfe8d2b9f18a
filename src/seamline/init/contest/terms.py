"""What the contest measures of a segmentation. Regimes are scored on rows they have not seen."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy.special import xlogy

from seamline.init.excerpts import sampled_rows
from seamline.init.gaussians import rescaled
from seamline.init.initialiser import Paths, Problem, segment_lengths
from seamline.init.plain.pooling import log_prior
from seamline.init.prediction import Prediction
from seamline.init.selection_score import run_share
from seamline.model.scaling import EachRun

_SCORED_ROWS = 60_000
#: With so many runs, whole ones are held out.
ENOUGH_RUNS = 4
# Nats a row differ a thousandfold between data sets. Above these, they count by their logarithm.
_PREDICTED, _DESCRIBED, _RECOGNISED = 0.3, 0.03, 0.01
# The finer codebooks have too few windows to a codeword for half of them to teach it.
_CODEBOOKS = 3


class Terms(NamedTuple):
    """All are 0 for a single regime."""

    #: What the regime adds to a row's prediction from earlier ones, less the cost of the path.
    prediction: float
    #: What it says of a row alone. Without a gain in prediction, that is the mark of slices.
    description: float
    #: What a window's shape says of its regime, in segments that are long enough to hold windows.
    recognition: float
    #: The same, as a share of all that there is to say.
    purity: float
    #: The entropy of the regimes' shares of the rows, less its greatest value.
    evenness: float
    #: The square of how much of a row's regime its run gives away: a little is usual.
    run_share: float
    #: The regimes over the segments. It is small where regimes return often, or in many runs.
    rarity: float


class Referee:
    """Measures paths over `rows`, which has some of the rows of some of the problem's runs."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.rows = sampled_rows(list(map(len, problem.runs)), _SCORED_ROWS)
        values = [problem.runs[index].values.numpy()[own] for index, own in self.rows]
        self._run = np.repeat(np.arange(len(values)), list(map(len, values)))
        seen = np.concatenate([problem.runs[index].seen.numpy()[own] for index, own in self.rows])
        self._counted = seen.any(1)  # an interpolation is all too easy to predict

        @cache
        def predictions(each_run: EachRun | None) -> list[Prediction]:
            scaled = [rescaled(run, each_run) for run in values]
            return [Prediction(scaled, memory) for memory in (True, False)]

        self._predictions = predictions

    def scored(self, paths: Paths) -> Paths:
        """From a path for each whole run."""
        return [paths[index][own] for index, own in self.rows]

    def terms(self, paths: Paths, each_run: EachRun | None = None) -> Terms:
        """A start that scales `each_run` by itself is measured on runs that are scaled so."""
        path, lengths = np.concatenate(paths), segment_lengths(paths)
        shares = np.unique(path, return_counts=True)[1] / len(path)
        if len(shares) == 1:
            return Terms(*[0.0] * len(Terms._fields))
        rows, segment = np.arange(len(path)), np.repeat(np.arange(len(lengths)), lengths)
        ends = lengths.cumsum()[segment]
        along = 1 - (ends - rows - 0.5) / lengths[segment]
        # Every segment has rows in both halves, but not so near each other as to share a drift.
        by_run = self._by_run(path)
        half = np.where(by_run < 0, (along * 4).astype(np.int64) + segment, by_run) % 2 == 0
        predicted, described = (
            np.mean(each.gains(path, half) * self._counted) for each in self._predictions(each_run)
        )
        cost = -log_prior(paths, self._problem.recurs) / len(path)
        recognised = self._recognised(path, lengths[segment], by_run)
        entropy = -xlogy(shares, shares).sum()
        return Terms(
            prediction=np.arcsinh((predicted - cost) / _PREDICTED),
            description=np.arcsinh(max(described, 0) / _DESCRIBED),
            recognition=np.arcsinh(recognised / _RECOGNISED),
            purity=recognised / (entropy + 0.1),
            evenness=entropy - np.log(len(shares)),
            run_share=run_share(paths) ** 2,
            rarity=len(shares) / len(lengths),
        )

    def _by_run(self, path: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
        """The place of a row's run among those with its regime; -1 if no run can be held out."""
        has = np.zeros((len(self.rows), path.max() + 1), np.int64)
        has[self._run, path] = len(self.rows) >= ENOUGH_RUNS
        return np.where(has.sum(0)[path] > 1, has.cumsum(0)[self._run, path], -1)

    def _recognised(
        self,
        path: Int[np.ndarray, " row"],
        lengths: Int[np.ndarray, " row"],
        by_run: Int[np.ndarray, " row"],
    ) -> float:
        """The mean log lift that a window's codewords give to its regime, as `Votes` has it."""
        (rows, codewords), count = self._windows, path.max() + 1
        if not len(rows):
            return 0.0
        reach = 2 * max(self._problem.vocabulary.windows.widths)
        half = np.where(by_run[rows] < 0, rows // reach, by_run[rows]) % 2 == 0
        regimes, lifts = path[rows], np.zeros(len(rows))
        for held in (half, ~half):
            prior = np.bincount(regimes[~held], minlength=count) + 0.5
            prior /= prior.sum()
            for words in codewords:
                size = (words.max() + 1) * count
                pairs = np.bincount(words[~held] * count + regimes[~held], minlength=size)
                counts = pairs.reshape(-1, count) + prior
                lifts[held] += (counts / counts.sum(1)[:, None] / prior)[words[held], regimes[held]]
        return float(np.mean(np.log(lifts / len(codewords)) * (lengths[rows] > reach)))

    @cached_property
    def _windows(self) -> tuple[Int[np.ndarray, " window"], Int[np.ndarray, "book window"]]:
        """Where the vocabulary's windows lie among the scored rows, and their codewords."""
        vocabulary = self._problem.vocabulary
        firsts = np.cumsum([0, *map(len, self._problem.runs)])
        scored = np.concatenate([firsts[index] + own for index, own in self.rows])
        _, rows, windows = np.intersect1d(scored, vocabulary.rows, return_indices=True)
        books = vocabulary.codebooks[-_CODEBOOKS:]
        return rows, np.concatenate([book.codewords[:, windows] for book in books])
