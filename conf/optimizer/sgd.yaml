# The topography CNN's, as printed.
defaults:
  - adam
  - _self_

algorithm: sgd
