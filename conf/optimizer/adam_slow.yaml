# Deep-MEG's.
defaults:
  - adam
  - _self_

learning_rate: 1.0e-4
