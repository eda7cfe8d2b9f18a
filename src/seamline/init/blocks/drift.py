"""A regime that drifts is one regime, although its stretches differ beyond all doubt.

In one run, no other shows that they belong together. Two things do: a cut through a slow drift
has no jump at it, and a cut through a rough one gains little beside the run's real changes.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from seamline.init.blocks.grid import BlockLabels, members_of

# The scatter within the regimes is measured with these degrees of freedom:
# the prior's, and each piece's. A regime's share of the rows is seldom tiny.
_SCATTER_FREEDOM, _FREEDOM_A_PIECE, _SHARE_CONCENTRATION = 20, 3, 5
# Sub-classes and bursts make uneven pieces. So once a run has some change, `unevenness` counts so
# many times more. Lest a plain but brief regime go with them, the best cut that is left out costs
# this times the logarithm of its evidence, beyond a few nats. scripts/spliced.py tests these.
_AGAINST_PIECES, _LEFT_WEIGHT, _LEFT_NATS = 4, 2, 3
# The weight of `faintness`. From 8 to 16, the benchmarks score alike.
_FAINT_WEIGHT, _LEAST_CONTRAST = 10, 0.01


@dataclass(frozen=True)
class Variogram:
    """How alike two blocks are, by how far apart they lie."""

    #: Look-alikes, and how many chance would give, over the pairs that begin before an edge.
    sums: Float[np.ndarray, "2 edge lag"]

    @staticmethod
    def of(pairs: Float[np.ndarray, "2 block block"]) -> "Variogram":
        blocks = pairs.shape[1]
        sums = np.zeros((2, blocks + 1, blocks))
        for block in range(blocks):
            sums[:, block + 1, : blocks - block] = pairs[:, block, block:] + pairs[:, block:, block]
        sums[:, :, 0] /= 2
        return Variogram(sums.cumsum(1))

    def jump_share(self, first: int, cut: int, last: int) -> float:
        """How much of the contrast between two segments is left among pairs equally far apart.

        It is near 1 at a step, and near 0 in a drift, where only the distance matters. Both
        contrasts are log rate ratios; the second is Mantel and Haenszel's, stratified by lag.
        """
        lags = np.arange(last - first)
        within = self._inside(first, cut, lags) + self._inside(cut, last, lags)
        across = (self._inside(first, last, lags) - within).clip(0)
        # Every doubling of the lag has about the same say.
        weights = 1 / (np.maximum(within[1] + across[1], 1e-9) * (1 + lags))
        crude = _log_ratio(within[0].sum() * across[1].sum(), across[0].sum() * within[1].sum())
        matched = _log_ratio(within[0] * across[1] @ weights, across[0] * within[1] @ weights)
        return min(max(matched / crude, 0.0), 1.0) if crude > 0 else 1.0

    def _inside(
        self, first: int, last: int, lags: Int[np.ndarray, " lag"]
    ) -> Float[np.ndarray, "2 lag"]:
        return self.sums[:, np.maximum(last - lags, first), lags] - self.sums[:, first, lags]


def _log_ratio(above: float, below: float) -> float:
    return math.log((above + 1e-9) / (below + 1e-9))


def jumps(
    edges: list[int], table: Float[np.ndarray, "edge edge"], variogram: Variogram, price: float
) -> list[int]:
    """`edges` less the cuts whose jump alone does not pay `price`, the weakest going first."""

    def evidence(first: int, cut: int, last: int) -> float:
        gain = table[first, cut] + table[cut, last] - table[first, last]
        return gain * variogram.jump_share(first, cut, last) ** 2  # it grows as a square

    edges = list(edges)
    while worth := [evidence(*edges[at : at + 3]) for at in range(len(edges) - 2)]:
        if min(worth) >= price:
            break
        del edges[1 + int(np.argmin(worth))]
    return edges


def random_effects_loss(unexplained: float, pieces: int, sensitivity: float) -> float:
    """What it costs to join `pieces` into regimes, if that loses `unexplained` nats of evidence.

    The pieces of a regime scatter about it on a scale that is integrated out, as in Student's t.
    So the more they are seen to scatter, the less a further difference counts.
    """
    freedom = (_SCATTER_FREEDOM + _FREEDOM_A_PIECE * pieces) * sensitivity
    return freedom * math.log1p(max(unexplained, 0.0) / freedom)


def unevenness(rows: Float[np.ndarray, " regime"]) -> float:
    """Minus the log of a Dirichlet prior on the regimes' shares of the rows; 0 if they are even."""
    return -(_SHARE_CONCENTRATION - 1) * float(np.log(rows / rows.mean()).sum())


def raggedness(
    edges: list[int], rows: Float[np.ndarray, " regime"], table: Float[np.ndarray, "edge edge"]
) -> float:
    """What further speaks against an answer with changes: uneven regimes, and cuts left out."""
    gains = (
        (table[first, first + 1 : last] + table[first + 1 : last, last]).max() - table[first, last]
        for first, last in pairwise(edges)
        if last - first > 1
    )
    left = math.log(_LEFT_NATS + max([0, *gains]))
    return _AGAINST_PIECES * unevenness(rows) + _LEFT_WEIGHT * left


def faintness(labels: BlockLabels, pairs: Float[np.ndarray, "2 block block"], spare: int) -> float:
    """What speaks against the faintest change, in a run with `spare` cuts that are only scatter.

    The more such cuts, the likelier that a faint change is one more. Its contrast is the log of
    how much oftener look-alikes lie on the same side than across. Unlike evidence, that does not
    grow with the rows, so long sub-classes do not outweigh a plain change.
    """
    members = members_of(labels)
    alike, chance = members @ pairs @ members.T + 0.5
    lifts = np.log(alike / chance)
    contrasts = lifts.diagonal()[:-1] + lifts.diagonal()[1:] - (lifts + lifts.T).diagonal(1)
    return -_FAINT_WEIGHT * math.log1p(spare) * math.log(max(contrasts.min() / 2, _LEAST_CONTRAST))
