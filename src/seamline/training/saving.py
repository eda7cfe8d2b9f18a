"""Keeping work safe: checkpoints as training goes, and a clean stop at Ctrl-C or SIGTERM."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from seamline.errors import log
from seamline.location import Location
from seamline.model.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from seamline.training.stopping import is_within_step
from seamline.words import first_line

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_BETWEEN_SAVES = 5.0
_STEPS_BETWEEN_LOOKS = 10


@contextmanager
def going_on_without(what: str) -> Iterator[None]:
    """For work that is not worth the loss of a model."""
    try:
        yield
    except Exception as error:
        log.warning("%s failed (%s); going on without it.", what, first_line(error))


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's files, but written whole and checked as they are read."""

    #: The one to resume from, if that is read already. This machine may not have its file.
    resumed: Checkpoint | None = None

    def save_checkpoint(self, checkpoint: Checkpoint, path: Any, *_: Any, **__: Any) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Checkpoint:
        checkpoint, self.resumed = self.resumed, None
        return checkpoint or read_checkpoint(path)


class KeepProgress(Callback):
    """Saves to `path`, if there is one, after the first step and every few seconds.

    A signal ends training after the current step, with a last save. A second one acts at once.
    """

    def __init__(self, path: Location | None) -> None:
        self._path, self._due, self._signal = path, 0.0, 0
        self.has_stepped = False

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
        if is_within_step(trainer):
            return
        self.has_stepped = True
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
            trainer.save_checkpoint(str(self._path), weights_only=False)
        if due:
            self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        if stop and self._path:
            advice = f"To go on, run this again with resume='{self._path}'"
            log.warning("stopped at step %d. %s", trainer.global_step, advice)
        self._signal = stop or self._signal
        if stop:
            self.obey_signal()

    def obey_signal(self) -> None:
        if number := self._signal:
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
