"""Batches of a fixed size. A run longer than its share of one is thinned or cropped."""

from collections.abc import Sequence

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from seamline.config import ModelConfig
from seamline.data import Series
from seamline.init.build import Initialised
from seamline.model.elbo import Batch
from seamline.model.network import Rows
from seamline.model.observations import Observations
from seamline.model.scaling import Run

_KEPT_CELLS = 50_000_000
_FEWEST_A_REGIME = 16


class Batches:
    """`size` is how many runs go into one batch."""

    def __init__(
        self, runs: Sequence[Series], start: Initialised, config: ModelConfig, partial: bool
    ) -> None:
        self._runs, self._paths, self._network = runs, start.paths, start.network
        self._observations, self._partial = config.batch_steps, partial
        self._kept: dict[int, tuple[Run, Observations | None]] = {}
        self._room = _KEPT_CELLS
        self._whole: tuple[list[int], bool, Batch] | None = None
        wanted = self._network.observations_a_run([len(run) for run in runs])
        self.size = int(np.clip(config.batch_steps // wanted, 1, config.batch_size))

    def of(self, chosen: list[int], holding: bool, rng: np.random.Generator) -> Batch:
        """A batch of these runs. `holding` fixes their regimes to the initial segmentation."""
        # Where all the data fits in one batch, every batch is the same.
        if self._whole is None or self._whole[:2] != (chosen, holding):
            batch = self._batch(chosen, holding, rng)
            if batch.observations.lengths.tolist() != [len(self._runs[index]) for index in chosen]:
                return batch
            self._whole = chosen, holding, batch
        return self._whole[2]

    def _batch(self, chosen: list[int], holding: bool, rng: np.random.Generator) -> Batch:
        lengths, prior = np.array([len(self._runs[index]) for index in chosen]), self._network.prior
        # Runs share the batch by their length, but each needs some rows in every regime.
        shares = self._observations * lengths // lengths.sum()
        shares = np.minimum(lengths, np.maximum(shares, _FEWEST_A_REGIME * prior.regimes))
        stride, partial = int(np.ceil((lengths / shares).max())), self._partial
        if prior.recurs:
            stride = min(stride, self._network.largest_stride())
            rows = [_crop(*sizes, stride, rng) for sizes in zip(lengths, shares, strict=True)]
            weights = np.full(len(rows), stride)
            partial |= bool((shares * stride < lengths).any())
        else:
            rows = [self._thin(*sizes, rng) for sizes in zip(chosen, lengths, shares, strict=True)]
            weights = lengths / [len(each) for each in rows]
        pairs, held = list(zip(chosen, rows, strict=True)), None
        if holding:
            paths = [torch.from_numpy(self._paths[index].regime_at(own)) for index, own in pairs]
            held = pad_sequence(paths, batch_first=True)
        each, jacobians = zip(*(self._observe(*pair) for pair in pairs), strict=True)
        given, jacobian = Observations.join(each), float(weights @ jacobians)
        return Batch(given, torch.from_numpy(weights).float(), stride, partial, held, jacobian)

    def _thin(self, index: int, length: int, share: int, rng: np.random.Generator) -> Rows:
        """Patches from all along a run, which keep the order and the proportions of its regimes."""
        if share == length:
            return np.arange(length)
        patch = self._network.patch_rows(share)
        marks = np.linspace(0, length, share // patch + 1).astype(np.int64)
        firsts = [rng.integers(marks[:-1], marks[1:] - patch + 1)]
        if path := self._paths.get(index):
            # A segment that the patches skip would have to claim rows of its neighbours.
            edges = np.array([*path.firsts, length])
            for brief in np.flatnonzero(np.diff(edges) < 4 * marks[1]):
                firsts.append(rng.integers(edges[brief], edges[brief + 1], 4))
        return np.unique(np.minimum(np.concatenate(firsts)[:, None] + np.arange(patch), length - 1))

    def _observe(self, index: int, rows: Rows) -> tuple[Observations, float]:
        """And their `log_jacobian`."""
        network = self._network
        run, whole = self._kept.get(index) or (network.scaled(self._runs[index]), None)
        if whole is not None and len(rows) == len(run):
            return whole, network.log_jacobian(run, run.seen)
        given = network.observe(run, torch.from_numpy(rows))
        given.latent &= torch.from_numpy(
            network.usable_states(rows, len(run), self._paths.get(index))
        )
        if index not in self._kept and self._room > 0:
            whole = given if len(rows) == len(run) else None
            self._room -= run.values.numel() + (0 if whole is None else whole.values.numel())
            self._kept[index] = run, whole
        return given, network.log_jacobian(run, given.seen[0])


def _crop(length: int, share: int, stride: int, rng: np.random.Generator) -> Rows:
    # Crops may hang over either end, so that the ends are seen as often as the middle is.
    span = min(length, share * stride)
    first = int(np.clip(rng.integers(-span // 2, length - span // 2 + 1), 0, length - span))
    return np.arange(first + rng.integers(min(stride, span)), first + span, stride)
