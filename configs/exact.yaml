# The settings are the arguments of seamline.exact.segment, and the fields of its likelihoods.
defaults:
  - seamline_exact
  - data: default
  - hydra: default
  - _self_
