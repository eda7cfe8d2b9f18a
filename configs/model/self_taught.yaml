# `dynamics` for many brief segments without labels: it learns from its own posterior.
defaults:
  # MODELS in src/seamline/config.py has the settings.
  - /seamline_self_taught@_here_
  - _self_
