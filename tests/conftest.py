import contextlib
import os
import warnings

# Set before anything imports W&B, and inherited by the processes that tests start.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="Agg")

# ArviZ writes a stamp file on its first import of the day, and fails if two workers do so at once.
if "PYTEST_XDIST_WORKER" not in os.environ:
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ImportError):
        import arviz  # noqa: F401
