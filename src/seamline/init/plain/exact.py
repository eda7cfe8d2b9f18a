"""The initialiser `exact`: levels, trends, seasons, counts and inputs, by the exact engine."""

from functools import cached_property

import numpy as np

from seamline.errors import SeamlineError
from seamline.exact.adaptive import Adaptive
from seamline.exact.context import Context
from seamline.exact.filter import quick_changepoints
from seamline.exact.kinds import Kind
from seamline.exact.lengths import length_prior
from seamline.exact.model import Values
from seamline.exact.regression import Regression
from seamline.init.blocks.autoregression import SHORTEST
from seamline.init.initialiser import (
    GAUSSIAN_DOF,
    MIN_LENGTH_SHARE,
    ChannelKind,
    InitialSegmentation,
    Paths,
    Problem,
    register,
    segment_lengths,
    usual_min_length,
)
from seamline.init.plain.pooling import Pool, pooled_evidence


@register("exact")
def exact(problem: Problem) -> InitialSegmentation:
    if problem.labels:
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
        scaling = problem.scaling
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
        self.problem = problem.keeping_spikes(
            sorted({*range(problem.channels)} - {*self._screened})
        )
        values[~np.concatenate([run.seen.numpy() for run in self.problem.runs])] = np.nan
        self._values, self._context = values, Context.of_runs(problem.series)
        rate = len(problem.runs) / max(len(values), 100 * len(problem.runs))
        self._lengths = length_prior("geometric", None, None, rate)
        self._answer = likelihood.learned(values, self._lengths, self._context)

    @cached_property
    def pool(self) -> Pool:
        model = self._answer.model
        rows = model.features(self._values, None, self._context)[0]
        changepoints = self._answer.changepoints
        if self._answer.rows < len(rows):
            changepoints = quick_changepoints(model, rows, self._lengths)
        return Pool(self.problem, model, rows, changepoints)

    @property
    def season(self) -> Values | None:
        return self._answer.model.season(self._context)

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
        usual = usual_min_length(paths) if self.problem.recurs else SHORTEST
        return InitialSegmentation(
            paths,
            regimes=count,
            min_length=max(1, min(usual, int(segment_lengths(paths).min() * MIN_LENGTH_SHARE))),
            kinds=self.kinds,
            supported=pool.best_count() > 1,
            count_scores={} if given else pool.count_scores,
        )

    def evidence(self, paths: Paths) -> tuple[float, int]:
        """The log density of the scaled runs given these regimes, and the cells that it covers."""
        answer, cells = self._answer, (~np.isnan(self._values)).sum(axis=0)
        rows = answer.density.features(self._values, None, self._context)[0]
        offsets = sum(kind.offset for kind in answer.kinds) * len(rows) / answer.rows
        density = pooled_evidence(answer.density, rows, paths) + offsets
        return float(density + cells @ np.log(abs(self._units))), int(cells.sum())


def _held(kind: Kind, weight: float, unit: float) -> ChannelKind:
    if not isinstance(model := kind.model, Regression):
        return ChannelKind(discrete=True, dof=4.0, weight=weight)
    held = ChannelKind(
        dof=getattr(model, "dof", GAUSSIAN_DOF), correlation=model.correlation, weight=weight
    )
    if (season := model._season) is None:
        return held
    coefficients = tuple(each / unit for each in season.pattern.coefficients)
    return held._replace(season=season.pattern._replace(coefficients=coefficients))
