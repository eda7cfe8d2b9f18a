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
    "prediction": (3.63, 4.31),
    "description": (0.93, -1.17),
    "recognition": (0.76, 1.06),
    "purity": (6.75, 23.17),
    "sharpness": (1.37, 1.22),
    "evenness": (-5.58, 11.40),
    "run_share": (-49.33, -31.87),
    "whiteness": (-0.41, 9.71),
    "few runs": (-5.79, -5.16),
    "autoregression": (9.06, 7.20),
    "exact": (16.04, 12.62),
    "rows": (-1.74, -2.39),
    "clusters": (-3.37, 9.55),
    "jumps": (8.07, 0.00),
    "latent": (-4.49, 2.96),
}


def features(
    kind: str, terms: Terms, runs: int, whiteness: float = 0.0
) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    kinds = (kind == each for each in KINDS)
    return np.array([*terms, whiteness, (kind in UNPRICED) / runs, *kinds])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
