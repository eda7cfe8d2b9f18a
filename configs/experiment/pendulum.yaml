# @package _global_
# A shaken pendulum of three lengths, seen from the side in heavy noise.
defaults:
  - override /model: dynamics

data:
  simulate: pendulum
  count: 40
regimes: 3
