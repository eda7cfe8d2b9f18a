# EvaluateConfig in src/seamline/config.py declares the settings.
defaults:
  - seamline_evaluate
  - data: default
  - hydra: default
  - _self_
