# @package _global_
# The valve runs of the Skoltech Anomaly Benchmark: normal, valve closed, normal. Set `data.path`.
data:
  labels: anomaly
segments: 3
