"""Whether the exact engine's start is true of the data, and better than an autoregression."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float

from seamline.config import TaskConfig
from seamline.data import Series
from seamline.exact.scale import resolution_of
from seamline.init.blocks.autoregression import CELLS_A_PARAMETER
from seamline.init.blocks.diagnostics import BURST_CHANCE, BURST_LAGS, ranks_within
from seamline.init.blocks.grid import members_of
from seamline.init.blocks.regression import LARGEST_GROUP, LEAST_NOISE, refitted
from seamline.init.blocks.search import Search
from seamline.init.build import HOLD_SEASONS, posed
from seamline.init.initialiser import InitialSegmentation, Paths, Problem
from seamline.init.plain.exact import ExactStart
from seamline.init.plain.pooling import TooManySegments, log_prior
from seamline.init.plain.trend_fit import fit_trends
from seamline.model.densities import log_normal
from seamline.model.scaling import Run

# The exact engine competes on up to so many cells, since it is the slowest start. It is
# first tried on so many rows and channels, in a long run on so many times the rows, and on so
# many whole runs.
_MOST_EXACT_CELLS, _GLIMPSED_ROWS, _GLIMPSED_CHANNELS, _GLIMPSE_GROWTH = 300_000, 1000, 2, 4
_GLIMPSED_RUNS = 4
# Its check sums twenty squared autocorrelations, beyond chance. Recordings of rhythms reach 0.1.
_MOST_DEPENDENCE = 0.03
# An autoregression that passes its own check carries over better to new runs, and keeps a tie.
_EXACT_MARGIN = 3.0

Cells = Float[np.ndarray, "time channel"]


def checked_exact(
    problem: Problem, whole: Problem, rival: Callable[[], tuple[Search, str | None]]
) -> InitialSegmentation | str:
    """Its start for `problem`, which is a sample of `whole`; or why it drops out.

    `rival` gives the autoregression and any doubt about it, and is called only if needed.
    """
    misfit = "its residuals depend on each other"
    if problem.model.emission not in HOLD_SEASONS or not problem.series:
        return "the settings rule out the emission trends"
    if not 1 < sum(map(len, whole.runs)) * whole.channels <= _MOST_EXACT_CELLS:
        return f"it takes from 2 to {_MOST_EXACT_CELLS:,} cells"
    try:
        if not all(_Entry(glimpse).is_true() for glimpse in _glimpses(problem)):
            return misfit
        entry = _Entry(problem)
    except TooManySegments:
        return "it finds too many segments"
    if not entry.is_true():
        return misfit
    rows, doubt = rival()
    if entry.lead_over(rows) <= _EXACT_MARGIN * (not doubt):
        return "an autoregression has more evidence"
    return entry.start.conclusion() or "it finds too few segments"


def _glimpses(problem: Problem) -> Iterator[Problem]:
    """Parts of a few channels, which show most misfits at a small part of the cost."""
    run, task = max(problem.series, key=len), problem.task
    alone = TaskConfig(outliers=task.outliers, periods=task.periods)
    if sum(map(len, problem.runs)) * problem.channels <= _GLIMPSED_ROWS * _GLIMPSED_CHANNELS:
        return
    yield posed([_part(run, _GLIMPSED_ROWS)], alone, problem.model)
    # A rhythm whose phase creeps passes for a season until the stretch is long enough.
    if len(run) >= _GLIMPSE_GROWTH * (longer := _GLIMPSE_GROWTH * _GLIMPSED_ROWS):
        yield posed([_part(run, longer)], alone, problem.model)
    # Each run may be plain by itself, and yet unlike the others.
    if len(problem.runs) > _GLIMPSED_RUNS:
        runs = [_part(each, len(each)) for each in problem.series[:_GLIMPSED_RUNS]]
        together = replace(alone, regimes="auto" if problem.recurs else None, partial=task.partial)
        yield posed(runs, together, problem.model)


def _part(run: Series, length: int) -> Series:
    first = max(0, (len(run) - length) // 2)
    rows, step = slice(first, first + length), -(-len(run.columns) // _GLIMPSED_CHANNELS)
    time = None if run.time is None else run.time[rows]
    return Series(run.values[rows, ::step], run.name, run.columns[::step], time=time)


class _Entry:
    """The start, at the number of regimes that suits it: too few would look like a misfit."""

    def __init__(self, problem: Problem) -> None:
        self.start = ExactStart(problem)
        self.problem, pool = self.start.problem, self.start.pool
        self.count = (problem.recurs and problem.count) or pool.best_count()
        self.paths: Paths = pool.paths(self.count) or []

    def is_true(self) -> bool:
        """Whether neither an innovation's rank, nor its size, follows from earlier ones."""
        if not self.paths:
            return False
        ranks = ranks_within(self._innovations, path := np.concatenate(self.paths))
        ranks[~(seen := np.concatenate([run.seen for run in self.problem.runs]))] = 0
        sizes = (abs(ranks) - 0.25) * seen
        # Noise often swells with its season, as that of counts does.
        if (seasons := self.start.season) is not None:
            sizes -= seasons * (seasons * sizes).sum(0) / ((seasons**2).sum(0) + 1e-300)
        # A regime's ranks sum to zero, which is a correlation of its own if it is brief.
        debts = 1 / np.maximum(np.bincount(path) - 1, 1)[path]
        dependence = sum(
            (
                np.vdot(each[lag:], each[:-lag]) / (np.vdot(each, each) or 1)
                + debts[lag:] @ (path[lag:] == path[:-lag]) / len(path)
            )
            ** 2
            for each in (ranks, sizes)
            for lag in range(1, BURST_LAGS + 1)
        )
        return dependence < _MOST_DEPENDENCE + 2 * BURST_CHANCE / max(seen.sum(), 1)

    def lead_over(self, rival: Search) -> float:
        """The nats by which it explains the data better, each with its own changes."""
        problem, labels = self.problem, rival.to_check().labels
        runs = [
            Run(run.values + torch.from_numpy(noise).float(), run.seen)
            for run, noise in zip(problem.runs, self._dither, strict=True)
        ]
        regression = refitted(replace(rival.regression, dispersion=1.0), runs, rival.grid)
        if not regression.cells_used:
            return np.inf
        other = regression.evidence(members_of(labels)).sum()
        other += log_prior(rival.grid.paths(labels), problem.recurs)
        own, cells = self.start.evidence(self.paths)
        own += self._shared_noise() + log_prior(self.paths, problem.recurs)
        # The rival cannot predict a run's first rows, and so gives them the density of any row.
        firsts = torch.cat(
            [run.values[: regression.lags][run.seen[: regression.lags]] for run in runs]
        )
        other += float(log_normal(firsts, torch.zeros(1)).sum())
        # It also skips the rows after a missing one.
        return own - other * cells / (regression.cells_used + len(firsts))

    @cached_property
    def _dither(self) -> list[Cells]:
        """Noise that undoes rounding. Tied values would give a Gaussian any density it likes."""
        rng, noise = np.random.default_rng(0), []
        for run in self.problem.runs:
            columns = zip(run.values.numpy().T, run.seen.numpy().T, strict=True)
            steps = [resolution_of(values[seen]) for values, seen in columns]
            noise.append(rng.uniform(-0.5, 0.5, run.values.shape) * steps)
        return noise

    @cached_property
    def _innovations(self) -> Cells:
        found = fit_trends(self.problem, self.paths, self.count, self.start.kinds)[1]
        trace = np.random.default_rng(1).normal(0, LEAST_NOISE**0.5, found.shape)
        return found + np.concatenate(self._dither) + trace

    def _shared_noise(self) -> float:
        """What a constant correlation between the channels would add, as the rival has one."""
        (rows, channels), total = self._innovations.shape, 0.0
        for group in np.array_split(self._innovations, -(-channels // LARGEST_GROUP), axis=1):
            covariance, size = group.T @ group / rows, group.shape[1]
            if rows > CELLS_A_PARAMETER * size:
                gain = np.log(np.diag(covariance)).sum() - np.linalg.slogdet(covariance)[1]
                total += max(0, rows * gain - size * (size - 1) / 2 * np.log(rows)) / 2
        return total
