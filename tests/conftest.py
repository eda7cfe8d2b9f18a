import contextlib
import gc
import logging
import os
import warnings
from functools import cache

import pytest

# Set before anything imports W&B, and inherited by the processes that tests start.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="Agg")
# The workers fill the cores already, and the tests' arrays are too small to gain from threads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
gc.set_threshold(100_000)  # as the commands do
# Which test is the first to need a kernel is a matter of chance.
logging.getLogger("seamline.compiling").disabled = True

# ArviZ writes a stamp file on its first import of the day, and fails if two workers do so at once.
if "PYTEST_XDIST_WORKER" not in os.environ:
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ImportError):
        import arviz  # noqa: F401


@pytest.fixture(scope="module", autouse=True)
def each_config_composed_once(request):
    """Hydra would take most of the time of a small fit. The commands' tests leave it as it is."""
    from seamline.cli import compose

    composed = compose.composed

    def remembered(given):
        listed = isinstance(given, list) and all(isinstance(item, str) for item in given)
        return _once(composed, *given) if listed else composed(given)

    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name != "cli":
            patch.setattr(compose, "composed", remembered)
        yield


@pytest.fixture(autouse=True)
def logging_as_it_was():
    """Hydra and Optuna leave handlers that write to the streams of the test that ran them."""
    root = logging.getLogger()
    level = root.level
    yield
    root.setLevel(level)
    root.handlers = [each for each in root.handlers if type(each).__module__ != "logging"]


@cache
def _once(composed, *given):
    return composed(given)
