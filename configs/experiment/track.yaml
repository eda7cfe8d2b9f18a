# @package _global_
# A car on two straights and two bends. Its position decides the regime.
defaults:
  - override /model: dynamics

data:
  simulate: track
  count: 32
regimes: 4
