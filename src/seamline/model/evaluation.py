"""A trained model's scores on new runs, for `seamline evaluate` and `Trainer.test`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from seamline.data import Series
from seamline.model.trained import Model
from seamline.result import Result
from seamline.scores import adjusted_rand, covering, f1, label_changepoints

#: Those that are means over the runs with labels.
MEANS = ("covering", "boundary_f1", "adjusted_rand")


@dataclass
class RunScores:
    name: str
    rows: int
    #: `log_prob` if the model has one, and `MEANS` if the run has labels.
    numbers: dict[str, float] = field(default_factory=dict)
    #: How many rows have each label and each regime.
    pairs: Counter[tuple[str, int]] = field(default_factory=Counter)


def run_scores(model: Model, result: Result, partial: bool) -> RunScores:
    """Rows without a label are left out of all but the likelihood."""
    run, (labels, names) = result.series, _labels(result.series)
    found = RunScores(run.name, len(run))
    if not model._why_no_likelihood():
        found.numbers["log_prob"] = model.log_prob(run, partial=partial)
    if (labelled := labels != -1).any():
        truth, regimes = labels[labelled], result.regimes[labelled]
        changes = label_changepoints(regimes), label_changepoints(truth), len(truth)
        scores = covering(*changes), f1(*changes), adjusted_rand(regimes, truth)
        found.numbers |= zip(MEANS, scores, strict=True)
        pairs, counts = np.unique(np.stack([truth, regimes], 1), axis=0, return_counts=True)
        for (label, regime), count in zip(pairs.tolist(), counts.tolist(), strict=True):
            found.pairs[names.get(label, str(label)), regime] = count
    return found


def summary(model: Model, runs: Sequence[RunScores]) -> dict[str, Any]:
    """Plain data: the figures that apply, and under "names" those of each label."""
    found: dict[str, Any] = {"runs": len(runs), "rows": sum(run.rows for run in runs)}
    if not model._why_no_likelihood():
        found["log_prob"] = sum(run.numbers["log_prob"] for run in runs)
        found["log_prob_per_row"] = found["log_prob"] / found["rows"]
    if labelled := [run for run in runs if run.pairs]:
        found |= {key: float(np.mean([run.numbers[key] for run in labelled])) for key in MEANS}
        found |= _by_name(model, sum((run.pairs for run in labelled), Counter()))
    return found


def _by_name(model: Model, pairs: Counter[tuple[str, int]]) -> dict[str, Any]:
    """Labels that share no name with the model are paired with its regimes as suits it best."""
    labels = sorted({label for label, _ in pairs})
    counts = np.array([[pairs[label, at] for at in range(model.regimes)] for label in labels])
    is_named = bool(model._checkpoint["seamline"].get("names") and set(labels) & set(model.names))
    if is_named:
        regime_of = {at: model.names.index(it) for at, it in enumerate(labels) if it in model.names}
    else:
        regime_of = dict(zip(*linear_sum_assignment(counts, maximize=True), strict=True))
    names, right = {}, 0
    for at, label in enumerate(labels):
        regime, rows = regime_of.get(at), int(counts[at].sum())
        hits, shown = (0, 0) if regime is None else (counts[at, regime], counts[:, regime].sum())
        right += hits
        names[label] = {
            "regime": None if regime is None else model.names[regime],
            "rows": rows,
            "accuracy": float(hits / rows),
            "f1": float(2 * hits / (rows + shown)),
        }
    pairing = "by name" if is_named else "best"
    return {"accuracy": float(right / counts.sum()), "pairing": pairing, "names": names}


def _labels(run: Series) -> tuple[Int[np.ndarray, " time"], dict[int, str]]:
    """The true labels or else the known regimes, with -1 for none; and their names, if any."""
    if run.labels is not None:
        return np.asarray(run.labels), {at: name for name, at in run._label_numbers.items()}
    labels, numbers = np.full(len(run), -1), dict[str, int]()
    for start, end, name, _ in run.known:
        labels[start:end] = numbers.setdefault(name, len(numbers))
    return labels, dict(enumerate(numbers))
