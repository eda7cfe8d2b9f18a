"""What a Trainer may be set to, and which of the user's settings the model could not take."""

from collections.abc import Collection

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import StochasticWeightAveraging, WeightAveraging
from pytorch_lightning.strategies import DDPStrategy

from seamline.config import ModelConfig
from seamline.errors import SeamlineError, log
from seamline.model.families import FAMILIES


def adapt(trainer: Trainer, config: ModelConfig) -> None:
    """Make the trainer fit for the model, or refuse it in one line."""
    if trainer.strategy.root_device.type == "mps":
        raise SeamlineError(
            "Seamline cannot train on a Mac's GPU (MPS), which has no float64. "
            "Set the trainer's accelerator to cpu."
        )
    if trainer.precision not in (precisions := FAMILIES[config.family].precisions):
        raise SeamlineError(
            f"model={config.family} cannot train with trainer.precision={trainer.precision}. "
            f"Choose {' or '.join(precisions)}."
        )
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        # Their copy is made before there is a network. And the scaling, the calibration and the
        # fallback are not weights that can be averaged.
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            raise SeamlineError(
                f"{type(callback).__name__} is not supported: it copies the model before the data "
                "have given it a network. Leave it out, or steady the last steps with "
                "model.scheduler=cosine."
            )
    if isinstance(trainer.strategy, DDPStrategy):
        # Some weights of the prior have no gradient while regimes are held.
        trainer.strategy._ddp_kwargs["find_unused_parameters"] = True


def note_unapplied(asked: ModelConfig, built: ModelConfig, given: Collection[str]) -> None:
    for key in sorted(given):
        if (wanted := getattr(asked, key)) not in (None, actual := getattr(built, key)):
            log.warning(
                "model.%s is %s and not %s, as the task, the data or the checkpoint require.",
                key,
                actual,
                wanted,
            )
