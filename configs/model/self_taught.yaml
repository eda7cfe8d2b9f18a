# What `dynamics` is for many brief segments without labels: it learns from its own posterior.
# MODELS in src/seamline/config.py has the settings.
defaults:
  - /seamline_self_taught@_here_
  - _self_
