# SegmentConfig in src/seamline/config.py declares the settings.
defaults:
  - seamline_segment
  - data: default
  - hydra: default
  - _self_
