# WatchConfig in src/seamline/config.py declares the settings.
defaults:
  - seamline_watch
  - data: default
  - hydra: default
  - _self_
