"""How Seamline speaks to its user: one error type, and one logger for notes."""

import logging
import sys
import warnings
from importlib import import_module
from typing import Any

# Notes are warnings on this logger, so they reach stderr without any logging set-up.
log = logging.getLogger("seamline")

# What these warn of is Seamline's use of them, which a user cannot change. PyTorch is not among
# them, since it speaks for a user's parts too.
_LIBRARIES = (
    r"(pytorch_lightning|lightning_\w+|torchmetrics|wandb|pydantic|hydra\w*|omegaconf|optuna|numba"
    r"|matplotlib|bokeh|pandas|arviz|nutpie|xarray|sklearn|scipy|numpy)(\.|$)"
)


class SeamlineError(ValueError):
    """Input or a setting that Seamline cannot use. The message names the cause and the remedy."""


class RowError(SeamlineError):
    """Raised as `RowError(where, row, fault)`, so that a caller can name the place its own way."""

    @property
    def fault(self) -> str:
        return self.args[2]

    def __str__(self) -> str:
        return "{}, row {}, {}".format(*self.args)


def ignore_library_warnings() -> None:
    """Those of a user's parts and callbacks still show, and with `PYTHONWARNINGS` set, all do."""
    if sys.warnoptions:
        return
    warnings.filterwarnings("ignore", module=_LIBRARIES)
    # These two are laid at Seamline's door: it checks for NaNs, and allows for an empty cluster.
    warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"seamline\.")
    warnings.filterwarnings("ignore", "One of the clusters is empty", module=r"seamline\.")


def import_extra(module: str, extra: str, user: str) -> Any:
    """A module of one of the optional extras, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise SeamlineError(
            f"{user} needs an optional package. Install it with: pip install 'seamline[{extra}]'"
        ) from None
