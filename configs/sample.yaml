# The settings are the arguments of seamline.mcmc.sample.
defaults:
  - seamline_sample
  - data: default
  - hydra: default
  - _self_

prior: {mean: null, scale: null, rate: null}
