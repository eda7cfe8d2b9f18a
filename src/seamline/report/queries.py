"""Active learning: the stretches whose labels would teach a model most.

The method follows uncertainty herding (Bae, Oliveira and Sutherland, 2025). A label settles the
blocks of rows that resemble its own, and stretches are chosen greedily to settle most doubt.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from seamline.data import Stretch
from seamline.report.words import called, legend
from seamline.result import Result

_COUNT = 10
# A stretch spans so many usual segments, and is described in as many blocks.
_BLOCKS = 4
# Where a run has too few segments for that, so many stretches fill it. Fewer rows show nothing.
_STRETCHES_A_RUN, _FEWEST_ROWS = 40, 20
# These bound the cost: the candidates of one series and of all, and the rows that describe a block.
_MOST_A_SERIES, _MOST_IN_ALL, _ROWS_A_BLOCK = 32, 1000, 32
# A model that is sure is still wrong now and then. Above the second, a reason calls it unsure.
_LEAST_DOUBT, _UNSURE = 0.02, 0.15
# Of the kernel, in deviations of a feature.
_BANDWIDTH = 0.5
_NO_LABEL = ", which has no label yet"


class _Blocks(NamedTuple):
    """The equal parts of a stretch."""

    features: Float[np.ndarray, "block feature"]
    regimes: Int[np.ndarray, " block"]
    #: The likeliest other regime, or -1 if the engine has no such thing.
    rivals: Int[np.ndarray, " block"]
    #: The chance that the result is wrong there.
    doubts: Float[np.ndarray, " block"]
    unnamed: Bool[np.ndarray, " block"]


@dataclass(frozen=True, eq=False)
class Query:
    """Rows from `start` up to but without `end`, and in a few words why they are asked for."""

    start: int
    end: int
    #: The reason, with {2} for the name of regime 2. `most_useful` sets it, since it depends on
    #: what else is asked for.
    wording: str
    #: One that is labelled already is never asked for. It tells what needs no further label.
    is_known: bool
    #: Below 1 if it shows no change, or is shorter than usual, and so teaches less.
    worth: float = field(repr=False)
    blocks: _Blocks = field(repr=False)
    names: Sequence[str] = field(repr=False)

    @property
    def reason(self) -> str:
        return self.wording.format(*map(called, self.names))


def candidates(result: Result, known: Sequence[Stretch]) -> list[Query]:
    """A few dozen stretches of one series, of which only `most_useful` can say which to ask for."""
    length = _length(result)
    edges, is_known = _cut(result, known, length)
    sizes = np.diff(edges)
    firsts = edges[:-1, None] + sizes[:, None] * np.arange(_BLOCKS) // _BLOCKS
    regimes = result.regimes[firsts + sizes[:, None] // (2 * _BLOCKS)]
    doubts = _doubts(result, firsts.ravel()).reshape(firsts.shape)
    worth = (sizes / length).clip(max=1) * np.where(np.diff(regimes).any(1), 1, 0.5)
    for stop, first in result._outages.items():  # Nobody could label these rows.
        doubts[(firsts >= first) & (firsts < stop)] = 0
        worth *= 1 - np.diff(edges.clip(first, stop)) / sizes
    kept = _shortlist(regimes, doubts, is_known, _MOST_A_SERIES)
    kept = kept[worth[kept] > 0]
    regimes, doubts = regimes[kept], doubts[kept]

    samples = _BLOCKS * _ROWS_A_BLOCK
    rows = edges[kept, None] + sizes[kept, None] * np.arange(samples) // samples
    rows = rows.reshape(len(kept), _BLOCKS, _ROWS_A_BLOCK)
    features = _features(result.series.values[rows]).reshape(len(kept), _BLOCKS, -1)
    rivals, unnamed = _rivals(result, rows, regimes), _unnamed(result, known)[regimes]
    return [
        Query(
            start=int(edges[at]),
            end=int(edges[at + 1]),
            wording="",
            is_known=bool(is_known[at]),
            worth=float(worth[at]),
            blocks=_Blocks(*own),
            names=result.names,
        )
        for at, *own in zip(kept, features, regimes, rivals, doubts, unnamed, strict=True)
    ]


def most_useful(each: Sequence[Sequence[Query]], count: int = _COUNT) -> list[tuple[int, Query]]:
    """The best of the candidates of several series, best first, each with its series' index."""
    pool = [(index, query) for index, own in enumerate(each) for query in own]
    if not pool:
        return []
    regimes = np.array([query.blocks.regimes for _, query in pool])
    doubts = np.array([query.blocks.doubts for _, query in pool])
    taken = np.array([query.is_known for _, query in pool])
    kept = _shortlist(regimes, doubts, taken, _MOST_IN_ALL)
    pool = [pool[at] for at in kept]
    regimes, doubts, taken = regimes[kept], doubts[kept], taken[kept]
    unnamed = np.array([query.blocks.unnamed for _, query in pool])
    worth = np.array([query.worth for _, query in pool])
    series = np.array([index for index, _ in pool])

    alike = _similarity([query.blocks.features for _, query in pool], regimes.ravel())
    settles, weights = alike.max(1), doubts.ravel() + _LEAST_DOUBT
    settled = settles[taken].max(0, initial=0)
    chosen: list[tuple[int, Query]] = []
    for _ in range(min(count, (~taken).sum())):
        # Until it is shown, a regime without a name is wrong everywhere, so these come first.
        unshown = unnamed & ~np.isin(regimes, regimes[taken])
        allowed = unshown.any(1) if unshown.any() else ~taken
        # Runs differ in ways that the features miss, so each further label in one is worth less.
        scales = worth / (1 + np.bincount(series, taken)[series])
        best = np.where(allowed, scales * ((settles - settled).clip(0) @ weights), -1).argmax()
        index, query = pool[best]
        gains = (alike[best] - settled).clip(0) @ weights
        wording = _wording(query, gains, unshown[best], [earlier.wording for _, earlier in chosen])
        chosen.append((index, replace(query, wording=wording)))
        settled, taken[best] = np.maximum(settled, settles[best]), True
    return chosen


def _length(result: Result) -> int:
    """The most rows of a stretch, on the scale of the segments that were found."""
    rows = len(result.series)
    edges = np.array([0, *result.changepoints, rows])
    if len(edges) > _COUNT:
        length = int(np.median(edges[_BLOCKS:] - edges[:-_BLOCKS]))
    else:
        length = rows // _STRETCHES_A_RUN
    return max(1, min(max(length, _FEWEST_ROWS), rows // _COUNT))


def _cut(
    result: Result, known: Sequence[Stretch], length: int
) -> tuple[Int[np.ndarray, " edge"], Bool[np.ndarray, " stretch"]]:
    """The series in stretches, each all known or all free, and which of them are known."""
    labelled = np.zeros(len(result.series), dtype=bool)
    for stretch in known:
        labelled[stretch.start : stretch.end] = True
    bounds = np.flatnonzero(np.diff(labelled, prepend=False, append=False))
    # A single row, as from a click, leaves all around it to be asked for.
    labelled[bounds[::2][np.diff(bounds)[::2] == 1]] = False
    bounds = np.r_[0, np.flatnonzero(np.diff(labelled)) + 1, len(labelled)]

    widths, is_known = np.diff(bounds), labelled[bounds[:-1]]
    shortened = max(1, min(length, widths[~is_known].sum() // _COUNT))
    counts = -(-widths // np.where(is_known, length, shortened))
    part = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(part)) - (counts.cumsum() - counts)[part]
    starts = bounds[part] + widths[part] * place // counts[part]
    if result.changepoints:
        # A change at the very end of a stretch could not be checked, so the cuts make way.
        changes = np.array(result.changepoints)
        nearest = changes[np.searchsorted((changes[1:] + changes[:-1]) / 2, starts)]
        margin = np.where(place > 0, widths[part] // counts[part] // _BLOCKS, 0)
        moved = nearest + np.where(starts < nearest, -margin, margin)
        starts = np.where(abs(starts - nearest) < margin, moved, starts)
    return np.append(starts, len(labelled)), is_known[part]


def _doubts(result: Result, firsts: Int[np.ndarray, " block"]) -> Float[np.ndarray, " block"]:
    """The chance that a block's rows are in another regime, or else that its changes are wrong."""
    rows = len(result.series)
    if result.row_scores is None:
        # Each segment is its own regime, and their probabilities may be too many to compute.
        surplus = result.change_probs.astype(float)
        surplus[result.changepoints] -= 1
        return np.abs(np.add.reduceat(surplus, firsts)).clip(0, 1)
    wrong = 1 - result.regime_probs[np.arange(rows), result.regimes]
    return np.add.reduceat(wrong, firsts, dtype=float) / np.diff(firsts, append=rows).clip(1)


def _rivals(
    result: Result,
    rows: Int[np.ndarray, "stretch block row"],
    regimes: Int[np.ndarray, "stretch block"],
) -> Int[np.ndarray, "stretch block"]:
    if result.row_scores is None:
        return np.full_like(regimes, -1)
    probs = result.regime_probs[rows].sum(2)
    np.put_along_axis(probs, regimes[..., None], -1, axis=2)
    return probs.argmax(2)


def _unnamed(result: Result, known: Sequence[Stretch]) -> Bool[np.ndarray, " regime"]:
    # A user's own names may be the numbers too.
    if not (legend(result.names, [0]) or known or result.held_out):
        return np.ones(len(result.names), dtype=bool)
    return np.array([bool(re.fullmatch(r"unnamed \d+", name)) for name in result.names])


def _shortlist(
    regimes: Int[np.ndarray, "stretch block"],
    doubts: Float[np.ndarray, "stretch block"],
    is_known: Bool[np.ndarray, " stretch"],
    most: int,
) -> Int[np.ndarray, " kept"]:
    """At most so many free stretches, and as many known ones.

    Half are evenly spaced. The others are the most doubtful of each regime in turn.
    """
    kept = []
    for group in np.flatnonzero(is_known), np.flatnonzero(~is_known):
        if len(group) > most:
            kinds, negated = regimes[group].ravel(), -doubts[group].ravel()
            order = np.lexsort((negated, kinds))
            turns = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
            order, turns = order[turns < most], turns[turns < most]
            doubtful = order[np.lexsort((negated[order], turns))[: most // 2]] // _BLOCKS
            spaced = np.linspace(0, len(group) - 1, most // 2).astype(int)
            group = group[np.union1d(doubtful, spaced)]
        kept.append(group)
    return np.concatenate(kept)


def _features(
    values: Float[np.ndarray, "stretch block row channel"],
) -> Float[np.ndarray, "stretch block channel 2"]:
    """The mean and the mean deviation of what is not missing; NaN, and no warning, if all is."""
    counts = (~np.isnan(values)).sum(2)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=2) / counts
        spread = np.nansum(abs(values - mean[:, :, None]), axis=2) / counts
    return np.stack([mean, spread], axis=3)


def _similarity(
    features: Sequence[Float[np.ndarray, "block feature"]], regimes: Int[np.ndarray, " point"]
) -> Float[np.ndarray, "stretch block point"]:
    """A Gaussian kernel between the blocks of one regime, and 0 between those of two."""
    import pandas as pd

    width = min(own.shape[1] for own in features)  # series may differ in their channels
    points = np.concatenate([own[:, :width] for own in features])
    # As ranks, so that neither units nor a few wild blocks decide what counts as near.
    ranks = pd.DataFrame(points).rank()
    points = ((ranks - ranks.mean()) / ranks.std()).fillna(0).to_numpy(np.float32)
    squares = (points**2).sum(1)
    distances = (squares[:, None] + squares - 2 * points @ points.T).clip(0)
    alike = np.exp(-distances / (2 * _BANDWIDTH**2 * width)) * (regimes[:, None] == regimes)
    return alike.reshape(len(features), _BLOCKS, -1)


def _wording(
    query: Query,
    gains: Float[np.ndarray, " block"],
    unshown: Bool[np.ndarray, " block"],
    earlier: Sequence[str],
) -> str:
    """In terms of the block that settles most, or of the one that is most in doubt."""
    _, regimes, rivals, doubts, _ = query.blocks
    names = [f"{{{regime}}}" for regime in regimes]
    block = np.where(unshown | ~unshown.any(), gains, -1).argmax()
    stretch = f"stretch {'with' if np.diff(regimes).any() else 'of'} {names[block]}"
    typical = f"a typical {stretch}"
    has_one_change = np.count_nonzero(np.diff(regimes)) == 1
    if unshown[block] and not has_one_change and doubts[block] <= _UNSURE:
        return typical + _NO_LABEL
    if doubts[worst := doubts.argmax()] > _UNSURE:
        if rivals[worst] < 0:
            return "unsure whether there is a change, or where"
        return f"unsure between {names[worst]} and {{{rivals[worst]}}}"
    if has_one_change:
        return f"a change from {names[0]} to {names[-1]}"
    is_said = typical in (reason.removesuffix(_NO_LABEL) for reason in earlier)
    return f"another {stretch}" if is_said else typical
