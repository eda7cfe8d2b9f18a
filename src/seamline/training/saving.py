"""Keeping work safe: checkpoints as training goes, and a clean stop at Ctrl-C or SIGTERM."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import CheckpointIO

from seamline.model import checkpoint as _checkpoint
from seamline.model.checkpoint import Checkpoint

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_BETWEEN_SAVES = 5.0
_STEPS_BETWEEN_LOOKS = 10


class InMemory(CheckpointIO):
    """Hands checkpoints to and from Lightning, whose own files are neither atomic nor checked."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint = checkpoint or {}

    def save_checkpoint(
        self, checkpoint: Checkpoint, path: Any, storage_options: Any = None
    ) -> None:
        self.checkpoint = checkpoint

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> Checkpoint:
        return self.checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        self.checkpoint = {}

    def take(self, trainer: Trainer) -> Checkpoint:
        """The state of training now. Every rank must call this; rank 0 gets the answer."""
        trainer.save_checkpoint("", weights_only=False)
        return self.checkpoint


class KeepProgress(Callback):
    """Saves to `path`, if there is one, after the first step and every few seconds.

    A signal ends training after the current step, with a last save. A second one acts at once.
    """

    def __init__(self, store: InMemory, path: Path | None) -> None:
        self._store, self._path = store, path
        self._due = 0.0
        self._signal = 0
        #: The signal that ended training, or 0.
        self.stopped_by = 0

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Afterwards, restore the caller's handlers, which Lightning may leave replaced."""
        before = [signal.getsignal(number) for number in _SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(_SIGNALS, before, strict=True):
                if handler is not None and _in_main_thread():
                    signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for number in _SIGNALS if _in_main_thread() else ():
            signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        self._signal = number
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        stop, due = self._signal, time.monotonic() >= self._due
        if trainer.world_size > 1:
            if trainer.global_step % _STEPS_BETWEEN_LOOKS != 1:
                return
            # A signal may reach one rank only, and clocks differ.
            stop = trainer.strategy.reduce_boolean_decision(bool(stop), all=False) and (
                stop or signal.SIGTERM
            )
            due = trainer.strategy.reduce_boolean_decision(due, all=False)
        if self._path and (stop or due):
            checkpoint = self._store.take(trainer)
            if trainer.is_global_zero:
                _checkpoint.write(checkpoint, self._path)
        if due:
            self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        if stop:
            self.stopped_by, trainer.should_stop = stop, True


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
