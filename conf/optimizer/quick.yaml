# For short runs.
defaults:
  - adam
  - _self_

learning_rate: 6.0e-3
warm_up: 0.05
cool_down: 0.5
