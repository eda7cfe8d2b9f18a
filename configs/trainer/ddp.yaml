# Several processes, on one machine or more, each with its share of the runs.
defaults:
  - default
  - _self_

strategy: ddp
devices: 2
num_nodes: 1
