# A regime is a way in which a hidden state moves and is seen.
# MODELS in src/seamline/config.py has the settings.
defaults:
  - /seamline_dynamics@_here_
  - _self_
