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
    "prediction": (6.44, 8.01),
    "description": (0.47, -1.80),
    "recognition": (0.72, 1.85),
    "purity": (4.09, 12.17),
    "evenness": (10.22, 5.20),
    "run_share": (-86.57, -29.28),
    "rarity": (-4.81, -70.57),
    "whiteness": (-0.63, 10.13),
    "autoregression": (6.40, 2.38),
    "exact": (11.17, 12.54),
    "rows": (-0.31, 4.84),
    "clusters": (-2.54, 9.01),
    "jumps": (1.98, 0.00),
    "latent": (-4.15, 1.86),
}


def features(kind: str, terms: Terms, whiteness: float = 0.0) -> Float[np.ndarray, " weight"]:
    """What each of the `WEIGHTS` multiplies."""
    terms = terms._replace(rarity=terms.rarity * (kind in UNPRICED))
    # Jumps see only levels and spreads, so they count for as much as those say.
    size = terms.description if kind == "jumps" else 1.0
    return np.array([*terms, whiteness, *(size * (kind == each) for each in KINDS)])


def contest_score(found: Float[np.ndarray, " weight"], recurs: bool) -> float:
    return float(found @ [pair[recurs] for pair in WEIGHTS.values()])
