# @package _global_
# A hidden state that creeps or turns, for set lengths. Each regime has its own view of it.
defaults:
  - override /model: dynamics

data:
  simulate: three_mode
  count: 120
regimes: 3
