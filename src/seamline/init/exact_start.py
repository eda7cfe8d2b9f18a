"""The initialiser `exact`: levels, trends, seasons, counts and inputs, by the exact engine."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from seamline.errors import SeamlineError
from seamline.exact.adaptive import Adaptive
from seamline.exact.context import Context
from seamline.exact.filter import quick_changepoints
from seamline.exact.kinds import Kind
from seamline.exact.lengths import length_prior
from seamline.exact.regression import Regression
from seamline.exact.scale import resolution_of
from seamline.init import constants as c
from seamline.init.grid import members_of
from seamline.init.initialiser import (
    ChannelKind,
    InitialSegmentation,
    Paths,
    Problem,
    register,
    segment_lengths,
    usual_min_length,
)
from seamline.init.pooling import Pool, log_prior, pooled_evidence
from seamline.init.regression import refitted
from seamline.init.search import Search
from seamline.init.trend_fit import fit_trends
from seamline.model.scaling import Run


@register("exact")
def exact(problem: Problem) -> InitialSegmentation:
    if problem.lesson:
        raise SeamlineError(
            "model.start=exact cannot use known regimes or an order. Leave it unset."
        )
    if (found := ExactStart(problem).conclusion()) is None:
        raise SeamlineError(
            f"the data show too few segments for {problem.count} regimes. Ask for fewer, or for "
            'regimes="auto".'
        )
    return found


class ExactStart:
    """The default model of `seamline.exact`, learned from all runs one after another."""

    def __init__(self, problem: Problem) -> None:
        self.problem, scaling = problem, problem.scaling
        assert scaling is not None
        # Counts are counts only in the user's units, but runs that drift share no units.
        drifts = bool(scaling.drifts.any())
        values = np.concatenate([run.values for run in problem.series], dtype=np.float64)
        missing, self._units = np.isnan(values), scaling.scale.numpy()
        if drifts:
            values = np.concatenate([run.values.numpy() for run in problem.runs], dtype=np.float64)
            values[missing], self._units = np.nan, np.ones(problem.channels)
        periods = problem.task.periods
        likelihood = Adaptive(
            [] if periods is None and problem.task.cycle else periods, problem.has_slopes
        )
        self._screened = likelihood.gaussian_channels(values)
        seen = np.concatenate([run.seen.numpy() for run in problem.runs])
        missing[:, self._screened] = ~seen[:, self._screened]
        values[missing] = np.nan
        self._values, self._context = values, Context.of_runs(problem.series)
        rate = len(problem.runs) / max(len(values), 100 * len(problem.runs))
        self._lengths = length_prior("geometric", None, None, rate)
        self._answer = likelihood.learned(values, self._lengths, self._context)

    @property
    def segments(self) -> int:
        """Those of an average run, going by the rows that the model was learned from."""
        found = (len(self._answer.changepoints) + 1) * len(self._values) / self._answer.rows
        return round(found / len(self.problem.runs))

    @cached_property
    def pool(self) -> Pool:
        model = self._answer.model
        rows = model.features(self._values, None, self._context)[0]
        changepoints = self._answer.changepoints
        if self._answer.rows < len(rows):
            changepoints = quick_changepoints(model, rows, self._lengths)
        return Pool(self.problem, model, rows, changepoints)

    @cached_property
    def kinds(self) -> list[ChannelKind]:
        each = zip(self._answer.kinds, self._answer.weights, self._units, strict=True)
        return [
            _held(kind, float(weight), float(unit))._replace(has_spikes=at in self._screened)
            for at, (kind, weight, unit) in enumerate(each)
        ]

    def conclusion(self) -> InitialSegmentation | None:
        pool, given = self.pool, self.problem.count
        count = given or pool.best_count(self.problem.task.sensitivity)
        if (paths := pool.paths(count)) is None:
            return None
        shortest = usual_min_length(paths)
        if not self.problem.recurs:
            shortest = min(shortest, c.SHORTEST)
        return InitialSegmentation(
            paths,
            regimes=count,
            min_length=min(shortest, int(segment_lengths(paths).min())),
            kinds=self.kinds,
            supported=pool.best_count() > 1,
            count_scores={} if given else pool.count_scores,
        )

    def lead_over(self, rival: Search) -> float:
        """The nats a cell by which it explains the data better, each with its own changes."""
        count = (self.problem.recurs and self.problem.count) or self.pool.best_count()
        if (paths := self.pool.paths(count)) is None:
            return -np.inf
        density = self._answer.density
        rows = density.features(self._values, None, self._context)[0]
        seen = ~np.isnan(self._values)
        offsets = sum(kind.offset for kind in self._answer.kinds) * len(rows) / self._answer.rows
        dither = _dither(self.problem)
        own = (
            pooled_evidence(density, rows, paths)
            + offsets
            + seen.sum(0) @ np.log(abs(self._units))
            + self._shared_noise(paths, count, np.concatenate(dither))
            + log_prior(paths, self.problem.recurs)
        )
        return float(own / seen.sum()) - _evidence_a_cell(rival, dither)

    def _shared_noise(self, paths: Paths, count: int, dither: np.ndarray) -> float:
        """What a constant correlation between the channels would add, as the rival has one."""
        if (channels := self.problem.channels) == 1:
            return 0.0
        innovations, total = fit_trends(self.problem, paths, count, self.kinds)[1] + dither, 0.0
        rows = len(innovations)
        for group in np.array_split(innovations, -(-channels // c.LARGEST_GROUP), axis=1):
            covariance = group.T @ group / rows + c.LEAST_NOISE * np.eye(size := group.shape[1])
            gain = np.log(np.diag(covariance)).sum() - np.linalg.slogdet(covariance)[1]
            total += max(0, rows * gain - size * (size - 1) / 2 * np.log(rows)) / 2
        return total


def _held(kind: Kind, weight: float, unit: float) -> ChannelKind:
    if not isinstance(model := kind.model, Regression):
        return ChannelKind(discrete=True, dof=4.0, weight=weight)
    held = ChannelKind(
        dof=getattr(model, "dof", c.GAUSSIAN_DOF), correlation=model.correlation, weight=weight
    )
    if (season := model._season) is None:
        return held
    coefficients = tuple(each / unit for each in season.coefficients)
    return held._replace(
        frequencies=tuple(map(float, season.frequencies)), coefficients=coefficients
    )


def _dither(problem: Problem) -> list[np.ndarray]:
    """Noise that undoes rounding. Tied values would give a Gaussian any density that it likes."""
    rng, noise = np.random.default_rng(0), []
    for run in problem.runs:
        columns = zip(run.values.numpy().T, run.seen.numpy().T, strict=True)
        steps = [resolution_of(values[seen]) for values, seen in columns]
        noise.append(rng.uniform(-0.5, 0.5, run.values.shape) * steps)
    return noise


def _evidence_a_cell(search: Search, dither: list[np.ndarray]) -> float:
    problem, labels = search.problem, search.to_check().labels
    runs = [
        Run(run.values + torch.from_numpy(noise).float(), run.seen)
        for run, noise in zip(problem.runs, dither, strict=True)
    ]
    regression = refitted(replace(search.regression, dispersion=1.0), runs, search.grid)
    prior = log_prior(search.grid.paths(labels), problem.recurs)
    cells = regression.cells_used
    return (regression.evidence(members_of(labels)).sum() + prior) / cells if cells else -np.inf
