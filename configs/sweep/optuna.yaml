# @package _global_
# Optuna searches for the settings with the best held-out score. It needs the extra `optuna`.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    # A trial that fails has said why, and the others go on.
    max_failure_rate: 1.0
    sampler:
      seed: 0
      n_startup_trials: 6
    params:
      model.learning_rate: tag(log, interval(0.001, 0.03))
      model.hidden: choice(16, 32, 64)
