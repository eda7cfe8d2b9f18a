"""The networks, run over the latest rows of a stream and the margin that they reach into."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.errors import SeamlineError
from seamline.model.inference import expected_log_lik, tempered
from seamline.model.memo import Memo, weights_fixed
from seamline.model.network import UNBOUNDED, Network, Reach
from seamline.model.scaling import Run
from seamline.model.stream.scaling import Cells, Seen

LogLik = Float[np.ndarray, "row code"]
Best = Float[np.ndarray, " row"]

# Open rows are scored anew at each push. Where a row's score needs no other row's state, so many
# stand for them all, since neighbours see much the same. Windows cost more than rows do.
_OPEN_ROWS, _OPEN_WINDOWS = 48, 12


class Scored(NamedTuple):
    """Rows that were still open. The first `final` now have all the rows that they depend on."""

    #: Tempered, and less each row's largest.
    log_lik: LogLik
    #: That largest, untempered. NaN where a row has too little to go on.
    best: Best
    final: int
    #: If a filter scored them: the mean and the standard deviation of each row's state.
    moments: Float[np.ndarray, "row 2 state"] | None = None

    @staticmethod
    def finite(log_lik: LogLik, best: Best, final: int) -> "Scored":
        """A row too wild to score must not end the stream. It favours no regime, and fits none."""
        if not np.isfinite(log_lik).all():
            wild = ~np.isfinite(log_lik).all(1)
            log_lik[wild], best[wild] = 0, np.finfo(best.dtype).min
        return Scored(log_lik, best, final)


class Scoring:
    """Keeps the scaled rows that later rows' scores depend on."""

    kept: tuple[str, ...] = ("_cells", "_seen", "_first", "_scored")

    def __init__(self, network: Network, columns: int, margins: Reach) -> None:
        self._network, sizes, self.margins = network, network.architecture, margins
        if UNBOUNDED in margins:
            raise SeamlineError(
                "a part of this model depends on rows that are any distance away, which a stream "
                "does not keep. Give that part a reach: the rows to either side that it needs."
            )
        self._around, self._lead = margins
        self._most_open = _OPEN_WINDOWS if sizes.widths else _OPEN_ROWS
        #: How many rows on each side bear on a row's score.
        self.reach = max(1, sum(margins) + max(max(sizes.widths, default=0) // 2, sizes.lags))
        self._cells = np.empty((0, columns), dtype=np.float32)
        self._seen = np.empty((0, columns), dtype=bool)
        self._first = self._scored = 0
        self._memos: dict[torch.device, Memo] = {}

    def push(self, cells: Cells, seen: Seen, finished: int, last: bool) -> Scored:
        """The first `finished` rows are as they will stay. The others come again next time."""
        held, start = len(self._cells) + finished, self._scored - self._first
        cells, seen = np.concatenate([self._cells, cells]), np.concatenate([self._seen, seen])
        stop = held if last else max(start, held - self.reach)
        wanted = rows = np.arange(start, len(cells))
        if not self._lead and len(cells) - stop > self._most_open:
            ages = _evenly(len(cells) - stop, self._most_open)
            rows = np.concatenate([wanted[: stop - start], len(cells) - ages])
        # At least one earlier row, since a transition takes the first that it sees for a run's.
        rows = np.concatenate([np.arange(max(0, start - max(1, self._lead)), start), rows])
        log_lik, best = self._scores(self._run(cells, seen), rows)
        nearest = np.searchsorted(rows[1:] + rows[:-1], 2 * wanted)

        drop = self._margin(stop - self.reach - 1)
        self._cells, self._seen = cells[drop:held].copy(), seen[drop:held].copy()
        self._scored, self._first = self._first + stop, self._first + drop
        return Scored.finite(log_lik[nearest], best[nearest], stop - start)

    def _margin(self, row: int) -> int:
        """The last row up to this at which a stride begins, counting from the stream's first."""
        return max(0, row - row % self._network.encoder.stride)

    @torch.inference_mode()
    def _scores(self, run: Run, rows: Int[np.ndarray, " row"]) -> tuple[LogLik, Best]:
        network = self._network
        with weights_fixed(self._memos.setdefault(network.temper.device, {})):
            if shortcut := network.shortcut():
                log_lik, best = tempered(network, *shortcut([(run, rows)]))
            else:
                log_lik, best = self._by_parts(run, rows)
        return log_lik.numpy(), best.numpy()

    def _by_parts(
        self, run: Run, rows: Int[np.ndarray, " row"]
    ) -> tuple[Float[Tensor, "row code"], Float[Tensor, " row"]]:
        network, device, taken = self._network, self._network.temper.device, torch.from_numpy(rows)
        given = network.observe(run, taken).to(device)
        if self._around or network.encoder.stride > 1:
            first = self._margin(rows[0] - self._around)
            around = network.observe(run, torch.arange(first, len(run))).to(device)
            inner = torch.from_numpy(rows - first).to(device)
            states = network.encoder(around.values, around.seen)
            mean, log_std = (each.index_select(1, inner) for each in states)
        else:
            mean, log_std = network.encoder(given.values, given.seen)
        places = torch.from_numpy(rows[None] + self._first)
        log_lik, best = expected_log_lik(network, given, places, mean, log_std)
        return log_lik[0], best[0]

    def _run(self, cells: Cells, seen: Seen) -> Run:
        channels = self._network.architecture.channels
        if cells.shape[1] == channels:
            return Run(torch.from_numpy(cells), torch.from_numpy(seen))
        whole = seen[:, :channels] & seen[:, channels:].all(1, keepdims=True)
        return Run(*map(torch.from_numpy, (cells[:, :channels], whole, cells[:, channels:])))


@cache
def _evenly(rows: int, count: int) -> Int[np.ndarray, " count"]:
    """From `rows` down to 1."""
    return np.linspace(rows, 1, count).round().astype(np.int64)
