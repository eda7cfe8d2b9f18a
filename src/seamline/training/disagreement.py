"""Whether runs that were asked to go through the same stages do."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from seamline.data.series import Series
from seamline.init.initialiser import Paths
from seamline.words import listed, quote

# A run disagrees if its own levels explain this share of its variance, and the others' none.
# That is said once this share of the runs do.
_EXPLAINED, _RUNS = 0.5, 0.25


def disagreement(runs: Sequence[Series], paths: Paths) -> str | None:
    """Each run is taken on its own scale, so that only the way in which it moves counts."""
    count = 1 + max(int(path.max()) for path in paths)
    rows = np.stack([np.bincount(path, minlength=count) for path in paths])[:, :, None]
    sums, squares, stepped = [], [], []
    for run, path in zip(runs, paths, strict=True):
        values = np.ma.masked_invalid(run.values.astype(np.float64))
        values = ((values - values.mean(0)) / values.std(0)).filled(0)
        sums.append(np.stack([np.bincount(path, column, count) for column in values.T], 1))
        squares.append((values**2).sum())
        stepped.append(_explained_by_a_step(values))
    own = np.array(sums)
    others = (own.sum(0) - own) / (rows.sum(0) - rows).clip(1)
    # A shared model may put an odd run's change as far as it can from the step that it has.
    explained = np.maximum((own**2 / rows.clip(1)).sum((1, 2)), stepped)
    is_plain = explained > _EXPLAINED * np.array(squares)
    is_unlike = (others * (2 * own - rows * others)).sum((1, 2)) < 0
    odd = np.flatnonzero(is_plain & is_unlike).tolist()
    if len(odd) < _RUNS * len(runs):
        return None
    names = listed([quote(runs[at].name) for at in odd], 4)
    return (
        f"The training runs disagree: the levels of {names} move unlike the others', so some "
        "changes may be invented. Fit each run by itself, or use the exact engine, which does so."
    )


def _explained_by_a_step(centred: Float[np.ndarray, "time channel"]) -> float:
    """The sum of squares between the two sides of the best single cut."""
    before, rows = np.arange(1, len(centred)), len(centred)
    between = (centred.cumsum(0)[:-1] ** 2).sum(1) * rows / (before * (rows - before))
    return float(between.max(initial=0))
