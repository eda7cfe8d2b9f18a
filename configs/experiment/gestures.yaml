# @package _global_
# Arm movements of which a few runs are labelled, in `few.csv` beside the folder of training runs.
# Set `data.path` to that folder. The column `label` only scores the result.
defaults:
  - override /model: taught

data:
  labels: label
known: ${data.path}/../few.csv
