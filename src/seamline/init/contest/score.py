"""The contest's score: a weighted sum of the `Terms`, and a handicap for the kind of start."""

import numpy as np
from jaxtyping import Float

from seamline.init.contest.terms import Terms

#: Those with a handicap. `windows` is the one that they are measured against.
KINDS = ("autoregression", "exact", "rows", "clusters", "jumps", "latent")
#: The first enter only if their residuals pass a check. The others pay no price for their
#: parameters, so they prove less the fewer the runs are.
CHECKED, UNPRICED = KINDS[:2], KINDS[2:]

#: For regimes in an order, and for those that recur. `scripts/benchmark_contest.py` prints them.
WEIGHTS = {
    "prediction": (3.22, 4.67),
    "description": (1.28, -1.48),
    "recognition": (0.88, 0.94),
    "purity": (8.42, 20.98),
    "sharpness": (1.24, 0.92),
    "evenness": (-4.90, 8.04),
    "run_share": (-44.88, -31.03),
    "whiteness": (-0.46, 9.78),
    "few runs": (-5.05, -7.54),
    "autoregression": (8.24, 5.71),
    "exact": (19.45, 13.44),
    "rows": (-1.48, -0.63),
    "clusters": (-3.47, 12.22),
    "jumps": (8.25, 0.00),
    "latent": (-4.65, 5.04),
}


def features(
    kind: str, terms: Terms, runs: int, whiteness: float = 0.0
) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    kinds = (kind == each for each in KINDS)
    return np.array([*terms, whiteness, (kind in UNPRICED) / runs, *kinds])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
