# For short runs: it learns more from each sample than Adam does.
defaults:
  - adam
  - _self_

algorithm: muon
learning_rate: 2.0e-2
warm_up: 0.02
cool_down: 0.8
