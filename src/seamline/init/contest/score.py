"""The contest's score: a weighted sum of the `Terms`, and a handicap for the kind of start."""

import numpy as np
from jaxtyping import Float

from seamline.init.contest.terms import Terms

#: Those with a handicap. `windows` is the one that they are measured against.
KINDS = ("autoregression", "exact", "rows", "clusters", "jumps", "latent")
# These pay no price for their parameters, so they prove less the fewer the runs are.
UNPRICED = KINDS[2:]

#: For regimes in an order, and for those that recur. `scripts/benchmark_contest.py` prints them.
WEIGHTS = {
    "prediction": (2.1, 4.9),
    "description": (1, -1.8),
    "recognition": (0.1, 0.8),
    "purity": (-3.2, 24),
    "sharpness": (0.8, 0.7),
    "evenness": (10.1, 12.3),
    "run_share": (-40, -35),
    "whiteness": (0, 8),
    "few runs": (-8.2, -6.7),
    "autoregression": (5, 1),
    "exact": (12.3, 9.1),
    "rows": (1.8, 3.8),
    "clusters": (0.1, 12.2),
    "jumps": (4.2, 0),
    "latent": (1.8, 4),
}


def features(
    kind: str, terms: Terms, runs: int, whiteness: float = 0.0
) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    kinds = (kind == each for each in KINDS)
    return np.array([*terms, whiteness, (kind in UNPRICED) / runs, *kinds])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
