"""Whether runs are put on a scale of their own, as the labels bear out."""

import numpy as np

from seamline.init.gaussians import Gaussians, rescaled, window_for
from seamline.init.initialiser import Paths, Problem
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.model.dynamics.local import Features, features
from seamline.model.scaling import EachRun

# Scaling runs one by one must name this share more of the rows right, over a few folds of the
# labelled runs; or, with only one of those, gain this many nats a feature on the others.
_SCALING_ERRORS, _SCALING_FOLDS, _SCALING_NATS = 0.02, 4, 0.1


def choose_each_run(problem: Problem, paths: Paths) -> EachRun | None:
    """The simplest scaling under which regimes learned from some runs fit the others best.

    A run's own mean depends on which regimes it holds, so it is used only where it clearly helps.
    """
    assert problem.labels is not None
    if len(problem.runs) < 2:
        return None
    window = window_for(paths)
    rows = [np.arange(0, len(path), max(1, window // 2)) for path in paths]
    one_hot = problem.labels.one_hot
    weights = [one_hot(path[own]) for path, own in zip(paths, rows, strict=True)]
    labelled = [at for at, path in enumerate(paths) if (path != UNKNOWN).any()]

    def points(way: EachRun | None) -> list[Features]:
        scaled = (rescaled(run.values.numpy(), way) for run in problem.runs)
        return [features(values, window, own) for values, own in zip(scaled, rows, strict=True)]

    def gaussians(own: list[Features], runs: list[int]) -> Gaussians:
        return Gaussians.of(*(np.concatenate([each[at] for at in runs]) for each in (own, weights)))

    def error(way: EachRun | None) -> float:
        own, wrong = points(way), 0.0
        folds = min(len(labelled), _SCALING_FOLDS)
        for held in (labelled[fold::folds] for fold in range(folds)):
            fitted = gaussians(own, [at for at in labelled if at not in held])
            for at in held:
                wrong += (weights[at] * (1 - one_hot(fitted.log_lik(own[at]).argmax(1)))).sum()
        return wrong / sum(each.sum() for each in weights)

    def misfit(way: EachRun | None) -> float:
        own = points(way)
        others = np.concatenate([each for at, each in enumerate(own) if at not in labelled])
        return -float(gaussians(own, labelled).log_lik(others).max(1).mean())

    if len(labelled) == 1:
        return "centred" if misfit("centred") < misfit(None) - _SCALING_NATS else None
    ways: list[EachRun | None] = [None, "centred", "standardised"]
    return min(ways, key=lambda way: error(way) + _SCALING_ERRORS * ways.index(way))
