"""The encoder `gru`, which is also the worked example of a part with arguments of its own."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from seamline.checks import check_whole
from seamline.model.architecture import Architecture
from seamline.model.densities import bounded
from seamline.model.dynamics.parts import first_embedding
from seamline.model.parts import Encoder, Seen, States, Values, register

_FIRST_LOG_STD = -1.5


@register("gru")
class GruEncoder(Encoder):
    """Two GRUs read towards each row, from `reach` rows before it and from as many after it.

    They start afresh for each row. So the reach is exact, and all rows are read at once.
    """

    only_for = "dynamics"

    def __init__(self, architecture: Architecture, layers: int = 1, reach: int = 6) -> None:
        super().__init__(architecture)
        size, hidden, state = architecture.observed, architecture.hidden, architecture.state
        self.reach = check_whole("model.encoder.reach", reach, 1, 64)
        check_whole("model.encoder.layers", layers, 1, 8)
        half = -(-hidden // 2)
        self.past, self.future = (nn.GRU(2 * size, half, layers) for _ in range(2))
        self.last = nn.Linear(2 * half, 2 * state)
        # It starts by copying the row into the state.
        self.direct = nn.Parameter(first_embedding(state, size).T)
        with torch.no_grad():
            self.last.weight.mul_(0.1)
            self.last.bias.zero_()

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        # Past either end, as in the padding of a batch, cells are zero and not seen.
        cells = pad(torch.cat([values, seen.to(values.dtype)], 2), (0, 0, self.reach, self.reach))
        around = cells.unfold(1, 2 * self.reach + 1, 1).flatten(0, 1).permute(2, 0, 1)
        past = _last_output(self.past, around[: self.reach + 1])
        future = _last_output(self.future, around[self.reach :].flip(0))
        found = self.last(torch.cat([past, future], 1)).unflatten(0, values.shape[:2])
        mean, log_std = found.float().chunk(2, dim=2)
        return mean + values @ self.direct, bounded(log_std + _FIRST_LOG_STD)


def _last_output(gru: nn.GRU, rows: Float[Tensor, "lag row cell"]) -> Float[Tensor, "row hidden"]:
    return gru(rows)[1][-1]
