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
    "prediction": (2.84, 4.45),
    "description": (1.11, -1.59),
    "recognition": (0.53, 0.87),
    "purity": (6.77, 21.48),
    "sharpness": (1.21, 0.88),
    "evenness": (-3.31, 8.96),
    "run_share": (-46.18, -29.97),
    "whiteness": (-0.04, 10.73),
    "few runs": (-5.76, -8.34),
    "autoregression": (7.09, 3.52),
    "exact": (17.66, 14.60),
    "rows": (-1.46, -0.32),
    "clusters": (-2.97, 12.96),
    "jumps": (7.49, 0.00),
    "latent": (-4.26, 5.52),
}


def features(
    kind: str, terms: Terms, runs: int, whiteness: float = 0.0
) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    kinds = (kind == each for each in KINDS)
    return np.array([*terms, whiteness, (kind in UNPRICED) / runs, *kinds])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
