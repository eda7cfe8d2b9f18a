# @package _global_
# Simulated runs of a pump that idles, runs under load, then shakes.
data:
  simulate: demo
  count: 12
segments: 3
