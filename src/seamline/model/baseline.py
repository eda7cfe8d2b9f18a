"""How well each regime fitted its training data, as a yardstick for new runs."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from seamline.result import UNLIKE

BLOCK = 32
# Among hundreds of real segments some always fit badly. So the spread is widened, until only a
# segment this many times as far off as the worst in a poor training run counts as unlike.
_LEEWAY, _POOR_RUNS = 2.0, 0.05


class ScoreBaseline(nn.Module):
    """The mean score of a row, and the spread and the least of its means over blocks of rows."""

    mean: Float[Tensor, " regime"]
    spread: Float[Tensor, " regime"]
    least: Float[Tensor, " regime"]

    def __init__(self, regimes: int) -> None:
        super().__init__()
        for name in ("mean", "spread", "least"):
            self.register_buffer(name, torch.zeros(regimes))

    @property
    def known(self) -> bool:
        return bool(self.spread.all())

    def learn(
        self, runs: Iterable[tuple[Float[np.ndarray, " time"], Int[np.ndarray, " time"]]]
    ) -> None:
        """From each run's row scores, NaN where a row has none, and its regimes."""
        pairs = list(runs)
        scores, regimes = (np.concatenate(each) for each in zip(*pairs, strict=True))
        regimes, scores = regimes[~np.isnan(scores)], scores[~np.isnan(scores)]
        for regime in range(len(self.mean) if len(scores) else 0):
            own = scores[regimes == regime] if (regimes == regime).any() else scores
            blocks = _block_means(own)
            # A few blocks say little of their spread, so it is at least that of independent rows.
            floor = own.std() / np.sqrt(BLOCK if len(blocks) > 4 else 4)
            self.mean[regime] = float(own.mean())
            self.spread[regime] = float(max(blocks.std(), floor, 0.05))
            self.least[regime] = float(blocks.min())
        if len(scores):
            worst = [self._worst(*pair) for pair in pairs]
            self.spread *= max(1, _LEEWAY * np.quantile(worst, _POOR_RUNS) / UNLIKE)

    def _worst(self, scores: Float[np.ndarray, " time"], path: Int[np.ndarray, " time"]) -> float:
        edges = np.flatnonzero(np.diff(path, prepend=-1, append=-1))
        return min(self.judge(scores[a:b], path[a])[0] for a, b in pairwise(edges))

    def judge(self, scores: Float[np.ndarray, " row"], regime: int) -> tuple[float, slice | None]:
        """A segment's distance from training, in standard deviations, and any unlike rows."""
        rows = np.flatnonzero(~np.isnan(scores))
        if not len(rows):
            return 0.0, None
        mean, spread, least = (float(each[regime]) for each in (self.mean, self.spread, self.least))
        distance = (float(scores[rows].mean()) - mean) / spread * min(1, len(rows) / BLOCK) ** 0.5
        if distance < UNLIKE:
            return distance, slice(0, len(scores))
        # Among many blocks some are poor by chance: an odd one is far below the worst in training.
        odd = np.flatnonzero(_block_means(scores[rows]) < least + 2 * UNLIKE * spread)
        if not len(odd) or len(rows) < BLOCK:
            return distance, None
        blocks = len(rows) // BLOCK
        first, last = odd[0] * len(rows) // blocks, (odd[-1] + 1) * len(rows) // blocks
        return distance, slice(int(rows[first]), int(rows[last - 1]) + 1)


def _block_means(scores: Float[np.ndarray, " row"]) -> Float[np.ndarray, " block"]:
    blocks = max(1, len(scores) // BLOCK)
    edges = np.arange(blocks + 1) * len(scores) // blocks
    return np.add.reduceat(scores, edges[:-1], dtype=np.float64) / np.diff(edges)
