# `shapes`; or, with known regimes or an order, `dynamics`.
defaults:
  - /seamline_shapes@_here_
  - _self_
