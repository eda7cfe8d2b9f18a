"""Whether the blank rows of labelled runs are a regime that nobody has named, such as silence."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from scipy.spatial.distance import cdist

from seamline.data.gaps import filled
from seamline.data.series import Series, spread_over
from seamline.errors import log
from seamline.init.gaussians import window_for
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.labelled.labels import Labels
from seamline.model.dynamics.local import features

_MOST_RUNS, _MOST_CELLS = 20, 2_000_000
# As many known rows as blank ones are compared: at most so many, and fewer than so many say little.
_MOST_POINTS, _FEWEST_POINTS = 500, 30
# A blank row resembles no name if so many of its nearest so many, in other stretches, are blank.
_BLANK_NEIGHBOURS, _NEIGHBOURS = 9, 10


def warn_of_blanks(runs: Sequence[Series], labels: Labels) -> None:
    """Training gives every row one of the names, and no held-out label would show that it errs."""
    if labels.has_unnamed or not labels.shows_every_regime or labels.order:
        return
    # Single rows are too few to show what their regimes look like.
    partly = [
        at
        for at, own in labels.known.items()
        if len(own.marks) < len(own.starts) / 2 and (own.ends - own.starts).sum() < len(runs[at])
    ]
    if not partly:
        return
    whole = sorted(labels.known.keys() - set(partly))
    chosen = [
        group[at]
        for group in filter(None, (partly, whole))
        for at in spread_over([runs[index] for index in group], _MOST_RUNS, _MOST_CELLS)
    ]
    paths = [labels.known[at].at(np.arange(len(runs[at]))) for at in chosen]
    if (share := _unlike_share([runs[at] for at in chosen], paths)) > 0.5:
        log.warning(
            "%.0f%% of the blank rows of the labelled runs resemble no named regime, yet they will "
            "get one of the names. If you marked only events, name the rest: background=silence.",
            100 * share,
        )


def _unlike_share(runs: Sequence[Series], paths: Sequence[Int[np.ndarray, " time"]]) -> float:
    regime, rng = np.concatenate(paths), np.random.default_rng(0)
    sides = np.flatnonzero(regime == UNKNOWN), np.flatnonzero(regime != UNKNOWN)
    if (count := min(_MOST_POINTS, *map(len, sides))) < _FEWEST_POINTS:
        return 0.0
    rows = np.concatenate([rng.choice(side, count, replace=False) for side in sides])
    values = np.concatenate([filled(run.values) for run in runs])
    values = ((values - values.mean(0)) / (values.std(0) + 1e-30)).astype(np.float32)
    points = features(values, window_for(paths), rows)
    points /= points.std(0) + 1e-9
    stretch = np.cumsum(np.concatenate([np.diff(path, prepend=-2) != 0 for path in paths]))[rows]
    distances = cdist(points[:count], points)
    distances[stretch[:count, None] == stretch] = np.inf
    nearest = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    return float(np.mean((nearest < count).sum(1) >= _BLANK_NEIGHBOURS))
