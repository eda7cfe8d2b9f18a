defaults:
  - data: default
  - hydra: default
  - _self_

# auto, polynomial, autoregressive, independent, full, graphical, poisson, exponential or bernoulli
likelihood: auto
rate: null          # changes expected in a row; null: one in the series, and at most 0.01
lengths: geometric  # or negative_binomial, or the probabilities of lengths 1, 2, 3, ... as a list
shape: null         # of the negative binomial; null: 2
algorithm: auto     # offline, online or particles; auto goes by the series' length
particles: 128
outliers: 5.0       # Gaussian models skip spikes of more noise deviations than this; null: keep them
output: null        # folder for report.html and segments.csv; null: a new one under outputs/

# The likelihood's own settings. null keeps its default, which follows the data's scale.
alpha: null         # poisson, exponential, bernoulli: the Gamma or Beta prior
beta: null
orders: null        # polynomial, autoregressive, independent: the orders to average over, as a list
order: null         # full, graphical: the one order of the basis
basis: null         # polynomial or autoregressive
nu: null            # the noise prior's strength, in rows
gamma: null         # nu times the noise variance expected
delta2: null        # a coefficient's prior variance over the noise variance
mean: null          # the level that the prior expects
unit: null          # what time or a lag is divided by in the basis
persistence: null   # full, graphical: the coefficient expected of a channel's own first lag
correlation: null   # polynomial, independent: of the noise from row to row
blur: null          # polynomial, autoregressive, independent: variance added to every residual
weight: null        # likewise: the power to which the evidence is raised
method: null        # graphical: shrinkage, threshold or lasso
threshold: null     # graphical: on partial correlations; for the lasso, its penalty
candidates: null    # graphical: the most graphs to average over
