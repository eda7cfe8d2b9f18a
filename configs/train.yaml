defaults:
  - data: default
  - model: shapes
  - trainer: default
  - logger: wandb
  - hydra: default
  - _self_

segments: null    # how many segments each run has, each regime once and in order; null: chosen
regimes: null     # instead: how many regimes recur in any order, or auto
sensitivity: 1.0  # where the number is chosen: above 1 asks for more, below 1 for fewer
min_length: null  # the fewest rows in a segment; null: follows from the data
partial: false    # true: runs may start late or stop early
seed: 0
checkpoint: null  # the file to write; null: model.ckpt in the output folder
resume: null      # a checkpoint to go on from; true: this run's own
output: null      # folder for report.html, segments.csv and logs; null: a new one under outputs/
