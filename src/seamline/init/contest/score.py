"""The contest's score: a weighted sum of the `Terms`, and a handicap for the kind of start."""

import numpy as np
from jaxtyping import Float

from seamline.init.contest.terms import Terms

#: Those with a handicap. `windows` is the one that they are measured against.
KINDS = ("autoregression", "exact", "rows", "clusters", "jumps", "latent")
#: The first enter only if their residuals pass a check. The others pay no price for their
#: parameters, so they prove less the more seldom their regimes come.
CHECKED, UNPRICED = KINDS[:2], KINDS[2:]

#: For regimes in an order, and for those that recur. `scripts/benchmark_contest.py` prints them.
WEIGHTS = {
    "prediction": (6.45, 7.61),
    "description": (0.48, -1.71),
    "recognition": (0.72, 1.80),
    "purity": (4.08, 11.70),
    "evenness": (10.20, 5.09),
    "run_share": (-86.58, -27.18),
    "rarity": (-4.81, -71.34),
    "whiteness": (0.09, 9.98),
    "autoregression": (6.39, 2.17),
    "exact": (11.16, 12.03),
    "rows": (-0.33, 4.70),
    "clusters": (-2.56, 8.94),
    "jumps": (1.98, 0.00),
    "latent": (-4.18, 2.21),
}


def features(kind: str, terms: Terms, whiteness: float = 0.0) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    terms = terms._replace(rarity=terms.rarity * (kind in UNPRICED))
    # Jumps see only levels and spreads, so they count for as much as those say.
    size = terms.description if kind == "jumps" else 1.0
    return np.array([*terms, whiteness, *(size * (kind == each) for each in KINDS)])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
