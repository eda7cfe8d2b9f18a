# @package _global_
# The pump of `demo`, of which only the names and the order of the stages are known.
defaults:
  - override /model: taught

data:
  simulate: demo
  count: 12
order: [idle, load, shaking]
trainer:
  max_steps: 400
