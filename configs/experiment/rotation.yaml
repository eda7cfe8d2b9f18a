# @package _global_
# A hidden state that turns at three speeds. Means and variances do not change.
defaults:
  - override /model: dynamics

data:
  simulate: rotation
  count: 64
segments: 3
