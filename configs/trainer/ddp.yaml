# Several processes, on one machine or more, each with its share of the runs.
defaults:
  - default
  - _self_

# How the processes share the work. Strategies that spawn, fork or shard are refused.
strategy: ddp
devices: 2
# The number of machines.
num_nodes: 1
