# @package _global_
# A ball that bounces between two walls. The regimes are up and down.
defaults:
  - override /model: dynamics

data:
  simulate: ball
  count: 128
regimes: 2
