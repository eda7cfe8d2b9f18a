defaults:
  - data: default
  - hydra: default
  - _self_

checkpoint: null  # the file that `train` wrote
partial: false    # true: a run may start late or stop early
output: null      # folder for report.html and segments.csv; null: a new one under outputs/
