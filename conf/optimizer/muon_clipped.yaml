# IntensityNet's: a rare sample has a large gradient.
defaults:
  - muon
  - _self_

learning_rate: 1.5e-3
clip_norm: 5.0
