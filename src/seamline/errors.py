"""How Seamline speaks to its user: one error type, and one logger for notes."""

import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, cast

# Notes are warnings on this logger, so they reach stderr without any logging set-up.
log = logging.getLogger("seamline")
#: Held while the filters of `warnings` are changed.
filters_lock = threading.RLock()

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


@contextmanager
def ignoring(
    message: str = "", category: type[Warning] = Warning, module: str = ""
) -> Iterator[None]:
    """Afterwards, take out this one filter.

    `catch_warnings` puts back the whole list, and so the filters that another thread had just then.
    """
    patterns = [re.compile(each) if each else None for each in (message, module)]
    own = "ignore", patterns[0], category, patterns[1], 0
    with filters_lock:
        (entered := cast(list[Any], warnings.filters)).insert(0, own)
    try:
        yield
    finally:
        with filters_lock:
            for filters in (entered, cast(list[Any], warnings.filters)):
                filters[:] = [each for each in filters if each is not own]


def ignore_library_warnings() -> ExitStack:
    """Until it is closed. Those of a user's parts still show, and with `PYTHONWARNINGS`, all do."""
    filters = ExitStack()
    if not sys.warnoptions:
        filters.enter_context(ignoring(module=_LIBRARIES))
        # These are laid at Seamline's door: it checks for NaNs, and allows for an empty cluster.
        filters.enter_context(ignoring(category=RuntimeWarning, module=r"seamline\."))
        filters.enter_context(ignoring("One of the clusters is empty", module=r"seamline\."))
    return filters


def import_extra(module: str, extra: str, user: str) -> Any:
    """A module of one of the optional extras, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise SeamlineError(
            f"{user} needs an optional package. Install it with: pip install 'seamline[{extra}]'"
        ) from None
