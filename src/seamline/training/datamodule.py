"""Minibatches of runs. Each is a function of the seed, the rank and the step alone."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from pytorch_lightning import LightningDataModule
from torch.nn.utils.rnn import pad_sequence

from seamline.data import Series
from seamline.model.network import Batch
from seamline.model.observations import Steps
from seamline.model.scaling import Run
from seamline.training.begin import Beginning
from seamline.training.plan import Schedule

_KEPT_CELLS = 50_000_000
_PATCH = 64


class Batches:
    """A run longer than its share of a batch is thinned or cropped, which bounds a step's cost."""

    def __init__(
        self,
        runs: Sequence[Series],
        beginning: Beginning,
        schedule: Schedule,
        partial: bool,
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        self._runs, self._guides, self._network = runs, beginning.guides, beginning.network
        self._sizes = beginning.network.architecture
        self._schedule, self._partial, self._rank = schedule, partial, rank
        self._own = _shard(range(len(runs)), rank, ranks)
        self._guided = _shard(sorted(self._guides), rank, ranks)
        self._kept: dict[int, tuple[Run, Steps | None]] = {}
        self._room = _KEPT_CELLS
        self._whole: tuple[list[int], bool, Batch] | None = None
        # `dynamics` learns best from whole runs, `shapes` from a few steps of many.
        usual = 64 if self._sizes.widths else np.median([len(run) for run in runs])
        self._count = int(np.clip(schedule.batch_steps // usual, 1, schedule.batch_size))

    def at(self, step: int) -> Batch:
        rng = np.random.default_rng([self._schedule.seed, self._rank, step])
        holding = step < self._schedule.hold_steps and len(self._guided) > 0
        pool = self._guided if holding else self._own
        chosen = sorted(rng.choice(pool, min(self._count, len(pool)), replace=False).tolist())
        # Where all the data fits in one batch, every batch is the same.
        if self._whole is None or self._whole[:2] != (chosen, holding):
            batch = self._batch(chosen, holding, rng)
            if batch.steps.lengths.tolist() != [len(self._runs[index]) for index in chosen]:
                return batch
            self._whole = chosen, holding, batch
        return self._whole[2]

    def _batch(self, chosen: list[int], holding: bool, rng: np.random.Generator) -> Batch:
        lengths = np.array([len(self._runs[index]) for index in chosen])
        # Runs share the batch by their length, but each needs some steps in every regime.
        shares = self._schedule.batch_steps * lengths // lengths.sum()
        shares = np.minimum(lengths, np.maximum(shares, 16 * self._sizes.regimes))
        stride = int(np.ceil((lengths / shares).max()))
        if self._sizes.free:
            stride = min(stride, max(1, self._sizes.min_length // 2) if self._sizes.widths else 1)
            rows = [_crop(*sizes, stride, rng) for sizes in zip(lengths, shares, strict=True)]
            cropped = bool((shares * stride < lengths).any())
        else:
            rows = [self._thin(*sizes, rng) for sizes in zip(chosen, lengths, shares, strict=True)]
            cropped = False
        steps = Steps.join(
            [self._steps(index, own) for index, own in zip(chosen, rows, strict=True)]
        )
        held = None
        if holding:
            paths = [self._guides[at].regime_at(own) for at, own in zip(chosen, rows, strict=True)]
            held = pad_sequence([torch.from_numpy(path) for path in paths], batch_first=True)
        weights = (
            np.full(len(rows), stride) if self._sizes.free else lengths / steps.lengths.numpy()
        )
        return Batch(
            steps, torch.from_numpy(weights).float(), stride, self._partial or cropped, held
        )

    def _thin(
        self, index: int, length: int, share: int, rng: np.random.Generator
    ) -> Int[np.ndarray, " step"]:
        """Patches from all along a run, which keep the order and the proportions of its regimes."""
        if share == length:
            return np.arange(length)
        patch = 1 if self._sizes.widths else min(_PATCH, share // 4 + 1)
        marks = np.linspace(0, length, share // patch + 1).astype(np.int64)
        firsts = [rng.integers(marks[:-1], marks[1:] - patch + 1)]
        if guide := self._guides.get(index):
            # A segment that the patches skip would have to claim rows of its neighbours.
            edges = np.array([*guide.firsts, length])
            for brief in np.flatnonzero(np.diff(edges) < 4 * marks[1]):
                firsts.append(rng.integers(edges[brief], edges[brief + 1], 4))
        return np.unique(np.minimum(np.concatenate(firsts)[:, None] + np.arange(patch), length - 1))

    def _steps(self, index: int, rows: Int[np.ndarray, " step"]) -> Steps:
        run, whole = self._kept.get(index) or (
            self._network.scaling(self._runs[index].values),
            None,
        )
        if whole is not None and len(rows) == len(run):
            return whole
        steps = self._sizes.observer(run, torch.from_numpy(rows))
        if not self._sizes.widths:
            # The first steps of a patch do not follow from the steps before them.
            jumps = np.flatnonzero(np.diff(rows) > 1) + 1
            after = jumps[:, None] + np.arange(self._network.transition.reach)
            steps.latent[0, after.clip(max=len(rows) - 1).ravel()] = False
        elif guide := self._guides.get(index):
            steps.latent &= torch.from_numpy(
                guide.is_clear(rows, len(run), max(self._sizes.widths))
            )
        if index not in self._kept and self._room > 0:
            whole = steps if len(rows) == len(run) else None
            self._room -= run.values.numel() + (0 if whole is None else whole.values.numel())
            self._kept[index] = run, whole
        return steps


def _shard(indices: Sequence[int], rank: int, ranks: int) -> Int[np.ndarray, " run"]:
    """With fewer runs than ranks, all ranks take all runs, and draw different steps from them."""
    return np.array(indices[rank::ranks] if len(indices) >= ranks else indices, dtype=np.int64)


def _crop(
    length: int, share: int, stride: int, rng: np.random.Generator
) -> Int[np.ndarray, " step"]:
    # Crops may hang over either end, so that the ends are seen as often as the middle is.
    span = min(length, share * stride)
    first = int(np.clip(rng.integers(-span // 2, length - span // 2 + 1), 0, length - span))
    return np.arange(first + rng.integers(min(stride, span)), first + span, stride)


class RunsModule(LightningDataModule):
    """An endless stream of batches, from the step at which training stands."""

    def __init__(self, runs: Sequence[Series], schedule: Schedule, partial: bool) -> None:
        super().__init__()
        self._arguments = runs, schedule, partial

    def train_dataloader(self) -> "RunsModule":
        return self

    def __iter__(self) -> Iterator[Batch]:
        trainer: Any = self.trainer
        runs, schedule, partial = self._arguments
        beginning, ranks = (
            trainer.lightning_module.beginning,
            (trainer.global_rank, trainer.world_size),
        )
        batches = Batches(runs, beginning, schedule, partial, *ranks)
        return map(batches.at, count(trainer.global_step))
