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
    "prediction": (2.0, 6.08),
    "description": (1.87, -1.32),
    "recognition": (-0.94, 1.5),
    "purity": (8.4, 7.61),
    "sharpness": (0.51, 0.29),
    "evenness": (14.15, 3.57),
    "run_share": (-35.06, -20.79),
    "few runs": (-6.56, -2.01),
    "autoregression": (2.69, 1.63),
    "exact": (11.1, 3.6),
    "rows": (2.56, 3.27),
    "clusters": (2.56, 3.27),
    "jumps": (2.56, 0.0),
    "latent": (0.0, 3.27),
}


def features(kind: str, terms: Terms, runs: int) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    return np.array([*terms, (kind in UNPRICED) / runs, *(kind == each for each in KINDS)])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
