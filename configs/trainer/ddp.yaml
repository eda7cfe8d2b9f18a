# Several processes, on one machine or more, each with its share of the runs.
defaults:
  - default
  - _self_

strategy: ddp_find_unused_parameters_true  # w has no gradient while regimes are held
devices: 2
num_nodes: 1
