"""How Seamline speaks to its user: one error type, and one logger for notes."""

import logging
from importlib import import_module
from typing import Any

# Notes are warnings on this logger, so they reach stderr without any logging set-up.
log = logging.getLogger("seamline")


class SeamlineError(ValueError):
    """Input or a setting that Seamline cannot use. The message names the cause and the remedy."""


def import_extra(module: str, extra: str, user: str) -> Any:
    """A module of one of the optional extras, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise SeamlineError(
            f"{user} needs an optional package. Install it with: pip install 'seamline[{extra}]'"
        ) from None
