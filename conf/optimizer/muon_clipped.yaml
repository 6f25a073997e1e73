# IntensityNet's: a rare sample has a large gradient.
defaults:
  - muon
  - _self_

learning_rate: 3.0e-3
clip_norm: 5.0
