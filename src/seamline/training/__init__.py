"""Training with Lightning: by `seamline.fit` and `seamline train`, or by a Trainer of your own."""

from seamline.training.datamodule import SeamlineDataModule
from seamline.training.lightning_module import SeamlineModule

__all__ = ["SeamlineDataModule", "SeamlineModule"]
