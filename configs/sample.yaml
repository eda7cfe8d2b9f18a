defaults:
  - data: default
  - hydra: default
  - _self_

segments: null        # how many segments the series has; required
likelihood: gaussian  # or poisson, for counts
scale: null           # the Gaussian noise's standard deviation, if it is known
prior:                # null: follow the data's scale
  mean: null          # normal [centre, sd]
  scale: null         # log-normal [centre, sd], on the log scale
  rate: null          # gamma [shape, rate]
sampler: nuts         # or gibbs, or metropolis
chains: 4
draws: 1000           # kept from each chain
tune: 300             # discarded before them
target_accept: 0.9    # nearer to 1: smaller NUTS steps, fewer divergences
relocate: true        # also jump between modes
seed: 0
output: null          # folder for report.html and segments.csv; null: a new one under outputs/
