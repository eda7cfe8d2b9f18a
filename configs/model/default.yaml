# One of the others, as the task and the data decide. `--cfg job` shows the settings of `shapes`.
defaults:
  - shapes
  - _self_
