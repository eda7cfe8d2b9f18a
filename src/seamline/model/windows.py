"""What `shapes` observes at a row: windows around it, at several widths."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from seamline.model.observations import Observations
from seamline.model.scaling import Run

#: The most windows that a codebook is fitted to.
MOST_WINDOWS = 16_384


@dataclass(frozen=True)
class Windows:
    """An observation holds windows centred on a row, then `lags` rows on each side, then the row.

    Each width gives two views: the window as it is, and standardised within itself. Every view is
    averaged or stretched to the same number of points, so that all are handled as one tensor.
    """

    channels: int
    widths: tuple[int, ...]
    lags: int = 0

    @property
    def views(self) -> int:
        return 2 * len(self.widths)

    @property
    def points(self) -> int:
        return 16 if self.channels <= 2 else 8 if self.channels <= 16 else 4

    @property
    def view_size(self) -> int:
        return self.points * self.channels

    @property
    def observed(self) -> int:
        return self.views * self.view_size + (2 * self.lags + 1) * self.channels

    def __call__(self, run: Run, rows: Int[Tensor, " time"]) -> Observations:
        widest = max(self.widths)
        around = _mirrored(rows[:, None] + torch.arange(widest) - widest // 2, len(run))
        shape = (len(rows), len(self.widths), self.points, self.channels)
        plain = self._pool(run.values[around]).view(shape)
        centred = plain - plain.mean(2, keepdim=True)
        standard = centred / (centred.square().mean((2, 3), keepdim=True).sqrt() + 1e-4)
        coverage = self._pool(run.seen[around].float()).view(shape)
        points_seen = (coverage > 0).flatten(1)

        # Before the row and after it, the farthest first; a side counts only if it is whole.
        distances = torch.arange(self.lags, 0, -1)
        nearby = rows[:, None] + torch.cat(
            [-distances, distances, torch.zeros(1, dtype=torch.long)]
        )
        nearby_seen = run.seen[nearby := _mirrored(nearby, len(run))]
        nearby_seen[rows < self.lags, : self.lags] = False
        nearby_seen[rows >= len(run) - self.lags, self.lags : -1] = False
        values = [plain.flatten(1), standard.flatten(1), run.values[nearby].flatten(1)]
        return Observations(
            torch.cat(values, 1)[None],
            torch.cat([points_seen, points_seen, nearby_seen.flatten(1)], 1)[None],
            (coverage[:, -1].mean(1) > 0.5).all(1)[None],
            torch.tensor([len(rows)]),
            None if run.inputs is None else run.inputs[nearby].flatten(1)[None],
        )

    def views_of(self, observed: Tensor) -> Float[Tensor, "*row view point"]:
        return observed[..., : self.views * self.view_size].unflatten(-1, (self.views, -1))

    def side_of(self, observed: Tensor, side: int) -> Float[Tensor, "*row lag_channel"]:
        """The rows before the observation's own (side 0) or after it (side 1)."""
        first = self.views * self.view_size + side * self.lags * self.channels
        return observed[..., first : first + self.lags * self.channels]

    def row_of(self, observed: Tensor) -> Float[Tensor, "*row channel"]:
        return observed[..., -self.channels :]

    def _pool(
        self, around: Float[Tensor, "time row channel"]
    ) -> Float[Tensor, "time point channel"]:
        return (around.mT @ self._pooling).mT.contiguous()

    @cached_property
    def _pooling(self) -> Float[Tensor, "row point"]:
        widest = max(self.widths)
        pooling = torch.zeros(widest, len(self.widths), self.points)
        for index, width in enumerate(self.widths):
            for point in range(self.points):
                first = widest // 2 - width // 2 + point * width // self.points
                count = max(1, width // self.points)
                pooling[first : first + count, index, point] = 1 / count
        return pooling.flatten(1)


def _mirrored(rows: Int[Tensor, "*shape"], length: int) -> Int[Tensor, "*shape"]:
    """Rows past either end, reflected back into the run."""
    return (length - 1 - (length - 1 - rows.abs()).abs()).clamp(min=0)
