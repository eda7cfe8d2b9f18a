"""The built-in parts of `shapes` as one pass, for scoring rows on the CPU without gradients.

It gives what `terms_at` does at the states' mean. Rows are the last axis, so that every sum and
product runs along them, and the large tensors are changed in place.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seamline.model.densities import HALF_LOG_TAU, bounded
from seamline.model.network import Rows
from seamline.model.scaling import Run
from seamline.model.shapes.parts import (
    FLOOR,
    ProjectionEncoder,
    ViewMap,
    VocabularyTransition,
    WindowDecoder,
    log_vote,
)
from seamline.model.shapes.sliding import Slid, Sliding
from seamline.model.windows import LEAST_SPREAD

Views = Float[Tensor, "view point row"]
Features = Float[Tensor, "view feature row"]

# Entries of the (view, codeword, row) table at a time, so that it stays in the cache.
_TABLE = 1_500_000
# Sums over the table's codewords are vectorised across this many rows.
_LANES = 32
# About how many (row, regime, channel) tensors an emission holds at once.
_OF_CELLS = 4
_BITS_A_NAT = 1 / math.log(2)


class _Map:
    """A `ViewMap`, transposed."""

    def __init__(self, of: ViewMap) -> None:
        weights = of.shift, of.matrix, of.inner, of.outer * of.unit
        self.shift, self._matrix, self._inner, self._outer = (
            each.mT.contiguous() for each in weights
        )

    def add(self, inputs: Tensor, to: Tensor, hidden: Tensor, times: int = 1) -> None:
        """Add all but the shift, in place. `hidden` is written over."""
        to.baddbmm_(self._matrix, inputs, alpha=times)
        torch.bmm(self._inner, inputs, out=hidden)
        to.baddbmm_(self._outer, torch.ops.aten.gelu_(hidden), alpha=times)


class Scorer:
    """It holds the weights as they were when it was made."""

    @torch.no_grad()
    def __init__(
        self, encoder: ProjectionEncoder, transition: VocabularyTransition, emission: WindowDecoder
    ) -> None:
        self._windows, self._emission = encoder.windows, emission
        self._sliding = Sliding(encoder.windows)
        self._encoder, self._decoder = _Map(encoder.map), _Map(emission.map)
        log_std = bounded(emission.log_std).flatten()
        self._of_square, self._of_point = -torch.exp(-2 * log_std) / 2, -HALF_LOG_TAU - log_std

        codewords, weights, normaliser = transition.codebook()
        # In bits, since PyTorch's exp2 takes half the time of its exp.
        self._codewords, self._weights = codewords * _BITS_A_NAT, weights.mT.contiguous()
        self._unit = transition.unit
        entropy = (bounded(encoder.log_std) + HALF_LOG_TAU + 0.5).sum()
        self._of_latent = entropy - normaliser.sum()

        views, hidden, state = encoder.map.outer.shape
        self._sizes = state + 2, state, self._windows.view_size, hidden
        self._entries = views * codewords.shape[1]
        self._block = _LANES * max(1, _TABLE // (_LANES * self._entries))
        regimes, channels = weights.shape[2] - 1, self._windows.channels
        self.numbers_a_row = views * sum(self._sizes) + _OF_CELLS * regimes * channels

    @torch.no_grad()
    def __call__(
        self, pieces: Sequence[tuple[Run, Rows]]
    ) -> tuple[Float[Tensor, "row regime"], Bool[Tensor, " row"]]:
        given, *more = (self._sliding(*piece) for piece in pieces)
        if more:
            given = Slid(*(np.concatenate(each, -1) for each in zip(given, *more, strict=True)))
        features, states, views, hidden, table = self._space(len(given.latent))
        self._fill(views, torch.from_numpy(given.points))
        self._encoder.add(views, states.copy_(self._encoder.shift), hidden)
        self._decoder.add(states, views.sub_(self._decoder.shift), hidden, times=-1)
        of_windows = self._of_windows(views, given.points_seen)
        of_states = self._of_states(states, features, table) * torch.from_numpy(given.latent)

        nearby = given.nearby, given.nearby_seen, given.inputs
        of_row = self._emission.of_row(*(torch.from_numpy(each.T) for each in nearby))
        total = of_windows + self._emission.row_weight * of_row.T + of_states
        scored = given.latent & given.nearby_seen[-self._windows.channels :].any(0)
        return total.T, torch.from_numpy(scored)

    def _space(self, rows: int) -> tuple[Tensor, ...]:
        """One block, which the allocator keeps. It would give several back, to be paged in anew."""
        views = self._windows.views
        counts = [views * size * rows for size in self._sizes]
        # The table takes the place of the views and the hidden layer, which are done with by then.
        first, entries = sum(counts[:2]), self._entries * min(rows, self._block)
        space = torch.empty(max(sum(counts), first + entries), dtype=torch.float32)
        parts = space[: sum(counts)].split(counts)
        return *(each.view(views, -1, rows) for each in parts), space[first:]

    def _fill(self, views: Views, points: Float[Tensor, "point row"]) -> None:
        """The plain views, and then the standardised ones. `points` is written over."""
        windows = self._windows
        plain, standard = views.view(2, len(windows.widths), windows.points, windows.channels, -1)
        plain.copy_(points := points.view_as(plain))
        # By fours, a flat window's mean is exact. Standardising would magnify its rounding.
        sums = plain.unflatten(1, (4, -1)).sum(1).sum(1, keepdim=True)
        torch.sub(plain, sums, alpha=1 / windows.points, out=standard)
        spread = torch.mul(standard, standard, out=points).flatten(1, 2).mean(1)
        standard.div_(spread.sqrt_().add_(LEAST_SPREAD)[:, None, None])

    def _of_windows(
        self, deviations: Views, seen: Bool[np.ndarray, "point row"]
    ) -> Float[Tensor, " row"]:
        _, points, rows = deviations.shape
        if seen.all():
            constant = points * self._of_point.sum()
        else:
            mask = torch.from_numpy(seen.astype(np.float32)).view(-1, points, rows)
            deviations.view(2, *mask.shape).mul_(mask)
            constant = self._of_point.view(2, -1).sum(0) @ mask.sum(1)
        return self._of_square @ deviations.mul_(deviations).sum(1) + constant

    def _of_states(
        self,
        states: Float[Tensor, "view state row"],
        features: Features,
        table: Float[Tensor, " entry"],
    ) -> Float[Tensor, "regime row"]:
        """The transition's log density, and the encoder's entropy. All three are written over."""
        points = torch.div(states, self._unit, out=features[:, :-2])
        features[:, -2], features[:, -1] = torch.mul(points, points, out=states).sum(1), 1
        blocks = [self._mixture_sums(block, table) for block in features.split(self._block, 2)]
        sums, tops = (torch.cat(each, 2) for each in zip(*blocks, strict=True))
        common = sums[:, :1].log().add_(tops, alpha=1 / _BITS_A_NAT).sum(0) + self._of_latent
        return common + log_vote(sums[:, 1:] / sums[:, :1])

    def _mixture_sums(
        self, features: Features, table: Float[Tensor, " entry"]
    ) -> tuple[Float[Tensor, "view sum row"], Float[Tensor, "view 1 row"]]:
        views, _, rows = features.shape
        table = table[: self._entries * rows].view(views, -1, rows)
        top = torch.bmm(self._codewords, features, out=table).amax(1, keepdim=True)
        table.sub_(top).clamp_(min=FLOOR * _BITS_A_NAT).exp2_()
        return torch.bmm(self._weights, table), top
