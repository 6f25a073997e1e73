# IntensityNet's: a rare sample has a large gradient.
defaults:
  - muon
  - _self_

learning_rate: 4.0e-3
clip_norm: 5.0
