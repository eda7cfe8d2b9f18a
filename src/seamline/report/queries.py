"""Active learning: the stretches whose labels would teach a model most.

The method is uncertainty herding (Bae, Oliveira and Sutherland, 2025). A label is taken to settle
the blocks of rows that resemble its own, and stretches are chosen greedily to settle most doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from seamline.data import Stretch
from seamline.report.words import called
from seamline.result import Result

# A stretch has so many blocks, each as long as a usual segment, and is at most this share of a run.
_BLOCKS, _LONGEST = 4, 1 / 12
# These bound the cost: candidates a series, rows that describe a block, and blocks that are judged.
_MOST_CANDIDATES, _ROWS_A_BLOCK, _MOST_BLOCKS = 48, 16, 2000
# Even where a model is sure, it is sometimes wrong.
_LEAST_DOUBT = 0.02
_UNSURE = 0.1


@dataclass(frozen=True, eq=False)
class Query:
    """Rows from `start` up to but without `end`, and in a few words why they are asked for."""

    start: int
    end: int
    reason: str
    #: For each of its blocks: what it looks like, its regime, and the chance that this is wrong.
    features: Float[np.ndarray, "block feature"] = field(repr=False)
    regimes: Int[np.ndarray, " block"] = field(repr=False)
    doubts: Float[np.ndarray, " block"] = field(repr=False)
    #: One that is labelled already is never asked for. It tells what needs no further label.
    is_known: bool = False


def candidates(result: Result, known: Sequence[Stretch]) -> list[Query]:
    """A few dozen stretches of one series for `most_useful`, some of which may be `known`."""
    rows = len(result.series)
    free = np.ones(rows, dtype=bool)
    for stretch in known:
        if stretch.end - stretch.start > 1:
            free[stretch.start : stretch.end] = False
    usual = np.median(np.diff([0, *result.changepoints, rows]))
    length = max(1, int(min(_BLOCKS * usual, _LONGEST * rows)))
    starts = np.arange(0, rows - length + 1, length)
    starts = starts[_evenly(len(starts), _MOST_CANDIDATES)]
    shares = free[starts[:, None] + np.arange(length)].mean(1)
    starts, shares = starts[shares % 1 == 0], shares[shares % 1 == 0]
    steps = _BLOCKS * _ROWS_A_BLOCK
    at = (starts[:, None] + np.arange(steps) * length // steps).reshape(-1, _BLOCKS, _ROWS_A_BLOCK)
    values = np.nan_to_num(result.series.values[at])
    features = np.concatenate([values.mean(2), values.std(2)], axis=2)
    regimes = result.regimes[at[..., _ROWS_A_BLOCK // 2]]
    doubts = np.full(regimes.shape, _LEAST_DOUBT)
    if result.row_scores is not None:
        doubts += 1 - result.regime_probs[at].max(3).mean(2)
    found = []
    for index, start in enumerate(starts.tolist()):
        name = called(result.names[regimes[index, doubts[index].argmax()]])
        unsure = doubts[index].max() > _UNSURE
        reason = f"unsure about {name}" if unsure else f"a typical stretch of {name}"
        own = features[index], regimes[index], doubts[index]
        found.append(Query(start, start + length, reason, *own, is_known=not shares[index]))
    return found


def most_useful(each: Sequence[Sequence[Query]], count: int = 10) -> list[tuple[int, Query]]:
    """The best of the candidates of several series, best first, each with its series' index."""
    pool = [(index, query) for index, own in enumerate(each) for query in own]
    pool = [pool[at] for at in _evenly(len(pool), _MOST_BLOCKS // _BLOCKS)]
    if not pool:
        return []
    width = min(query.features.shape[1] for _, query in pool)
    points = np.concatenate([query.features[:, :width] for _, query in pool])
    points = (points - points.mean(0)) / (points.std(0) + 1e-12)
    regimes = np.concatenate([query.regimes for _, query in pool])
    doubts = np.concatenate([query.doubts for _, query in pool])
    squares = (points**2).sum(1)
    distances = (squares[:, None] + squares - 2 * points @ points.T).clip(0)
    alike = np.exp(-distances / (2 * width)) * (regimes[:, None] == regimes)
    settles = alike.reshape(len(pool), _BLOCKS, -1).max(1)
    taken = np.array([query.is_known for _, query in pool])
    settled, chosen = settles[taken].max(0, initial=0), []
    for _ in range(min(count, (~taken).sum())):
        best = np.where(taken, -1, (settles - settled).clip(0) @ doubts).argmax()
        settled, taken[best] = np.maximum(settled, settles[best]), True
        chosen.append(pool[best])
    return chosen


def _evenly(count: int, most: int) -> Int[np.ndarray, " index"]:
    return np.arange(kept := min(count, most)) * count // max(kept, 1)
