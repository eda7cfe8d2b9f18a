# @package _global_
# Thirty neurons, driven by a hidden state that turns at three rates.
defaults:
  - override /model: dynamics

data:
  simulate: spikes
  count: 48
regimes: 3
