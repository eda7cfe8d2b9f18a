"""How Seamline speaks to its user: one error type, and one logger for notes."""

import logging

# Notes are warnings on this logger, so they reach stderr without any logging set-up.
log = logging.getLogger("seamline")


class SeamlineError(ValueError):
    """Input or a setting that Seamline cannot use. The message names the cause and the remedy."""
