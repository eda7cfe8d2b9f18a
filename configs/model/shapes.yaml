# A regime is a vocabulary of shapes, and a way to predict each row from its neighbours.
defaults:
  # MODELS in src/seamline/config.py has the settings.
  - /seamline_shapes@_here_
  - _self_
