"""The best way to cut one run into each number of segments, given every segment's evidence."""

import numpy as np
from jaxtyping import Float, Int


class Partitions:
    """Dynamic programming over a stretch of edges, carried as far as it is asked."""

    def __init__(
        self, table: Float[np.ndarray, "edge edge"], edges: Int[np.ndarray, " edge"], shortest: int
    ) -> None:
        # Transposed, so that the search over first edges runs along memory.
        self._table = np.where(edges[:, None] - edges >= shortest, table.T, -np.inf)
        self._best = self._table[:, 0]
        self._previous: list[Int[np.ndarray, " edge"]] = []
        self._whole = table[0, -1]
        self._gains = [0.0]

    def gain(self, segments: int) -> float:
        """The evidence of the best cut, less that of no cut; -inf where there is no room."""
        while len(self._gains) < segments and np.isfinite(self._gains[-1]):
            options = self._table + self._best
            self._previous.append(options.argmax(1))
            self._best = options[np.arange(len(options)), self._previous[-1]]
            self._gains.append(self._best[-1] - self._whole)
        return self._gains[min(segments, len(self._gains)) - 1]

    def labels(self, segments: int) -> Int[np.ndarray, " block"]:
        """The best cut into `segments`, or an even one where there is no room."""
        edge = blocks = len(self._table) - 1
        if not np.isfinite(self.gain(segments)):
            return np.arange(blocks) * segments // blocks
        labels = np.zeros(blocks, dtype=np.int64)
        for previous in reversed(self._previous[: segments - 1]):
            edge = previous[edge]
            labels[edge:] += 1
        return labels
