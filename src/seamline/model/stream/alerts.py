"""How well a stream's rows fit, and when to say that they do not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from seamline.model.baseline import BLOCK
from seamline.model.inference import in_best_phase
from seamline.model.network import Network
from seamline.model.stream.scoring import Scored
from seamline.result import UNLIKE

# Scores are judged by the block, and by so many blocks.
_BLOCKS = 8


class Alert(NamedTuple):
    """A reason to doubt a stream's results."""

    #: The first row that it is about.
    row: int
    text: str


class Fit:
    """Scores as distances from training's mean, in standard deviations of a block's mean.

    It warns once of settled blocks that are unlike training, and again after `_BLOCKS` good ones.
    """

    kept = ("latest", "_recent", "_waiting", "_regimes", "_judged", "_blocks", "_quiet_until")

    def __init__(self, network: Network) -> None:
        baseline, self._prior = network.baseline, network.prior
        self._temper, self._mean = float(network.temper), np.array(baseline.mean.tolist())
        self._spread = np.array(baseline.spread.tolist()) if baseline.known else np.nan
        self._limit = (baseline.least.tolist() - self._mean) / self._spread + 2 * UNLIKE
        #: The mean over the latest block of rows, each in the regime that it fits best.
        self.latest = np.nan
        self._recent = np.empty(0)
        # From row `_judged` on: each final row's distance in each regime, and the settled regimes.
        self._waiting, self._regimes = np.empty((0, len(self._mean))), np.empty(0, dtype=np.int64)
        self._judged, self._blocks, self._quiet_until = 0, np.zeros(_BLOCKS - 1), 0

    def take(self, scored: Scored) -> None:
        final, rows = scored.final, len(scored.best)
        taken = np.arange(final + min(BLOCK, rows - final))
        taken[final:] += rows - len(taken)
        relative = in_best_phase(scored.log_lik[taken], self._prior)
        scores = scored.best[taken, None] + relative / np.float64(self._temper)
        distances = (scores - self._mean) / self._spread
        self._waiting = np.concatenate([self._waiting, distances[:final]])
        recent = np.append(self._recent, distances[np.arange(len(taken)), relative.argmax(1)])
        self._recent = recent[: len(self._recent) + final][-BLOCK:].copy()
        recent = recent[-BLOCK:][~np.isnan(recent[-BLOCK:])]
        self.latest = float(recent.sum() / len(recent)) if len(recent) else np.nan

    def settle(self, regimes: Int[np.ndarray, " row"]) -> list[Alert]:
        regimes, first = np.append(self._regimes, regimes), self._judged
        whole = len(regimes) // BLOCK * BLOCK
        regimes, self._regimes = regimes[:whole], regimes[whole:].copy()
        if not whole:
            return []
        # A row without a score speaks neither way.
        distances = np.nan_to_num(self._waiting[np.arange(whole), regimes])
        self._waiting, self._judged = self._waiting[whole:], first + whole
        means, limits = (
            own.reshape(-1, BLOCK).mean(1) for own in (distances, self._limit[regimes])
        )
        # One wild block is bad by itself, and must not also make the next ones so.
        blocks = np.append(self._blocks, np.maximum(means, 2 * UNLIKE))
        lately = np.convolve(blocks, np.full(_BLOCKS, 1 / _BLOCKS), "valid")
        self._blocks, alerts = blocks[len(means) :].copy(), []
        for row in (first + BLOCK * np.flatnonzero((means < limits) | (lately < UNLIKE))).tolist():
            if row >= self._quiet_until:
                alerts.append(Alert(row, f"The rows around {row} are unlike what training saw."))
            self._quiet_until = row + (1 + _BLOCKS) * BLOCK
        return alerts
