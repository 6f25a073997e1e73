# The topography CNN's.
defaults:
  - adam
  - _self_

algorithm: sgd
