"""A stream's scores from the switching filter, which goes on from what it last believed."""

import numpy as np
import torch

from seamline.model.dynamics.tied.network import Tied
from seamline.model.dynamics.tied.scoring import no_beliefs, scored
from seamline.model.memo import weights_fixed
from seamline.model.network import Reach
from seamline.model.stream.scaling import Cells, Seen
from seamline.model.stream.scoring import Scored, Scoring


class Filtering(Scoring):
    """Keeps only the last row, whose scores need the next one's inputs."""

    kept = ("_cells", "_seen", "_beliefs")

    def __init__(self, network: Tied, columns: int, margins: Reach, partial: bool) -> None:
        super().__init__(network, columns, margins)
        self._tied, self._partial, self._beliefs = network, partial, no_beliefs(network)

    @torch.no_grad()
    def push(self, cells: Cells, seen: Seen, finished: int, last: bool) -> Scored:
        held, network = len(self._cells) + finished, self._tied
        cells, seen = np.concatenate([self._cells, cells]), np.concatenate([self._seen, seen])
        final = held if last else max(0, held - 1)
        self._cells, self._seen = cells[final:held].copy(), seen[final:held].copy()
        run, rows = self._run(cells, seen), range(len(cells))
        with weights_fixed(self._memos.setdefault(network.temper.device, {})):
            log_lik, best, moments = scored(network, run, rows, self._beliefs, final, self._partial)
        return Scored.finite(log_lik.numpy(), best.numpy(), final)._replace(moments=moments.numpy())
