# @package _global_
# A film of a dot that turns at three rates.
defaults:
  - override /model: dynamics

data:
  simulate: pixels
  count: 48
regimes: 3
