# `dynamics` for known regimes or an order: an encoder of long reach, and linear parts.
defaults:
  # MODELS in src/seamline/config.py has the settings.
  - /seamline_taught@_here_
  - _self_
