"""What `shapes` observes at a row: windows around it, at several widths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from seamline.model.observations import Observations
from seamline.model.scaling import Run

#: The most windows that a codebook is fitted to.
MOST_WINDOWS = 16_384
#: Added to the spread that a window is standardised by, which may be none.
LEAST_SPREAD = 1e-4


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

    @property
    def nearby(self) -> Int[np.ndarray, " near"]:
        """From a row to those before and after it, the farthest first, and to itself."""
        distances = np.arange(self.lags, 0, -1)
        return np.concatenate([-distances, distances, [0]])

    @property
    def pools(self) -> tuple[Int[np.ndarray, "width point"], list[int]]:
        """From a row to the first that each point averages; and how many, at each width."""
        widths = np.array(self.widths)[:, None]
        firsts = np.arange(self.points) * widths // self.points - widths // 2
        return firsts, [max(1, width // self.points) for width in self.widths]

    def __call__(self, run: Run, rows: Int[Tensor, " time"]) -> Observations:
        # The indices are worked out in NumPy, whose calls cost far less than PyTorch's.
        at, widest = rows.numpy()[:, None], max(self.widths)
        around = mirrored(at + np.arange(widest) - widest // 2, len(run))
        shape = (len(rows), len(self.widths), self.points, self.channels)
        plain = self._pool(_taken(run.values, around)).view(shape)
        centred = plain - plain.mean(2, keepdim=True)
        standard = centred / (centred.square().mean((2, 3), keepdim=True).sqrt() + LEAST_SPREAD)
        points_seen, latent = self._coverage(run.seen.numpy().take(around, 0))

        # A side counts only if it is whole.
        nearby = mirrored(at + self.nearby, len(run))
        nearby_seen = run.seen.numpy().take(nearby, 0)
        nearby_seen[at[:, 0] < self.lags, : self.lags] = False
        nearby_seen[at[:, 0] >= len(run) - self.lags, self.lags : -1] = False
        values = [plain, standard, _taken(run.values, nearby)]
        seen = [points_seen, points_seen, nearby_seen.reshape(len(rows), -1)]
        return Observations(
            torch.cat([each.flatten(1) for each in values], 1)[None],
            torch.from_numpy(np.concatenate(seen, 1)[None]),
            torch.from_numpy(latent[None]),
            torch.tensor([len(rows)]),
            None if run.inputs is None else _taken(run.inputs, nearby).flatten(1)[None],
        )

    def _coverage(
        self, seen: Bool[np.ndarray, "time row channel"]
    ) -> tuple[Bool[np.ndarray, "time point"], Bool[np.ndarray, " time"]]:
        """Which points have a value, and where most of each channel's widest window has."""
        if seen.all():
            whole = np.ones((len(seen), len(self.widths) * self.view_size), dtype=bool)
            return whole, whole[:, 0].copy()
        coverage = self._pool(torch.from_numpy(seen).float())
        latent = (coverage[:, -self.points :].mean(1) > 0.5).all(1)
        return (coverage > 0).flatten(1).numpy(), latent.numpy()

    def views_of(self, observed: Tensor) -> Float[Tensor, "*row view point"]:
        return observed[..., : self.views * self.view_size].unflatten(-1, (self.views, -1))

    def side_of(self, observed: Tensor, side: int) -> Float[Tensor, "*row lag_channel"]:
        """The rows before the observation's own (side 0) or after it (side 1).

        Like `row_of`, it counts from the end, so the views may be left off.
        """
        first = -((2 - side) * self.lags + 1) * self.channels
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
        for index, (firsts, count) in enumerate(zip(*self.pools, strict=True)):
            for point, first in enumerate((widest // 2 + firsts).tolist()):
                pooling[first : first + count, index, point] = 1 / count
        return pooling.flatten(1)


def _taken(table: Float[Tensor, "row column"], rows: Int[np.ndarray, "time near"]) -> Tensor:
    return torch.from_numpy(table.numpy().take(rows, 0))


def mirrored(rows: Int[np.ndarray, "*shape"], length: int) -> Int[np.ndarray, "*shape"]:
    """Rows past either end, reflected back into the run."""
    return np.maximum(length - 1 - abs(length - 1 - abs(rows)), 0)
