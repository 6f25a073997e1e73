# @package _global_
# Deep-MEG as published. The paper does not say how many epochs its 30 hours were.
defaults:
  - override /head: deep_meg
  - override /simulator: deep_meg
  - override /loss: mse
  - override /optimizer: adam_slow

model:
  _target_: esi_jax.models.DeepMEG

train:
  steps: 312500
  batch_size: 64
  dataset_size: 200000
  instants: 1
  test_samples: 100
