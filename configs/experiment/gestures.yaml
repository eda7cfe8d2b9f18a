# @package _global_
# Arm movements of which a few runs are labelled. Set data.path to the folder of training runs;
# docs/benchmarks.md describes the data. The column `label` only scores the result.
defaults:
  - override /model: taught

data:
  labels: label
known: ${data.path}/../few.csv
