# DST-CedNet's: 20 of 250 epochs up, and 20 down.
defaults:
  - adam
  - _self_

learning_rate: 1.0e-4
warm_up: 0.08
cool_down: 0.08
