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
    "prediction": (3.63, 4.64),
    "description": (0.93, -1.47),
    "recognition": (0.76, 0.94),
    "purity": (6.73, 21.02),
    "sharpness": (1.36, 0.92),
    "evenness": (-5.58, 8.02),
    "run_share": (-49.37, -30.89),
    "whiteness": (0.04, 9.74),
    "few runs": (-5.78, -7.46),
    "autoregression": (9.07, 5.78),
    "exact": (16.03, 13.52),
    "rows": (-1.73, -0.63),
    "clusters": (-3.38, 12.17),
    "jumps": (8.06, 0.00),
    "latent": (-4.51, 5.01),
}


def features(
    kind: str, terms: Terms, runs: int, whiteness: float = 0.0
) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    kinds = (kind == each for each in KINDS)
    return np.array([*terms, whiteness, (kind in UNPRICED) / runs, *kinds])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
