"""Results with known contents, made without any engine."""

from dataclasses import dataclass

import numpy as np

from seamline import Segmentation, Series


@dataclass(eq=False, repr=False, kw_only=True)
class WithExtras(Segmentation):
    log_evidence: object = None
    count_probs: object = None
    segment_models: object = None
    parameters: object = None
    graphs: object = None
    edge_probs: object = None
    traces: object = None
    diagnostics: object = None
    divergences: object = None


def result(
    changepoints=(40, 70),
    rows=100,
    *,
    kinds=None,
    values=None,
    name="run",
    columns=("flow", "noise"),
    time=None,
    labels=None,
    inputs=None,
    categories=None,
    **more,
):
    """Each change is on its row with probability 0.6, or on either neighbour with 0.2.

    By default the first channel's level is 5 × the regime, and the others are noise.
    """
    lengths = np.diff([0, *changepoints, rows])
    regimes = np.repeat(np.arange(len(lengths)) if kinds is None else kinds, lengths)
    if values is None:
        values = np.random.default_rng(0).normal(size=(rows, len(columns)))
        values[:, 0] += 5 * regimes
    change_probs = np.zeros(rows)
    for row in changepoints:
        change_probs[row - 1 : row + 2] = (0.2, 0.6, 0.2)[: rows - row + 1]
    series = Series(
        values,
        name,
        list(columns),
        time,
        labels,
        inputs=np.column_stack(list(inputs.values())) if inputs else None,
        input_columns=list(inputs or {}),
        categories=categories or {},
    )
    return WithExtras(
        series=series,
        changepoints=list(changepoints),
        regimes=regimes,
        regime_probs=np.eye(regimes.max() + 1, dtype=np.float32)[regimes],
        change_probs=change_probs,
        _sampler=lambda count, rng: [list(changepoints)] * count,
        **more,
    )


def trained(*args, **more):
    found = result(*args, **more)
    found.row_scores = np.zeros(len(found.series))
    return found
