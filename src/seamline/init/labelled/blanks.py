"""Whether the blank rows of labelled runs are a regime that nobody has named, such as silence."""

from collections.abc import Sequence

import numpy as np

from seamline.data.gaps import filled
from seamline.data.series import Series, spread_over
from seamline.errors import log
from seamline.init.gaussians import Whitened, window_for
from seamline.init.labelled.known_rows import UNKNOWN
from seamline.init.labelled.labels import Labels
from seamline.model.dynamics.local import features

_MOST_RUNS, _MOST_CELLS, _MOST_POINTS = 20, 2_000_000, 2_000
# Fewer known or blank points than this say too little.
_FEWEST_POINTS = 30


def warn_of_blanks(runs: Sequence[Series], labels: Labels) -> None:
    """Training gives every row one of the names, and no held-out label would show that it errs."""
    if labels.has_unnamed or not labels.shows_every_regime or labels.order:
        return
    partly = [
        at
        for at, own in labels.known.items()
        if len(own.marks) < len(own.starts) / 2 and (own.ends - own.starts).sum() < len(runs[at])
    ]
    if partly and (share := unlike_share(runs, labels, partly)) > 0.5:
        log.warning(
            "%.0f%% of the blank rows of the labelled runs resemble no named regime, yet they will "
            "get one of the names. If you marked only events, name the rest: background=silence.",
            100 * share,
        )


def unlike_share(runs: Sequence[Series], labels: Labels, partly: list[int]) -> float:
    """Of the blank rows of the runs `partly`: those that a Gaussian of the blanks' own suits better
    than that of any name does."""
    indices = list(labels.known)
    chosen = spread_over([runs[at] for at in indices], _MOST_RUNS, _MOST_CELLS)
    indices = sorted({*(indices[at] for at in chosen), partly[0]})
    paths = [labels.known[at].at(np.arange(len(runs[at]))) for at in indices]
    values = [filled(runs[at].values) for at in indices]
    centre, scale = np.concatenate(values).mean(0), np.concatenate(values).std(0) + 1e-30
    window, points, regimes = window_for(paths), [], []
    for own, path in zip(values, paths, strict=True):
        rows = np.arange(0, len(path), 1 + len(path) // _MOST_POINTS)
        points.append(features(((own - centre) / scale).astype(np.float32), window, rows))
        regimes.append(path[rows])
    point, regime = np.concatenate(points), np.concatenate(regimes)
    blank = regime == UNKNOWN
    if min(blank.sum(), (~blank).sum()) < _FEWEST_POINTS:
        return 0.0
    fit = Whitened.of(point[~blank], labels.one_hot(regime[~blank])).log_lik(point).max(1)
    return float(np.mean(fit[blank] < np.quantile(fit[~blank], 0.02)))
