"""Stops that callbacks ask for: which of them finish training, and how to go on after the rest."""

from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks.early_stopping import EarlyStoppingReason

from seamline.model.checkpoint import Checkpoint

_CONVERGED = (EarlyStoppingReason.PATIENCE_EXHAUSTED, EarlyStoppingReason.STOPPING_THRESHOLD)


class Stop:
    """Puts a stop off to the end of a step, and keeps it from swaying an `EarlyStopping`."""

    def __init__(self) -> None:
        self._put_off = False
        #: The states of those from before the extra validation with which Lightning meets a stop.
        self.stoppers: dict[str, dict[str, Any]] = {}

    def after_batch(self, trainer: Trainer) -> None:
        asked = trainer.should_stop or self._put_off
        self._put_off = asked and is_within_step(trainer)
        trainer.should_stop = asked and not self._put_off
        within_epoch = trainer.should_stop and not trainer.is_last_batch
        self.stoppers = _stoppers(trainer) if within_epoch else {}

    def is_by_metric(self, trainer: Trainer) -> bool:
        """Whether an `EarlyStopping` found its metric good enough, or no longer gaining."""
        states = (self.stoppers or _stoppers(trainer)).values()
        return any(EarlyStoppingReason(it["stopping_reason"]) in _CONVERGED for it in states)


def _stoppers(trainer: Trainer) -> dict[str, dict[str, Any]]:
    return {each.state_key: each.state_dict() for each in trainer.early_stopping_callbacks}


def is_within_step(trainer: Trainer) -> bool:
    """Whether gradients are still accumulating. A checkpoint would not hold them."""
    return trainer.fit_loop._should_accumulate()


def undo_stop(checkpoint: Checkpoint) -> None:
    """Make it one from which Lightning goes on as if it had never stopped."""
    for state in checkpoint.get("callbacks", {}).values():
        if isinstance(state, dict):
            state.pop("time_elapsed", None)  # a Timer that has run out would stop again at once
            state.pop("stopping_reason", None)
    loop = checkpoint["loops"]["fit_loop"]
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    if epochs["total"]["processed"] < epochs["total"]["ready"] or not batches["current"]["ready"]:
        return  # it was saved on the way
    if batches["is_last_batch"]:  # Lightning would begin with an empty epoch
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
    else:  # it has counted the broken epoch as a whole one
        for counts in epochs.values():
            counts["processed"] = counts["completed"] = counts["processed"] - 1
