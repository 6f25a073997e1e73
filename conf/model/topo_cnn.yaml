# @package _global_
# The topography CNN as published: 500 epochs of 100,000 samples. For an accelerator.
# The loss and the optimiser are those its authors used; the text's loss=mae optimizer=sgd learn nothing.
defaults:
  - override /simulator: snapshot
  - override /loss: mse
  - override /optimizer: adam

model:
  _target_: esi_jax.models.TopoCNN

train:
  steps: 1562500
  dataset_size: 100000
  instants: 1
  validate_every: 3125
