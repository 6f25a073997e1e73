# @package _global_
# The topography CNN as published: 500 epochs of 100,000 samples. For an accelerator.
defaults:
  - override /simulator: snapshot
  - override /loss: mae
  - override /optimizer: sgd

model:
  _target_: esi_jax.models.TopoCNN

train:
  steps: 1562500
  dataset_size: 100000
  instants: 1
  validate_every: 3125
  checkpoint_every: 3125
