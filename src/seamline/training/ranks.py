"""The processes of distributed training: what the first tells the others, and how they part."""

import gc
import re
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from torch import distributed

from seamline.errors import SeamlineError
from seamline.words import printable

_T = TypeVar("_T")
_SECONDS_TO_EXIT = 20
_DONE = "seamline/done"

#: Whether this process has had other ranks, which have since ended.
_parted = False


class LostRank(SeamlineError):
    """What the other ranks see when one of them fails."""


def from_first_rank(trainer: Trainer, work: Callable[[], _T]) -> _T:
    """Rank 0 alone does the work, and sends on any refusal, lest the others wait for ever."""
    made: Any = None
    if trainer.is_global_zero:
        try:
            made = work()
        except (SeamlineError, OSError) as error:
            made = error
    if isinstance(made := trainer.strategy.broadcast(made), SeamlineError | OSError):
        raise made
    return made


@contextmanager
def as_first_rank() -> Iterator[None]:
    """For a training on one device. Lightning's loggers go by the rank that SLURM has given it."""
    before, rank_zero_only.rank = rank_zero_only.rank, 0  # type: ignore[attr-defined]
    try:
        yield
    finally:
        rank_zero_only.rank = before  # type: ignore[attr-defined]


class Ranks:
    """The other processes of a Trainer, if it has any."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._strategy = trainer, trainer.strategy
        self._started: list[subprocess.Popen[bytes]] = []

    def from_first_machine(self, read: Callable[[], _T]) -> _T:
        """Before `fit`, what `read` finds there. The other machines may have other files."""
        if self._trainer.num_nodes == 1 or self._strategy.launcher is None:
            return read()  # so a refusal comes before any other process starts
        self._strategy.launcher.launch(self._strategy.setup_environment, trainer=self._trainer)
        return from_first_rank(self._trainer, read)

    def stop_watching(self) -> None:
        """Lightning kills this process if one in its list fails, so take that list from it."""
        watched = getattr(self._strategy.launcher, "procs", [])
        self._started += watched
        watched.clear()

    @contextmanager
    def together(self) -> Iterator[None]:
        """However the block ends, no process and no process group is left."""
        global _parted
        if not isinstance(self._strategy, DDPStrategy):
            yield
            return
        several = self._trainer.world_size > 1
        if _parted and several:
            raise SeamlineError(
                "a script can train on several processes only once, since the others end with "
                "that training. Start it again for the next, or use seamline train --multirun."
            )
        patience = 0
        try:
            yield
            _parted |= several
            patience = _SECONDS_TO_EXIT
            self._leave_after_first()
        except RuntimeError as error:
            if not (isinstance(error, distributed.DistError) or "gloo" in str(error)):
                raise
            patience = _SECONDS_TO_EXIT  # the one that failed may still have to say why
            reason = re.sub(r"^\[.*?\] |\. .*", "", str(error), flags=re.DOTALL)  # the gist
            raise LostRank(
                f"the processes of training lost touch ({printable(reason)}). If one was killed "
                "without a word, it may have run out of memory."
            ) from None
        finally:
            self.stop_watching()
            _parted |= bool(self._started)
            self._end(patience)

    def _leave_after_first(self) -> None:
        """A sweep's next job on another machine would else meet this job's rank 0.

        Not by a barrier, at which rank 0 would wait for a rank that has failed.
        """
        with suppress(RuntimeError):
            store = distributed.distributed_c10d._get_default_store()
            if self._trainer.is_global_zero:
                store.set(_DONE, "")
            else:
                store.wait([_DONE])

    def _end(self, patience: float) -> None:
        for process in () if patience else self._started:
            process.kill()  # before they can complain of the lost connection
        try:
            if distributed.is_initialized():
                distributed.destroy_process_group()
                gc.collect()  # the wrapper of the module holds the connections open
            for process in self._started:
                process.wait(patience or None)
        except subprocess.TimeoutExpired:
            pass
        finally:
            for process in self._started:
                process.kill()
                process.wait()


def from_all_ranks(trainer: Trainer, own: list[_T]) -> list[_T]:
    """Their lists, joined."""
    if trainer.world_size == 1:
        return own
    lists: list[Any] = [None] * trainer.world_size
    distributed.all_gather_object(lists, own)
    return [item for each in lists for item in each]
