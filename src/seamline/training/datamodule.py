"""The runs, as Lightning takes them."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule, Trainer

from seamline.data import Series, drop_constant, match_columns, read_lazily
from seamline.model.elbo import Batch
from seamline.training.batches import Batches


class SeamlineDataModule(LightningDataModule):
    """Runs for a `SeamlineModule`. `data` is anything that `seamline.read` takes or returns."""

    def __init__(self, data: Any) -> None:
        super().__init__()
        self._read = read_lazily(data)
        self.runs = drop_constant(self._read)

    def keep(self, columns: list[str]) -> None:
        """Give a model that is already trained its own channels."""
        if self.runs[0].columns != columns:
            self.runs = match_columns(self._read, columns)

    @property
    def training_runs(self) -> Sequence[Series]:
        return self.runs

    def train_dataloader(self) -> "_Epochs":
        assert self.trainer is not None
        return _Epochs(self.trainer, self.training_runs)


class _Epochs:
    """Each batch is a function of the seed, the rank and the step alone, so resuming is exact."""

    def __init__(self, trainer: Trainer, runs: Sequence[Series]) -> None:
        module: Any = trainer.lightning_module
        self._trainer, self._module = trainer, module
        self._batches = Batches(runs, module.start, module.config, module.task.partial)
        self._all, self._started = map(self._share, (range(len(runs)), sorted(module.start.paths)))

    def __len__(self) -> int:
        return self._module.config.patience * self._trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[Batch]:
        # Lightning takes an epoch's worth. The step is read at the first batch, when it is settled.
        trainer, module = self._trainer, self._module
        for index in count(trainer.global_step * trainer.accumulate_grad_batches):
            rng = np.random.default_rng([module.task.seed, trainer.global_rank, index])
            holding = index < module.hold_steps and len(self._started) > 0
            pool = self._started if holding else self._all
            chosen = rng.choice(pool, min(self._batches.size, len(pool)), replace=False)
            yield self._batches.of(sorted(chosen.tolist()), holding, rng)

    def _share(self, indices: Sequence[int]) -> np.ndarray:
        """With fewer runs than ranks, all ranks take all runs, and draw different rows of them."""
        rank, ranks = self._trainer.global_rank, self._trainer.world_size
        return np.array(indices[rank::ranks] if len(indices) >= ranks else indices, dtype=np.int64)
