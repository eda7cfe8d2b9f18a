"""The `mcmc` extra's libraries, imported on first use and without their notices."""

import os
import sys
import tempfile
from importlib import import_module
from typing import Any

from seamline.errors import SeamlineError, ignoring
from seamline.words import first_line


def require(name: str) -> Any:
    """The module `arviz` or `nutpie`."""
    if sys.modules.get(name) is not None:
        return import_module(name)
    try:
        with ignoring():
            try:
                return import_module(name)
            except OSError:
                return _import_with_spare_cache(name)
    except ImportError as error:
        is_missing = isinstance(error, ModuleNotFoundError) and error.name in ("arviz", "nutpie")
        raise SeamlineError(
            f"Sampling needs {error.name}. Install it with: pip install 'seamline[mcmc]'"
            if is_missing
            else f"{name} is installed, but does not import ({first_line(error)})."
        ) from error


def _import_with_spare_cache(name: str) -> Any:
    """ArviZ dates its daily notice in the user's cache folder, and fails if that is read-only."""
    from unittest.mock import patch

    for loaded in [each for each in sys.modules if each.startswith("arviz.")]:
        del sys.modules[loaded]
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
        return import_module(name)
