# One of the others, as the task and the data decide. `--cfg job` shows the settings of `shapes`.
defaults:
  - /seamline_shapes@_here_
  - _self_
