"""The runs, as Lightning takes them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from pytorch_lightning import LightningDataModule
from torch.utils.data import Subset

from seamline.checks import check_positive
from seamline.config import ModelConfig, TaskConfig, TrainConfig
from seamline.data import Series, drop_constant, match_columns, read_lazily, with_known
from seamline.data.cache import map_runs
from seamline.data.categories import Categories, one_hot
from seamline.data.labelled import labelled
from seamline.data.resampling import at_rate, common_rate
from seamline.errors import SeamlineError
from seamline.init.build import Initialised
from seamline.init.labelled.labels import Labels
from seamline.init.labelled.start import labels_for
from seamline.model.elbo import Batch
from seamline.training.batches import Batches
from seamline.training.held_labels import hold_out

# More would slow every epoch, and add little to the precision of their mean.
_MOST_HELD_OUT = 32


class SeamlineDataModule(LightningDataModule):
    """Runs for a `SeamlineModule`.

    Args:
        data: Anything that `seamline.read` takes or returns.
        holdout: The share of the runs, rounded down, that is kept out of training for `val/elbo`.
            With labels, this share of the labelled runs is held out for a while instead.
        known: Known regimes, as for `seamline.fit`.
        background: The name of the blank rows of labelled runs, as for `seamline.fit`.
    """

    def __init__(
        self,
        data: Any,
        holdout: float = TrainConfig.holdout,
        *,
        known: Any = None,
        background: str | None = None,
    ) -> None:
        super().__init__()
        if isinstance(holdout, bool) or holdout != 0:
            check_positive("holdout", holdout, below=1)
        self.allow_zero_length_dataloader_with_multiple_devices = True
        #: The runs as they were read, before a model has chosen its channels.
        self.series = with_known(read_lazily(data), known, background)
        self._take(drop_constant(self.series), common_rate(self.series))
        self.holdout = float(holdout)
        #: Set by `read_labels`, if there are labels or an order.
        self.labels: Labels | None = None

    def state_dict(self) -> dict[str, Any]:
        return {"holdout": self.holdout}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.holdout = state_dict["holdout"]

    def keep(
        self, columns: list[str], categories: Categories, inputs: list[str], rate: float | None
    ) -> None:
        """Give a model that is already trained its own channels, inputs and rate."""
        own = self.columns, self.categories, self.runs[0].input_columns
        if own != (columns, categories, inputs):
            self._take(
                match_columns(self.series, columns, inputs=inputs, categories=categories), rate
            )
        elif rate != self.rate:
            self._take(self._matched, rate)

    def _take(self, runs: Sequence[Series], rate: float | None) -> None:
        """The networks see all runs at one rate, and a channel for each category."""
        self.columns, self.categories = runs[0].columns, runs[0].categories
        self.labelled, self.reading = labelled(runs), dict(runs[0]._read_with)
        self._matched, self.rate, runs = runs, rate, at_rate(runs, rate)
        self.runs = map_runs(runs, one_hot) if self.categories else runs

    def has_labels(self, task: TaskConfig) -> bool:
        return task.has_sequence or bool(self.labelled)

    def read_labels(
        self, task: TaskConfig, model: ModelConfig, trained: Initialised | None, fitting: bool
    ) -> None:
        """For a new model, or one that is `trained` already."""
        if self.has_labels(task):
            self.labels = self.labels or labels_for(self.runs, task, model, trained)
        elif fitting and trained and trained.names and not task.names:
            raise SeamlineError(
                "this model learned from known regimes, and would forget them if it trained on "
                "without any. Give some, as known=..."
            )

    @property
    def first_labels(self) -> Labels | None:
        """Those that are not held out, which are all that the start may see."""
        return self.labels and hold_out(self.labels, self.runs, self.holdout).rest

    @property
    def held_out(self) -> list[int]:
        """Evenly spaced, and the same for every seed, so that a sweep's jobs can be compared."""
        if self.labels:
            return []
        total = len(self.runs)
        held = min(int(round(self.holdout * total, 6)), total - 1, _MOST_HELD_OUT)
        return [(2 * index + 1) * total // (2 * held) for index in range(held)]

    @property
    def training_runs(self) -> Sequence[Series]:
        return self._subset(sorted(set(range(len(self.runs))) - set(self.held_out)))

    def _subset(self, indices: list[int]) -> Any:
        return Subset(self.runs, indices)  # type: ignore[arg-type]  # runs on disk stay there

    def train_dataloader(self) -> "_Epochs":
        return _Epochs(self.trainer)

    def val_dataloader(self) -> Any:
        return _HeldOut(self.trainer, self._subset(self.held_out)) if self.held_out else []

    def test_dataloader(self) -> range:
        """As for predicting, but with an index on every rank, since they meet at the end."""
        return self._share(max(len(self.series), self.trainer.world_size if self.trainer else 1))

    def predict_dataloader(self) -> range:
        """A batch is the index of one run. Unlike a `DistributedSampler`, this repeats none."""
        return self._share(len(self.series))

    def _share(self, runs: int) -> range:
        assert self.trainer is not None
        return range(self.trainer.global_rank, runs, self.trainer.world_size)


class _HeldOut:
    """The same rows of every held-out run each time, on every rank."""

    def __init__(self, trainer: Any, runs: Sequence[Series]) -> None:
        module = trainer.lightning_module
        start = replace(module.start, paths={})
        batches = Batches(runs, start, module.config, module.task.partial)
        rng = np.random.default_rng(0)
        groups = np.array_split(np.arange(len(runs)), -(-len(runs) // batches.size))
        self._batches = [batches.of(group.tolist(), False, rng) for group in groups]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)


class _Epochs:
    """The batches of the module's objective, `model.patience` steps to an epoch."""

    def __init__(self, trainer: Any) -> None:
        self._trainer, self._module = trainer, trainer.lightning_module

    def __len__(self) -> int:
        return self._module.config.patience * self._trainer.accumulate_grad_batches

    def __iter__(self) -> Iterator[Any]:
        # Lightning takes an epoch's worth. The step is read at the first batch, when it is settled.
        for index in count(self._trainer.global_step * self._trainer.accumulate_grad_batches):
            yield self._module.objective.batch(index)
