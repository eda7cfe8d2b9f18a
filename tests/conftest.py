import os

# Set before anything imports W&B, and inherited by the processes that tests start.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="Agg")
