# A regime is a way in which a hidden state moves and is seen.
defaults:
  # MODELS in src/seamline/config.py has the settings.
  - /seamline_dynamics@_here_
  - _self_
