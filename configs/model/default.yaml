# Follows from the task and the data: see docs/model.md. These are the settings of `shapes`.
defaults:
  - /seamline_shapes@_here_
  - _self_
