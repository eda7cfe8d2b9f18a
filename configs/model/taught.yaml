# What `dynamics` is with known regimes or an order: an encoder of long reach, and linear parts.
# MODELS in src/seamline/config.py has the settings.
defaults:
  - /seamline_taught@_here_
  - _self_
