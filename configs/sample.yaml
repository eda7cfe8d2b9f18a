# The settings are the arguments of seamline.mcmc.sample.
defaults:
  - seamline_sample
  - data: default
  - hydra: default
  - _self_

prior:
  # The Gaussian mean's normal prior, as `[centre,sd]`. If unset, it follows the data.
  mean: null
  # The Gaussian scale's log-normal prior, as `[centre,sd]` of the log. If unset, it follows the data.
  scale: null
  # The Poisson rate's gamma prior, as `[shape,rate]`. If unset, it follows the data.
  rate: null
