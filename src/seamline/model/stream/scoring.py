"""The networks, run over the latest rows of a stream and the margin that they reach into."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from seamline.model.inference import expected_log_lik
from seamline.model.network import Network
from seamline.model.scaling import Run
from seamline.model.stream.scaling import Cells, Seen


class Scored(NamedTuple):
    """Rows that were still open. The first `final` now have all the rows that they depend on."""

    #: Tempered, and less each row's largest.
    log_lik: Float[np.ndarray, "row code"]
    #: That largest, untempered. NaN where a row has too little to go on.
    best: Float[np.ndarray, " row"]
    final: int


class Scoring:
    """Keeps the scaled rows that later rows' scores depend on."""

    kept = ("_cells", "_seen", "_first", "_scored")

    def __init__(self, network: Network, columns: int) -> None:
        self._network, sizes = network, network.architecture
        #: How many rows on each side bear on a row's score.
        self.reach = network.reach + max(max(sizes.widths, default=0) // 2, sizes.lags)
        self._cells = np.empty((0, columns), dtype=np.float32)
        self._seen = np.empty((0, columns), dtype=bool)
        self._first = self._scored = 0

    @torch.inference_mode()
    def push(self, cells: Cells, seen: Seen, finished: int, last: bool) -> Scored:
        """The first `finished` rows are as they will stay. The others come again next time."""
        network, stride = self._network, self._network.encoder.stride
        held = len(self._cells) + finished
        cells, seen = np.concatenate([self._cells, cells]), np.concatenate([self._seen, seen])
        start = self._scored - self._first
        margin = max(0, start - network.reach)
        rows = torch.arange(margin - margin % stride, len(cells))
        given = network.observe(self._run(cells, seen), rows)
        skip = start - margin + margin % stride
        log_lik, best, _ = expected_log_lik(network, given, rows[None] + self._first, skip)

        final = max(0, held - start - (0 if last else self.reach))
        self._scored += final
        # Strides are counted from the stream's first row.
        drop = max(0, start + final - self.reach) // stride * stride
        self._cells, self._seen = cells[drop:held].copy(), seen[drop:held].copy()
        self._first += drop
        return _finite(log_lik[0].numpy(), best[0].numpy(), final)

    def _run(self, cells: Cells, seen: Seen) -> Run:
        channels = self._network.architecture.channels
        if cells.shape[1] == channels:
            return Run(torch.from_numpy(cells), torch.from_numpy(seen))
        whole = seen[:, :channels] & seen[:, channels:].all(1, keepdims=True)
        return Run(*map(torch.from_numpy, (cells[:, :channels], whole, cells[:, channels:])))


def _finite(
    log_lik: Float[np.ndarray, "row code"], best: Float[np.ndarray, " row"], final: int
) -> Scored:
    """A row too wild to score must not end the stream. It favours no regime, and fits none."""
    if not np.isfinite(log_lik).all():
        wild = ~np.isfinite(log_lik).all(1)
        log_lik[wild], best[wild] = 0, np.finfo(best.dtype).min
    return Scored(np.ascontiguousarray(log_lik), best, final)
