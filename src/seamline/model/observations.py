"""What one step of a model observes: a row, or the windows around a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seamline.model.scaling import Run


@dataclass
class Steps:
    """A batch of runs, padded to one length."""

    values: Float[Tensor, "batch time observed"]
    seen: Bool[Tensor, "batch time observed"]
    #: Steps whose latent state counts: not padding, and not a window with too little to go on.
    latent: Bool[Tensor, "batch time"]
    lengths: Int[Tensor, " batch"]

    def to(self, device: torch.device) -> "Steps":
        return Steps(*(tensor.to(device) for tensor in vars(self).values()))

    @staticmethod
    def join(runs: Sequence["Steps"]) -> "Steps":
        """One batch from batches of one run each."""
        return Steps(
            pad_sequence([run.values[0] for run in runs], batch_first=True),
            pad_sequence([run.seen[0] for run in runs], batch_first=True),
            pad_sequence([run.latent[0] for run in runs], batch_first=True),
            torch.cat([run.lengths for run in runs]),
        )


@dataclass(frozen=True)
class Rows:
    """A step observes its row."""

    channels: int

    @property
    def observed(self) -> int:
        return self.channels

    def __call__(self, run: Run, rows: Int[Tensor, " time"]) -> Steps:
        latent = torch.ones(1, len(rows), dtype=torch.bool)
        return Steps(
            run.values[rows][None], run.seen[rows][None], latent, torch.tensor([len(rows)])
        )


@dataclass(frozen=True)
class Windows:
    """A step observes windows centred on its row, then `lags` rows on each side, then the row.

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

    def __call__(self, run: Run, rows: Int[Tensor, " time"]) -> Steps:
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
        return Steps(
            torch.cat(values, 1)[None],
            torch.cat([points_seen, points_seen, nearby_seen.flatten(1)], 1)[None],
            (coverage[:, -1].mean(1) > 0.5).all(1)[None],
            torch.tensor([len(rows)]),
        )

    def views_of(self, observed: Tensor) -> Float[Tensor, "*step view point"]:
        return observed[..., : self.views * self.view_size].unflatten(-1, (self.views, -1))

    def side_of(self, observed: Tensor, side: int) -> Float[Tensor, "*step lag_channel"]:
        """The rows before the step's own (side 0) or after it (side 1)."""
        first = self.views * self.view_size + side * self.lags * self.channels
        return observed[..., first : first + self.lags * self.channels]

    def row_of(self, observed: Tensor) -> Float[Tensor, "*step channel"]:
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
